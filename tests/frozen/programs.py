"""Rows for TCP and calls through the IP device. A `share` is of the bare line's goodput.

Down is from a to b. Unless a row says otherwise, the load is two CUBIC downloads and a call in
`high` each way, and the round trip is 40 ms.
"""

from queues import Impaired, Queue, radio, satellite, slots
from tests.frozen.table import moment_s, row
from tests.support.devices import Bare, Tunnel
from tests.support.tcp import Bbr, Call, Cubic, fetch_s, goodputs_bps

START_S = 2.0


def radios(seed, down_bps=3e6, up_bps=1.5e6, suffix=""):
    return {
        ends + suffix: Queue(rate_bps, 0.5, radio(rate_bps, 60, 2 * seed + number))
        for number, (ends, rate_bps) in enumerate({"ab": down_bps, "ba": up_bps}.items())
    }


def begin(path, seed):
    path.clock.run(START_S + moment_s(seed) - path.clock.now)
    return path


def play(path, seed, duration_s, uploads=0, settling_s=0, sender=Cubic):
    """The goodput down, the goodput up, and the late part of the worse direction of the call."""
    calls = Call(begin(path, seed), "ab"), Call(path, "ba")
    down, up = [sender(path), sender(path)], [sender(path, ends="ba") for _ in range(uploads)]
    path.clock.run(settling_s)
    since_s = path.clock.now
    return *goodputs_bps(path, duration_s, down, up), max(each.late(since_s) for each in calls)


def against_bare(seed, queues, duration_s, **load):
    """`queues` makes new ones for each run."""
    down, up, late = play(Tunnel(queues(), seed=seed), seed, duration_s, **load)
    bare_down, bare_up, _ = play(Bare(queues()), seed, duration_s, **load)
    figures = {"down_share": down / bare_down, "call_late": late}
    return figures | ({"up_share": up / bare_up} if bare_up else {})


@row("tcp-radio")
@row("tcp-radio-bbr", sender=[Bbr])
@row("tcp-radio-both-ways", uploads=[1])
def one_radio(seed, **load):
    return against_bare(seed, lambda: radios(seed, 2.5e6), 15, **load)


@row("tcp-dsl-both-ways")
def dsl(seed):
    """Against the capacity, since TCP on the bare line takes far longer than this to settle."""
    path = Tunnel({"ab": Queue(16e6, 0.5), "ba": Queue(1e6, 0.5)}, seed=seed)
    down, up, late = play(path, seed, 5, uploads=1, settling_s=2)
    return {"down_used": down / 16e6, "up_used": up / 1e6, "call_late": late}


@row("tcp-satellite")
def on_a_satellite(seed):
    queues = lambda: {"ab": satellite(3e6, 30, seed), "ba": satellite(1e6, 30, seed)}  # noqa: E731
    return against_bare(seed, queues, 20)


@row("tcp-radios-bonded")
def bonded(seed):
    """Against the sum of the two bare lines, and against the better one."""
    lines = (seed, 2.5e6, 1.5e6), (seed + 50, 1.5e6, 1e6)
    queues = radios(*lines[0]) | radios(*lines[1], suffix="1")
    down, _, late = play(Tunnel(queues, seed=seed), seed, 15)
    bare = [play(Bare(radios(*each)), seed, 15)[0] for each in lines]
    return {"sum_share": down / sum(bare), "better_share": down / max(bare), "call_late": late}


LOSSES = {
    "loses-5": lambda _: 0.05,
    "loses-15": lambda _: 0.15,
    "flaps": lambda time_s: 1.0 if time_s % 3 > 2 else 0.0,
    "is-cut": lambda time_s: 1.0 if time_s > 6 else 0.0,
}


@row("tcp-second-line-{fault}", fault=LOSSES)
def bad_second_line(seed, fault):
    """Two lines of 2 Mbit/s, against the good one when it is bare."""
    good = lambda: {ends: Queue(2e6, 0.2) for ends in ("ab", "ba")}  # noqa: E731
    bad = {
        ends: Impaired(2e6, 0.2, loss=LOSSES[fault], seed=2 * seed + number)
        for number, ends in enumerate(("ab1", "ba1"))
    }
    down, _, late = play(Tunnel(good() | bad, seed=seed), seed, 7, settling_s=2)
    return {"good_share": down / play(Bare(good()), seed, 7, settling_s=2)[0], "call_late": late}


