"""Real daemons that find a direct way through nftables NATs."""

import re
import signal
import sys

import pytest

from tests.e2e.test_roaming import link, run_with_node_keys, start_transfer
from tests.support.nat import ROUTER
from tests.support.processes import strict_json, wait_for
from tests.support.sites import Sites

pytestmark = pytest.mark.slow


def start_case(processes, case, links=(), ips=None, **top):
    """Run a hub, and the nodes a and b, which have no address."""
    internet = Sites(processes)
    nodes = {"hub": {"address": internet.connect("hub")}, "a": {}, "b": {}}
    nodes |= {node: {"ip": ip} for node, ip in (ips or {}).items()}
    if case in ("one LAN", "isolated"):
        internet.connect_lan("nat", "ab", isolates=case == "isolated")
    elif case == "public":
        internet.connect_lan("a-nat", "a")
        internet.connect("b")
    else:
        for node in "ab":
            public = internet.connect_lan(f"{node}-nat", node, keeps_ports=case == "two NATs")
            if case == "IPv6":
                internet.add_ipv6(f"{node}-nat", node, public)
    links = [link("a hub"), link("b hub"), *links]
    daemons = run_with_node_keys(internet, nodes, links, **top)
    wait_for(lambda: {row["state"] for row in internet.links("hub").values()} == {"up"})
    return internet, daemons


def break_direct_way(internet):
    internet.run(
        ROUTER,
        """nft 'add table ip cut; add chain ip cut through { type filter hook forward priority 0; }
        add rule ip cut through ip saddr != 198.18.1.2 ip daddr != 198.18.1.2 drop'""",
    )


def ping(internet, *flags):
    return internet.run("a", " ".join([sys.executable, "-m ofc ping b", *flags]))


def test_a_transfer_takes_the_direct_way_and_survives_its_break(processes):
    internet, _ = start_case(processes, "two NATs", direct=True)
    finish, _ = start_transfer(internet, "a", "b", 6_000_000)
    wait_for(lambda: internet.links("b").get("b>a", {}).get("received_bytes", 0) > 500_000)
    break_direct_way(internet)
    finish()
    assert internet.status("hub")["counters"]["forwarded"] > 1000
    wait_for(lambda: 'the direct link is not used: node "b" did not answer at' in ping(internet))
    shown = internet.run("a", f"{sys.executable} -m ofcd status")
    assert "a>b: relayed; direct link" in shown
    assert "Is ofcd running" not in shown
    assert not re.search(r"a>b +[\d.]+%", shown), "a dead link has no loss to show"


def test_measure_finds_the_direct_link_and_loads_only_that(processes):
    internet, _ = start_case(processes, "one LAN", direct=True)
    internet.start("b", "ofc", "up", processes.folder / "b.toml", "--no-device")
    wait_for(lambda: internet.status("b")["listeners"])
    quick = "from ofc.apps.measure import run; run._LONGEST_S = 0.5; import ofc.__main__"
    report = strict_json(internet.run("a", f"{sys.executable} -c '{quick}' measure b --json"))
    assert [row["path"] for row in report["links"]] == [["a", "b"]]
    assert (report["file_lines"], internet.status("hub")["counters"].get("forwarded", 0)) == ("", 0)


def test_a_link_in_the_file_comes_up_on_a_lan_and_outlives_the_hub(processes):
    internet, daemons = start_case(processes, "one LAN", [link("a b")])
    wait_for(lambda: internet.status("a")["direct"][0]["lan"])
    daemons["hub"].send_signal(signal.SIGTERM)
    daemons["hub"].end()
    assert strict_json(ping(internet, "--json"))["path"] == ["a", "b"]
    assert internet.links("a")["a>b"]["address"].startswith("192.168.1.3:")
