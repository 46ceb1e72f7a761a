"""Rows for OFC's own flows, which mostly are two greedy ones of weights 1 and 3."""

from functools import partial

from queues import Queue, radio, slots
from tests.frozen.table import moment_s, row
from tests.support.bottleneck import FixedWindow, Reno, Shaped
from tests.support.devices import Bare
from tests.support.documents import line
from tests.support.stalls import StallingNet
from tests.support.tcp import Bbr, Cubic

SMALL_BUFFER_BITS = 14 * 1458 * 8
WAYS = {"uplink": ("ab", "ac"), "downlink": ("ba", "ca")}
LABELS = {"uplink": "a>*", "downlink": "*>a"}
PAIR = ("ab", 1), ("ab", 3)


def shaped(seed, document, queues, delay_s=0.01, **options):
    link = Shaped(document, queues, delay_s, seed, **options)
    # With a changing link, the seed has already picked the moment, by picking the trace.
    if not link.queue.slots:
        link.net.run(moment_s(seed))
    return link


def idle(seed, queue, capacity="auto", delay_s=0.01, packet_size=1000, **keys):
    document = line(capacity, packet_size=packet_size)
    document["links"][0] |= keys
    return shaped(seed, document, {"ab": queue}, delay_s)


def loaded(*arguments, **options):
    return idle(*arguments, **options).load(*PAIR)


def measure(
    link, after_s, duration_s, prefix="", only=("used", "queue_ms", "loss", "weight_error")
):
    """The queue is the 95th percentile."""
    link.net.run(after_s)
    used, _, high_s, loss = link.measure(duration_s)
    figures = {"used": used, "queue_ms": 1e3 * high_s, "loss": loss, "half_gap": abs(used - 0.5)}
    if "weight_error" in only:
        figures["weight_error"] = abs(link.ratio / 3 - 1)
    return {prefix + name: figures[name] for name in only}


def a_radio(seed, mean_bps=3e6):
    return Queue(mean_bps, 0.5, radio(mean_bps, 60, seed))


# Steady links


@row("learnt-from-{capacity}", capacity=["120M", "auto"])
def learnt(seed, capacity):
    link, figures = loaded(seed, Queue(12e6), capacity), {}
    for prefix, factor, settling_s in (("", 1, 3), ("halved_", 0.5, 2), ("doubled_", 2, 5)):
        link.queue.rate_bps *= factor
        figures |= measure(link, settling_s, 2, prefix)
    warnings = link.net.warnings("a")
    assert ["carries about" in text for text in warnings] == ([] if capacity == "auto" else [True])
    return figures


@row("declared-adapt-{adapt}", adapt=["true", "false"])
def declared(seed, adapt):
    return measure(loaded(seed, Queue(6e6), "6M", adapt=adapt == "true"), 1, 2)


def steady(seed, rate_bps, rtt_s, buffer_s=None, packet_size=500, duration_s=10):
    queue = Queue(rate_bps, buffer_s or SMALL_BUFFER_BITS / rate_bps)
    link = loaded(seed, queue, "auto", rtt_s / 2, packet_size)
    return measure(link, 0, max(3, 20 * rtt_s), "start_", ["loss"]) | measure(link, 0, duration_s)


row("steady-100k-100ms-deep")(partial(steady, rate_bps=1e5, rtt_s=0.1, buffer_s=2))
row("steady-100k-600ms")(partial(steady, rate_bps=1e5, rtt_s=0.6))
row("steady-500k-56ms")(partial(steady, rate_bps=5e5, rtt_s=0.056))
row("steady-2M-600ms-deep")(partial(steady, rate_bps=2e6, rtt_s=0.6, buffer_s=2))
row("steady-2M-4ms")(partial(steady, rate_bps=2e6, rtt_s=0.004))
row("steady-10M-600ms")(partial(steady, rate_bps=1e7, rtt_s=0.6, packet_size=1400, duration_s=4))
row("steady-30M-10ms")(partial(steady, rate_bps=3e7, rtt_s=0.01, packet_size=1400, duration_s=1))


