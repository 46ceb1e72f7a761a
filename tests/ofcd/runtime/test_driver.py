import asyncio
import math
import socket
import time

import pytest

from ofcd.runtime.driver import Driver
from ofcd.runtime.udp import UdpSocket
from ofcproto.wire.trains import Train


class Echo:
    """Sends each packet back, and raises in the steps that are named in `broken`."""

    def __init__(self):
        self.outbox, self.events, self.broken = [], [], set()
        self.deadline_s = math.inf

    def step(self, name, now=0.0):
        self.events.append((name, now))
        if name in self.broken:
            raise ValueError(name)

    def count(self, name):
        return sum(each == name for each, _ in self.events)

    def receive(self, run, sender, now):
        self.step(run.data.decode(), now)
        self.outbox.append((sender, run))

    def poll(self, now):
        self.step("poll", now)
        self.deadline_s = math.inf


@pytest.fixture
def machine():
    return Echo()


@pytest.fixture
def node():
    return UdpSocket(socket.AF_INET, ("127.0.0.1", 0))


@pytest.fixture
def errors():
    return []


@pytest.fixture
async def driver(machine, node):
    with Driver(machine, [node]) as running:
        yield running


@pytest.fixture
async def tolerant(machine, node, errors):
    with Driver(machine, [node], errors.append) as running:
        yield running


@pytest.fixture
async def peer(node):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.connect(node.address)
        yield sock


async def reply(peer):
    return await asyncio.wait_for(asyncio.get_running_loop().sock_recv(peer, 100), 30)


async def test_a_packet_is_handed_over_and_the_outbox_is_sent(driver, peer):
    peer.send(b"hello")
    assert await reply(peer) == b"hello"


async def test_the_machine_is_polled_at_its_deadline_and_not_before(driver, machine):
    deadline_s = machine.deadline_s = time.monotonic() + 0.03
    await driver.until(lambda: machine.events)
    ((name, now),) = machine.events
    assert (name, now >= deadline_s) == ("poll", True)


async def test_actions_run_in_order_each_at_its_own_time(driver, machine):
    start_s = driver.now
    for name, after_s in (("second", 0.02), ("first", 0.01)):
        driver.at(start_s + after_s, lambda now, name=name: machine.step(name, now))
    await driver.until(lambda: machine.count("second"))
    actions = [event for event in machine.events if event[0] != "poll"]
    assert actions == [("first", start_s + 0.01), ("second", start_s + 0.02)]


async def test_an_exception_reaches_whoever_waits(driver, machine, peer):
    machine.broken.add("bad")
    peer.send(b"bad")
    with pytest.raises(ValueError, match="bad"):
        await driver.until(lambda: False)


@pytest.mark.parametrize("step", ["packet", "poll", "action", "after_turn", "send"])
async def test_with_on_error_the_other_steps_go_on(tolerant, machine, peer, errors, step):
    def tick(now):
        machine.deadline_s = now
        if step == "send":
            machine.outbox.append(((0, "no address"), Train.single(b"x")))
        machine.step("action")

    machine.broken.add(step)
    tolerant.add_turn_callback(lambda: machine.step("after_turn"))
    tolerant.every(tolerant.now, 0.005, tick)
    peer.send(b"packet")
    await tolerant.until(lambda: errors and min(map(machine.count, ("action", "poll"))) >= 3)
    peer.send(b"still there")
    while await reply(peer) != b"still there":
        pass
    # Two packets of one turn are joined, and then fail in another system call.
    assert len({str(error).split("(): ")[-1] for error in errors}) == 1


async def test_a_poll_that_always_raises_does_not_spin(tolerant, machine, errors):
    machine.broken.add("poll")
    machine.deadline_s, start_s = -math.inf, time.monotonic()
    await tolerant.until(lambda: len(errors) >= 10)
    assert time.monotonic() - start_s > 0.05


async def test_a_socket_can_be_replaced(machine, node):
    sockets = [node]
    with Driver(machine, sockets) as driver:
        with driver.changing_sockets():
            node.close()
            sockets[0] = new = UdpSocket(socket.AF_INET, ("127.0.0.1", 0))
        new.send(Train.single(b"new"), new.address)
        await driver.until(lambda: machine.count("new"))
    assert new.fileno() == -1
