"""Replays of flows with a size, workloads, events on links, and the kernel's TCP."""

import os
import tomllib

import pytest

from ofc import lab
from ofc.lab.replays import Replay
from tests.e2e.test_replay import need_testbed
from tests.support.documents import flow, line
from tests.support.processes import need


def play(tmp_path, document, on="loopback", seed=0):
    need_testbed(on)
    if on == "netns":
        need(os.access("/dev/net/tun", os.W_OK), "it needs /dev/net/tun")
    result = Replay(lab.parse(document), on, seed=seed).run(tmp_path)
    assert result.summary.status == "complete", result.summary.error
    return result


@pytest.mark.slow
def test_sizes_and_a_workload_complete_despite_loss(tmp_path):
    flows = [flow("ab", name="file", size="1MB")]
    workloads = [flow("ba", name="web", size="20kB", arrivals=10, stop=2)]
    emulate = {"delay": "10ms", "loss": "3%"}
    document = line("2500pps", emulate=emulate, duration=4, flows=flows, workloads=workloads)
    summary = play(tmp_path, document, seed=5).summary
    file, web = summary.totals.flows["file"], summary.totals.workloads["web"]
    assert file.ideal_s == pytest.approx(0.81)
    assert file.completion_s > file.ideal_s
    assert file.loss == pytest.approx(0.03, abs=0.02)
    assert web.completed == web.flows == len(lab.parse(document).with_seed(5).flows) - 1
    assert summary.phases[0].end_s == file.completion_s


@pytest.mark.slow
def test_tcp_fills_a_link_of_two_hops_and_its_queue(tmp_path):
    document = line("20M", "5M", emulate={"delay": "5ms"}, duration=5)
    document["flows"] = [flow("ac", tcp="reno"), flow("ca", tcp="reno", size="50kB", start=1)]
    document["events"] = [{"at": 4, "link": "a>b", "state": "down"}]
    result = play(tmp_path, document, "netns")
    totals, received_bps = result.summary.totals, result.flow("flow1")["received_bps"]
    assert received_bps[:8].mean() == pytest.approx(5e6 * 1448 / 1514, rel=0.15)
    assert received_bps[-1] == 0
    assert 50 < totals.links["b>c"].queue_p95_ms <= 101
    assert totals.links["b>c"].loss > 0
    assert totals.flows["flow2"].completion_s > totals.flows["flow2"].ideal_s
    assert result.summary.tcp == {"flow1": "reno", "flow2": "reno"}


@pytest.mark.slow
def test_tcp_and_ofc_share_one_queue(tmp_path):
    flows = [flow("ab", tcp="reno"), flow("ab", min_rate="3M", max_rate="3M")]
    document = line("8M", emulate={"delay": "5ms"}, duration=4, flows=flows)
    document["links"][0]["adapt"] = False
    totals = play(tmp_path, document, "netns").summary.totals
    tcp, ofc = (each.delivered_bps for each in totals.flows.values())
    assert ofc == pytest.approx(3e6, rel=0.2)
    assert tcp * 1514 / 1448 + ofc * 542 / 500 == pytest.approx(8e6, rel=0.15)


def test_tcp_says_what_it_needs():
    def scenario(name):
        return lab.parse(line("1M", duration=1, flows=[flow("ab", tcp=name)]))

    with pytest.raises(lab.InputError, match="Add --on netns"):
        Replay(scenario("cubic"))
    with pytest.raises(lab.InputError, match=r"kernel lacks. It has .*reno.*modprobe tcp_nothing"):
        Replay(scenario("nothing"), "netns")


@pytest.mark.slow
def test_daemons_play_an_outage_a_loss_and_an_initial_price(tmp_path):
    control = {"algorithm": "gradient", "step": 1e-9, "interval": "100ms"}
    # The second flow lives and ends within the outage, and never hears from its sink.
    flows = [flow("ab"), flow("ab", start=1.5, stop=2)]
    events = [
        {"at": 1, "link": "a>b", "state": "down"},
        {"at": 2.5, "link": "a>b", "state": "up"},
        {"at": 2.5, "link": "a>b", "loss": "25%"},
    ]
    document = line("10M", emulate={"rate": "10M"}, control=control, flows=flows, events=events)
    result = play(tmp_path, document | {"duration": 6, "initial": {"prices": {"a>b": 0.5}}})
    received_bps = result.flow("flow1")["received_bps"]
    assert received_bps[1] == pytest.approx(2e6, rel=0.2)
    assert not received_bps[3:5].any()
    assert received_bps[-3:].mean() == pytest.approx(1.5e6, rel=0.2)


@pytest.mark.slow
def test_the_device_bonds_tcp_and_a_calls_late_packets_count_as_lost(tmp_path):
    """The call on the bare line is late from when its link's delay rises to 200 ms."""
    document = line("2M", "2M", emulate={"delay": "5ms"}, duration=5, packet_size=1400)
    first, last = document["links"]
    document["links"] = [first | {"name": "one"}, first | {"name": "two"}, last]
    document["events"] = [{"at": 2.5, "link": "b>c", "delay": "200ms"}]
    document["flows"] = [
        flow("ab", name="download", tcp="reno", device=True),
        flow("ab", name="call", voice=True, device=True) | {"class": "high"},
        flow("bc", name="bare", voice=True),
    ]
    totals = play(tmp_path, document, "netns").summary.totals
    assert totals.flows["download"].delivered_bps > 2e6
    assert min(totals.links[f"a>b:{name}"].utilisation for name in ("one", "two")) > 0.3
    assert totals.flows["call"].delivered_bps == pytest.approx(80e3, rel=0.15)
    assert totals.flows["bare"].loss == pytest.approx(0.5, abs=0.1)
    daemons = tomllib.loads((tmp_path / "run" / "network.toml").read_text())
    assert daemons["classes"]["high"]["match"] == [{"port": 1025}]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"device": True}, "device: it carries only TCP and voice"),
        ({"voice": True, "size": "1MB"}, "size: voice has a fixed rate"),
        ({"voice": True, "tcp": "reno"}, "tcp: voice has a fixed rate"),
        ({"voice": True, "to": ["b", "c"]}, "to: the kernel's sockets have one receiver"),
        ({"tcp": "reno", "class": "high"}, "class: the bare line has no classes"),
        ({"tcp": "reno", "device": True, "paths": 2}, "paths: the IP device picks its own"),
        ({"voice": True}, "is a real call, which needs namespaces"),
    ],
)
def test_voice_and_the_device_say_what_they_need(keys, message):
    with pytest.raises(lab.InputError, match=message):
        Replay(lab.parse(line("1M", "1M", duration=1, flows=[flow("ab") | keys])))