@row("never-full")
def never_full(seed):
    """A steady flow on a link that it does not fill must not wait for the window."""
    link = idle(seed, Queue(100e6), delay_s=0.002, packet_size=1400)
    link.net.sink("b")
    link.net.source("ab", max_rate_bps=10e6)
    return measure(link, 2, 2, only=["used", "queue_ms"])


@row("jitter-and-loss-{percent}", percent=[2, 15])
def jitter_and_loss(seed, percent):
    link = loaded(seed, Queue(6e6), "6M")
    link.loss, link.jitter_s = percent / 100, 0.005
    return measure(link, 2, 5, only=["used", "queue_ms"])


@row("loss-20")
def heavy_loss(seed):
    link = loaded(seed, Queue(3e6), "3M")
    link.loss = 0.2
    return measure(link, 4, 20, only=["used"])


@row("loss-5-small-buffer")
def loss_with_a_small_buffer(seed):
    link = loaded(seed, Queue(570e3, SMALL_BUFFER_BITS / 570e3), "auto", 0.028, 500)
    link.loss = 0.048
    return measure(link, 0, 30)


@row("policer")
def policer(seed):
    link = loaded(seed, Queue(6e6), "60M")
    link.queue.policer, link.queue.buffer_s = True, 0.01
    return measure(link, 4, 5, only=["used", "loss"])


@row("after-{trouble}", trouble=["silence", "longer-path", "restart"])
def after(seed, trouble):
    link = loaded(seed, Queue(6e6), "20M")
    link.net.run(3)
    link.silent, link.extra_s = trouble == "silence", 0.04 if trouble == "longer-path" else 0
    if trouble == "restart":
        link.net._offsets["b"] = 1234.5
        link.net.start_router("b")
    link.net.run(1)
    link.silent = False
    return measure(link, 1, 2, only=["used"])


@row("stalled-{who}-{capacity}", who=["all", "each"], capacity=["auto", "8M"])
@row("stalled-{who}", who=["sender", "receiver"])
def stalled(seed, who, capacity="auto"):
    """Processes stop for 2 to 18 ms, a third of the time: together, each alone, or one daemon."""
    only = {"sender": "a", "receiver": "b"}.get(who)
    kind = partial(StallingNet, together=who != "each", only=only)
    link = shaped(seed, line(capacity, packet_size=1400), {"ab": Queue(8e6)}, kind=kind)
    link.net.sink("b")
    link.net.run(0.1)
    link.sources = [link.net.start(ends, str(weight), weight=weight) for ends, weight in PAIR]
    return measure(link, 3, 3)


# Changing links


@row("radio")
def one_radio(seed):
    return measure(loaded(seed, a_radio(seed), delay_s=0.02), 0, 30)


@row("radio-slow")
def slow_radio(seed):
    return measure(loaded(seed, a_radio(seed + 10, 5e5), "auto", 0.02, 500), 0, 30)


@row("radio-from-further-away")
def further_away(seed):
    link = shaped(seed, line("100M", "auto", packet_size=1000), {"bc": a_radio(seed + 5)})
    return measure(link.load(("ac", 1), ("bc", 3)), 0, 20)


@row("radio-high-beside-low")
def high_beside_low(seed):
    """What a light flow in `high` gets beside eight greedy ones in `low`, against alone."""
    bits = []
    for greedy in (0, 8):
        link = idle(seed, a_radio(seed, 2e6), delay_s=0.02)
        link.net.sink("b")
        light = link.net.source("ab", class_="high", max_rate_bps=5e5)
        for number in range(greedy):
            link.net.source("ab", name=f"low{number}", class_="low")
        figures = measure(link, 2, 12, only=["used"])
        bits.append(link.bits[light.circuits[0]])
    return figures | {"high_share": bits[1] / bits[0]}


