"""`ofc replay --on lan`, against real sshd in namespaces."""

import signal
import subprocess
import tomllib

import numpy as np
import pytest

import ssh_hosts
from ofc import lab
from ofc.lab.scenarios import locate
from tests.e2e.test_replay import (
    assert_sealed_with_no_key_left,
    check_against_the_paper,
    replay,
    summary_of,
)
from tests.support.documents import PAPER, flow, line
from tests.support.processes import invoke, need, wait_for

LONG = line("2M", duration=600, sample="100ms", flows=[flow("ab")])


@pytest.fixture
def hosts(processes):
    need(not (trouble := ssh_hosts.trouble()), trouble)
    with ssh_hosts.SshHosts(processes.folder / "lan", "abc") as made:
        yield made


def over_ssh(processes, hosts, document, *arguments, ssh=None):
    table = {node: hosts.targets[node] for node in document["nodes"] if node in hosts.targets}
    document = document | {"ssh": table | (ssh or {})}
    options = {"prefix": hosts.prefix(), "env": hosts.env}
    return replay(processes, document, "--on", "lan", *arguments, **options)


def leftovers(hosts):
    running = [words for name in (None, *hosts.targets) for words in hosts.running(name).values()]
    return running + list(hosts.temporary.iterdir())


@pytest.mark.slow
def test_the_papers_experiment_on_hosts_whose_clocks_differ(processes, hosts):
    document = tomllib.loads(locate("three-sources").read_text())
    document["key_file"] = "not-needed.key"
    document["nodes"]["b"] = f"{hosts.addresses['b']}:7500"
    run = over_ssh(processes, hosts, document, "--speed", 10)
    assert run.end() == 0
    summary = summary_of(processes)
    check_against_the_paper(processes, summary, PAPER["three-sources"])
    assert_sealed_with_no_key_left(processes)
    assert (summary["on"], summary["machine"][:7]) == ("lan", "3 hosts")
    used = tomllib.loads((processes.folder / "out" / "run" / "network.toml").read_text())["nodes"]
    assert used == {"a": "10.75.0.2:7400", "b": "10.75.0.3:7500", "c": "10.75.0.4:7400"}
    assert not leftovers(hosts)


@pytest.mark.slow
def test_a_cut_connection_leaves_nothing_running(processes, hosts):
    run = over_ssh(processes, hosts, LONG)
    wait_for(lambda: "0-600 s" in run.err)
    assert len(hosts.running("b")) == 3
    with pytest.raises(subprocess.TimeoutExpired):
        run.wait(1)
    hosts.ip(None, "link set to-b down")
    assert run.end() == 1
    assert '"b" (root@10.75.0.3): the connection was lost' in run.err
    assert summary_of(processes)["status"] == "failed"
    # The silence before the loss was noticed is not passed off as measurement.
    assert lab.Result.load(processes.folder / "out").flow("flow1")["received_bps"][-3:].any()
    wait_for(lambda: not leftovers(hosts))


@pytest.mark.slow
def test_two_nodes_may_share_a_host_and_killing_the_lab_ends_both(processes, hosts):
    twin = {"between": ["a", "b"], "capacity": "1M", "name": "twin"}
    document = LONG | {"links": [*LONG["links"], twin]}
    run = over_ssh(processes, hosts, document, ssh={"b": hosts.targets["a"]})
    wait_for(lambda: "0-600 s" in run.err)
    assert len(hosts.running("a")) == 6
    run.end(signal.SIGKILL)
    wait_for(lambda: not leftovers(hosts))


@pytest.mark.slow
def test_every_host_that_is_not_ready_is_named(processes, hosts):
    old = processes.folder / "old"
    old.write_text("""#!/bin/sh\necho '{"agent":"Hello","format":1,"version":"0.0.1"}'; read x\n""")
    old.chmod(0o755)
    ssh = {
        "a": f"ssh://{hosts.targets['a']}:2222",
        "b": {"target": hosts.targets["b"], "ofc": "/no such/ofc"},
        "c": {"target": hosts.targets["c"], "ofc": str(old)},
        "d": "nobody@10.75.0.2",
    }
    run = over_ssh(
        processes, hosts, line("1M", "1M", "1M") | {"duration": 1, "flows": [flow("ad")]}, ssh=ssh
    )
    assert run.end() == 1
    causes = ["Connection refused", "/no such/ofc was not found", "ofc 0.0.1", "Permission denied"]
    for node, cause, said in zip("abcd", causes, run.err.splitlines()[-4:], strict=True):
        assert said.startswith(f'  "{node}"')
        assert cause in said
    assert not leftovers(hosts)


@pytest.mark.slow
def test_hosts_that_cannot_reach_each_other_are_found_before_the_run(processes, hosts):
    hosts.ip("a", f"route add blackhole {hosts.addresses['b']}")
    run = over_ssh(processes, hosts, LONG)
    assert run.end() == 1
    assert "no UDP arrives from 10.75.0.2:7400 to 10.75.0.3:7400" in run.err


@pytest.mark.slow
def test_a_path_too_small_for_a_sealed_packet_is_found_before_the_run(processes, hosts):
    # 1,472 bytes fill an MTU of 1,500, so only the key's 28 make a datagram too large.
    hosts.ip("a", "link set eth0 mtu 9000")
    run = over_ssh(processes, hosts, LONG | {"packet_size": 1472, "key_file": "not-needed.key"})
    assert run.end() == 1
    assert "datagrams of 1500 bytes" in run.err


@pytest.mark.slow
def test_an_address_that_is_not_the_hosts_is_found_before_the_run(processes, hosts):
    run = over_ssh(processes, hosts, LONG | {"nodes": {"a": hosts.addresses["c"], "b": ""}})
    assert run.end() == 1
    assert "10.75.0.4:7400: it is not an address of that host" in run.err


def test_a_node_with_no_host_is_refused():
    refused = invoke("ofc", "replay", "--on", "lan")
    assert refused.exit_code == 2
    assert 'needs a host for ["a", "b", "c"]' in refused.stderr


@pytest.mark.slow
def test_a_trace_and_a_change_of_rate_reach_the_hosts_and_follow_the_speed(processes, hosts):
    # 1.2 Mbit/s, with nothing from 2 s to 4 s of every 6.
    times_ms = [time_ms for time_ms in range(10, 6001, 10) if not 2000 < time_ms <= 4000]
    (processes.folder / "t").write_text("\n".join(map(str, times_ms)))
    emulate = {"trace": ["t", ""], "rate": ["", "2M"]}
    document = line("3M", emulate=emulate, duration=6, flows=[flow("ab"), flow("ba")])
    document["links"][0]["adapt"] = False
    document["events"] = [{"at": 3, "link": "b>a", "rate": "500k"}]
    assert over_ssh(processes, hosts, document, "--speed", 2).end() == 0
    result = lab.Result.load(processes.folder / "out")
    there, back = (result.flow(name)["received_bps"] for name in ("flow1", "flow2"))
    # A stall can move packets into the next sample, but the emulator never passes more in all.
    assert 0 < there.sum() <= 1.01 * result.link("a>b")["emulated_bps"].sum()
    assert there[5:8].min() == 0 < there[8:].max()
    assert np.median(back[7:]) < 600e3 < back[:6].max()
