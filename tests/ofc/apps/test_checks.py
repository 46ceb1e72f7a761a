"""What `ofc up` and `ofc doctor` say of a host."""

from ofc.apps.ip import checks
from tests.support.documents import network


def test_a_missing_nft_is_named_alone_since_ofc_up_turns_forwarding_on(monkeypatch):
    monkeypatch.setattr(checks, "find_tool", lambda _: None)
    monkeypatch.setattr(checks, "sysctl", lambda _: "0")
    exit_only = network({"nodes": {"a": {"ip": "10.77.0.1", "exit": True}}})
    (problem,) = checks.host_problems(exit_only, "a")
    assert "apt install nftables" in problem