@row("radios-bonded")
def bonded(seed):
    """The two must not be taken for one line."""
    links = [{"between": list(ends), "capacity": "auto"} for ends in ("ab", "ac", "cb")]
    document = {"nodes": dict.fromkeys("abc", ""), "links": links, "packet_size": 1000}
    first = 1 + 4 * seed
    queues = {"ab": a_radio(first), "ac": Queue(3e6, 0.5, radio(2e6, 60, first + 1))}
    site = shaped(seed, document, queues, 0.02)
    site.net.sink("b")
    site.net.source("ab", paths=2)
    each = site.measure_each(15, *queues.values())
    return {"used": min(k.used for k in each), "queue_ms": 1e3 * max(k.high_s for k in each)}


@row("square-wave")
def square_wave(seed):
    rates = [(2e6, moment_s(seed))] + [(2e6, 2), (18e6, 2)] * 4
    return measure(loaded(seed, Queue(10e6, 0.1, slots(rates))), 0, 12)


@row("fade")
def fade(seed):
    """From 500 to 30 kbit/s for 20 s. The figures are of 2.5 to 3.5 s after, and of the rest."""
    times_s = slots([(5e5, 10), (3e4, 20), (5e5, 60)], seed)
    link = loaded(seed, Queue(5e5, 0.5, times_s), "auto", 0.02, 500)
    return measure(link, 32.5 - link.net.now, 1, "soon_", ["used"]) | measure(link, 0, 6.5)


# Beside TCP

BESIDE, ALONE = ["half_gap", "weight_error"], ["used", "queue_ms"]


@row("beside-reno-second")
def reno_second(seed):
    link = loaded(seed, Queue(6e6), "20M")
    link.net.run(3)
    link.queue.cross_traffic = Reno(0.02, link.net.now)
    link.net.run(3)
    used, median_s, _, _ = link.measure(6)
    assert median_s > 0.05, "the other sender has not filled the queue"
    link.queue.cross_traffic = None
    return {"half_gap": abs(used - 0.5)} | measure(link, 5, 1, "after_", ALONE)


@row("beside-reno-first")
def reno_first(seed):
    link = idle(seed, Queue(6e6))
    link.queue.cross_traffic = Reno(0.02, link.net.now)
    link.net.run(3)
    figures = measure(link.load(*PAIR), 3, 8, only=BESIDE)
    link.queue.cross_traffic = None
    return figures | measure(link, 5, 2, "after_", ALONE)


@row("beside-window-of-{packets}", packets=[4, 6, 8, 10, 20])
def fixed_window(seed, packets):
    link = loaded(seed, Queue(10e6))
    link.net.run(3)
    link.queue.cross_traffic = FixedWindow(packets, link.net.now)
    used = measure(link, 4, 4, only=["used"])["used"]
    assert used < 0.65, "the other sender is starved"
    link.queue.cross_traffic = None
    return {"half_gap": abs(used - 0.5)} | measure(link, 5, 1, "after_", ALONE)


@row("cold-behind-cubic-{mbps}M-{buffer_ms}ms", mbps=[5], buffer_ms=[60, 300])
@row("cold-behind-cubic-{mbps}M-{buffer_ms}ms", mbps=[12], buffer_ms=[120])
@row("cold-behind-bbr", sender=[Bbr])
def cold_start(seed, mbps=6, buffer_ms=120, sender=Cubic):
    """The daemons start when the queue already stands, so they have never seen it empty."""
    link = idle(seed, Queue(mbps * 1e6, buffer_ms / 1e3), packet_size=1400)
    sender(Bare(link.queues, 0.01, link.net))
    link.net.run(6 + 4 * moment_s(seed))
    for node in "ab":
        link.net.start_router(node)
    link.net.run(0.5)
    return measure(link.load(*PAIR), 5, 8, only=BESIDE)


@row("beside-cubic-second", sender=[Cubic])
@row("beside-bbr-second", sender=[Bbr])
def tcp_second(seed, sender):
    link = loaded(seed, Queue(6e6, 0.12), packet_size=1400)
    link.net.run(2)
    sender(Bare(link.queues, 0.01, link.net))
    return measure(link, 5, 8, only=BESIDE)


