"""Runs the commands whose output programs read, and returns that output by file name."""

import signal
import urllib.request

from tests.support.documents import line
from tests.support.processes import free_ports, invoke, wait_for, with_addresses


def printed(program, *arguments):
    result = invoke(program, *arguments)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def solver_outputs(inputs):
    return {
        "solve.json": printed("ofc", "solve", inputs / "flows.toml", "--json"),
        "solve-calls.json": printed("ofc", "solve", inputs / "calls.toml", "--json"),
        "weights.json": printed("ofc", "weights", "max-min", "--max-min", "--json"),
    }


def comparison_outputs(inputs, folder):
    flags = ("--algorithms", "auto,proximal", "--json", "--out", folder)
    return {"compare.json": printed("ofc", "compare", inputs / "flows.toml", *flags)}


def network_outputs(processes):
    document = with_addresses(line("2M", sample="200ms"))
    a, b = document["nodes"].values()
    metrics = f"127.0.0.1:{free_ports(1)[0]}"
    daemon = processes.daemon(document, "a", "--stats", "stats.jsonl", "--metrics", metrics)
    processes.daemon(document, "b")
    sinks = processes.sink(b), processes.sink(a)
    source = processes.source(a, "b", "--name", "s1")
    wait_for(lambda: sinks[0].rows("interval") and source.rows("interval"))
    ping = processes.start("ofc", "ping", "b", "--count", 1, "--json", "--daemon", a)
    status = printed("ofcd", "status", "--json", "--daemon", a)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{metrics}/metrics") as page:
        lines = page.read().decode().splitlines(keepends=True)
    assert ping.end() == 0
    assert [each.end(signal.SIGINT) for each in (source, *sinks, daemon)] == [0] * 4
    return {
        "source.jsonl": source.out,
        "sink.jsonl": sinks[0].out,
        "ping.json": ping.out,
        "status.json": status,
        "stats.jsonl": (processes.folder / "stats.jsonl").read_text(),
        "metrics.txt": "".join(each for each in lines if each.startswith("ofc_")),
    }