@row("tcp-loss-1")
def random_loss(seed):
    queues = lambda: {"ab": Impaired(4e6, 0.1, loss=lambda _: 0.01, seed=seed)}  # noqa: E731
    return against_bare(seed, queues, 8, settling_s=1)


@row("tcp-fetch-after-silence")
def fetches(seed):
    """The time that each takes after 13 s of silence on 40 Mbit/s, over the bare line's."""
    sizes, times_s = {"2kB": 2000, "200kB": 200_000, "2MB": 2_000_000}, []
    queues = lambda: {"ab": Queue(40e6), "ba": Queue(40e6)}  # noqa: E731
    for path in (Tunnel(queues(), seed=seed), Bare(queues())):
        fetch_s(begin(path, seed), 2_000_000)
        times_s.append({})
        for name, size in sizes.items():
            path.clock.run(13)
            times_s[-1][name] = fetch_s(path, size)
    return {f"{name}_times": times_s[0][name] / times_s[1][name] for name in sizes}


@row("tcp-hosts-{way}", way=["down", "up"])
def hosts(seed, way):
    """One host on b's LAN has eight connections, and another has one."""
    ends = "ab" if way == "down" else "ba"
    path = begin(Tunnel({ends: Queue(3e6)}, seed=seed), seed)
    many = [Cubic(path, ends, host="192.168.2.8") for _ in range(8)]
    one = [Cubic(path, ends, host="192.168.2.1")]
    path.clock.run(2)
    rates_bps = goodputs_bps(path, 8, many, one)
    return {"host_times": max(rates_bps) / min(rates_bps), "used": sum(rates_bps) / 3e6}


@row("tcp-ping-{capacity}", capacity=["16M", "auto"])
def ping(seed, capacity):
    """Beside six connections of its own class, and one in `low`. The delays are over idle."""
    path = begin(Tunnel({"ab": Queue(16e6)}, 0.001, seed, capacity), seed)
    pings = {"ping_ms": Call(path, tos=0, echo=True), "call_ms": Call(path, echo=True)}
    path.clock.run(0.7)
    idle_s = pings["ping_ms"].high_s(path.clock.now - 0.5)
    load = [Cubic(path, port=873), *(Cubic(path) for _ in range(6))]
    path.clock.run(1.5)
    since_s, [rate_bps] = path.clock.now, goodputs_bps(path, 2, load)
    figures = {name: 1e3 * (each.high_s(since_s) - idle_s) for name, each in pings.items()}
    return figures | {"used": rate_bps / 16e6}


@row("tcp-rate-falls-under-a-small-window")
def small_window(seed):
    """TCP's window stays below the link's, so nothing waits in the daemon when the rate falls."""
    queue = Queue(8e6, 0.5)
    path = begin(Tunnel({"ab": queue}, seed=seed), seed)
    call, download = Call(path), Cubic(path)
    path.clock.run(3)
    download.max_window = 35
    path.clock.run(1)
    queue.rate_bps = 2e6
    path.clock.run(1.5)
    since_s, [rate_bps] = path.clock.now, goodputs_bps(path, 2, [download])
    return {"call_ms": 1e3 * call.high_s(since_s), "used": rate_bps / 2e6}


@row("tcp-path-grows")
def longer_path(seed):
    """By about the target delay, on a link whose deliveries are uneven."""
    times_s, delay_s = slots([(6e6, 30)], seed), lambda time_s: 0.02 * (time_s > 5)
    queue = Impaired(6e6, 0.5, times_s, delay_s=delay_s)
    path = begin(Tunnel({"ab": queue}, seed=seed), seed)
    downloads = [Cubic(path), Cubic(path)]
    path.clock.run(6)
    since_s, [rate_bps] = path.clock.now, goodputs_bps(path, 8, downloads)
    return {"used": 8 * rate_bps / queue.capacity_bits(since_s, path.clock.now)}