@row("three-daemons")
def three_daemons(seed):
    """They know nothing of each other, and each later one starts behind the others' queue."""
    pairs = ("ab", "cd", "ef")
    links = [{"between": list(ends), "capacity": "auto"} for ends in pairs]
    document = {"nodes": dict.fromkeys("abcdef", ""), "links": links, "packet_size": 1400}
    site, sources = shaped(seed, document, dict.fromkeys(pairs, Queue(6e6))), []
    for ends in pairs:
        sources += site.load((ends, 1)).sources
        site.net.run(2)
    figures = measure(site, 3, 6, only=["used", "queue_ms", "loss"])
    bits = [site.bits[source.circuits[0]] for source in sources]
    return figures | {"least_share": len(bits) * min(bits) / sum(bits)}


# Lines that an office a shares among its links to two branches


def idle_office(seed, queues, **keys):
    links = [{"between": ["a", branch], "capacity": "auto"} for branch in "bc"]
    document = {"nodes": {"a": keys, "b": "", "c": ""}, "links": links, "packet_size": 1000}
    return shaped(seed, document, queues)


def office(seed, queues, **keys):
    return idle_office(seed, queues, **keys).load(*zip(queues, (1, 3), strict=True))


def behind(seed, queue, way, rate="found"):
    keys = {} if rate == "found" else {way: rate}
    return office(seed, dict.fromkeys(WAYS[way], queue), **keys)


def least_used(site):
    return min(each.used for each in site.measure_each(2, *site.queues.values()))


@row("declared-{way}", way=WAYS)
def declared_line(seed, way):
    site = behind(seed, Queue(8e6), way, "8mbit")
    figures, [shown] = measure(site, 3, 3), site.shown_lines()
    assert (shown["link"], shown["line"], shown["flows"]) == (LABELS[way], "declared", 2)
    assert shown["price"] > 0
    return figures


@row("learnt-{way}-{rate}", way=WAYS, rate=["found", "auto", "50mbit"])
def learnt_line(seed, way, rate):
    site = behind(seed, Queue(4e6), way, rate)
    figures, [shown] = measure(site, 8, 3), site.shown_lines()
    assert (shown["link"], shown["line"]) == (LABELS[way], rate if rate == "found" else "declared")
    return figures | {"learnt_error": abs(shown["learnt_bps"] / 4e6 - 1)}


@row("separate-{way}s", way=WAYS)
def separate(seed, way):
    site = office(seed, dict(zip(WAYS[way], (Queue(7e6), Queue(2e6)), strict=True)))
    site.net.run(5)
    return {"used": least_used(site)}


@row("ended-{way}", way=WAYS)
def ended(seed, way):
    """A line that was found is let go when its links no longer share a bottleneck."""
    site = behind(seed, Queue(2e6), way)
    site.net.run(6)
    assert site.shown_lines()
    site.queues = dict(zip(WAYS[way], (Queue(5e6), Queue(1e6)), strict=True))
    site.net.run(5)
    used = least_used(site)
    site.net.finish(site.sources[0])
    site.net.run(3)
    assert not site.shown_lines()
    return {"used": used}


@row("radio-uplink-found", way=["uplink"], rate=["found"], first=[4])
@row("radio-{way}", way=WAYS, rate=["auto"], first=[2])
def radio_line(seed, way, rate, first):
    return measure(behind(first + seed, a_radio(first + seed), way, rate), 8, 30)


@row("beside-reno-{way}", way=WAYS)
def line_beside_tcp(seed, way):
    site = behind(seed, Queue(6e6), way, "auto")
    site.net.run(3)
    site.queue.cross_traffic = Reno(0.02, site.net.now)
    return measure(site, 4, 6, only=BESIDE)


@row("cold-behind-cubic-{way}", way=WAYS)
def cold_line(seed, way):
    """The file gives the line's right rate, and the daemons have never seen its queue empty."""
    site = idle_office(seed, dict.fromkeys(WAYS[way], Queue(6e6, 0.12)), **{way: "6mbit"})
    Cubic(Bare({"ab": site.queue}, 0.01, site.net))
    site.net.run(6 + 4 * moment_s(seed))
    for node in "abc":
        site.net.start_router(node)
    site.net.run(0.5)
    return measure(site.load(*zip(WAYS[way], (1, 3), strict=True)), 5, 8, only=BESIDE)
