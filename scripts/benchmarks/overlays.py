"""Starts an IP tunnel between the hosts a and b of a testbed: OFC's, or wireguard-go."""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import tomli_w

from ofcd.runtime.keys import write_new

INNER = {"a": "10.77.0.1", "b": "10.77.0.2"}

Process = subprocess.Popen[bytes]
# Any `Hosts` whose `launch` starts a program in a node's namespace.
Bed = Any


def keyed_daemons(bed: Bed, **document: Any) -> list[Process]:
    write_new(bed.folder / "key")
    nodes = {node: {"address": bed.addresses[node], "ip": INNER[node]} for node in INNER}
    usual = {"key_file": "key", "packet_size": 1400, "nodes": nodes}
    (bed.folder / "network.toml").write_text(tomli_w.dumps(usual | document))
    run = ("ofcd", "run", "network.toml", "--node")
    return [bed.launch(node, *run, node, ready="is up") for node in INNER]


@contextmanager
def ofc_device(bed: Bed, **document: Any) -> Iterator[list[Process]]:
    """Yields the processes in the order in which a packet from a passes them."""
    link = {"between": list(INNER), "capacity": "auto"}
    daemons = keyed_daemons(bed, **{"links": [link]} | document)
    up = ("ofc", "up", "network.toml", "--device=inner", "--node")
    near, far = (bed.launch(node, *up, node, ready="is up, as") for node in INNER)
    _wait_for_ping(bed)
    yield [near, *daemons, far]


@contextmanager
def wireguard(bed: Bed, **_: Any) -> Iterator[list[Process]]:
    keys = {node: subprocess.check_output(["wg", "genkey"]) for node in INNER}
    processes = []
    try:
        for node, far in ("ab", "ba"):
            # Its control socket is in /var/run, which the namespaces share.
            device, key_file = f"wg{node}{os.getpid()}", bed.folder / f"{node}.key"
            key_file.write_bytes(keys[node])
            run = ("env", "LOG_LEVEL=verbose", "wireguard-go", "--foreground", device)
            processes.append(bed.launch(node, *run, ready="UAPI listener started"))
            public = subprocess.check_output(["wg", "pubkey"], input=keys[far]).decode().strip()
            script = f"""
                wg set {device} listen-port 51820 private-key {key_file} \\
                    peer {public} allowed-ips {INNER[far]} endpoint {bed.addresses[far]}:51820
                ip address add {INNER[node]}/24 dev {device}; ip link set {device} up"""
            assert bed.launch(node, "sh", "-ec", script).wait() == 0
        _wait_for_ping(bed)
        yield processes
    finally:
        for process in processes:  # SIGKILL would leave the control socket behind
            process.terminate()
            process.wait()


def _wait_for_ping(bed: Bed) -> None:
    assert any(bed.launch("a", "ping", "-c1", "-W1", INNER["b"]).wait() == 0 for _ in range(20))


def iperf(
    bed: Bed,
    *options: object,
    server: str = "b",
    port: int = 5201,
    to: tuple[str, int] | None = None,
) -> Process:
    """Start to send from a to the server's `port`: at b's inner address, or else `to` another."""
    bed.launch(server, "iperf3", "-s", "-1", "-p", port, "--forceflush", ready="listening")
    host, port = to or (INNER["b"], port)
    send = ("iperf3", "-c", host, "-p", port, "--json", "--get-server-output", *options)
    return bed.launch("a", *send, stdout=subprocess.PIPE)


def received(client: Process) -> dict[str, Any]:
    """Wait for iperf3's figures of what arrived."""
    return json.loads(client.communicate(timeout=200)[0])["end"]["sum_received"]
