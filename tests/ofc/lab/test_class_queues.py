"""The simulator's class queues against those of daemons on the virtual clock, on one trace."""

import numpy as np
import pytest

from ofc import lab
from tests.support.documents import flow, line
from tests.support.virtual import Net

SAMPLE_S, SAMPLES, SETTLED = 0.2, 40, 10
# 6 Mbit/s, with a fade to 1.5 Mbit/s for 0.6 s of every 2 s.
FADES_MS = [*range(2, 1401, 2), *range(1408, 2001, 8)]
FLOW = {"flows": [flow("ab")], "duration": 1}


def simulated_bps(document, flows):
    flows = [flow("ab", name=name) | keys for name, keys in flows.items()]
    scenario = document | {"flows": flows, "sample": SAMPLE_S, "duration": SAMPLES * SAMPLE_S}
    result = lab.simulate(lab.parse(scenario))
    return np.array([result.flow(each["name"])["received_bps"] for each in flows])[:, SETTLED:]


def daemons_bps(document, flows):
    net, network = Net(line("auto", packet_size=1000)), lab.parse(document | FLOW).network
    for node in "ab":
        net.start_router(node, network)
    net.routers["a"].neighbours["a>b"].rewind_trace(net.now)
    sink = net.sink("b")
    for name, keys in flows.items():
        max_bps = keys.get("max_rate", np.inf)
        net.source("ab", name=name, class_=keys["class"], max_rate_bps=max_bps)
    net.run(SETTLED * SAMPLE_S - net.now)
    samples = [net.received_bps(sink, SAMPLE_S) for _ in range(SETTLED, SAMPLES)]
    return np.array([[sample.get(name, 0.0) for sample in samples] for name in flows])


@pytest.mark.slow
@pytest.mark.parametrize("high_bps", [3e5, 1e6])
def test_high_beside_low_fares_in_the_simulator_as_on_daemons(tmp_path, high_bps):
    (trace := tmp_path / "trace").write_text("\n".join(map(str, FADES_MS)))
    emulate = {"trace": [str(trace), ""], "delay": "20ms", "queue": "500ms"}
    document = line("auto", emulate=emulate, packet_size=1000)
    flows = {"high": {"class": "high", "max_rate": high_bps}}
    flows |= {f"low{number}": {"class": "low"} for number in range(4)}
    simulated, real = simulated_bps(document, flows), daemons_bps(document, flows)
    assert simulated[0].mean() == pytest.approx(real[0].mean(), rel=0.05)
    assert simulated[1:].sum() == pytest.approx(real[1:].sum(), rel=0.05)
    # Daemons deliver whole packets, and the simulator a fluid.
    half_packet_bps = 4 * document["packet_size"] / SAMPLE_S
    assert np.abs(simulated[0] - real[0]).mean() < 0.08 * high_bps + half_packet_bps
    # A fade starves `low`, which must come back as soon as the link does.
    assert real.sum(axis=0).mean() > 0.85 * len(FADES_MS) * 12_000 / 2 * 1000 / 1042
