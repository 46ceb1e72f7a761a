"""protocol/ofc.lua under tshark, on the test vectors and on a capture of real daemons."""

import json
import random
import shutil
import signal
import struct
import subprocess
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from ofc import lab
from ofc.lab.replays.namespaces import Namespaces
from ofcd.runtime.keys import write_new
from ofcproto.membership import direct
from ofcproto.wire import packets
from ofcproto.wire.frames import Ack
from tests.e2e.test_replay import LONG, need_testbed
from tests.support.documents import line
from tests.support.processes import Running, need, wait_for, write_toml

PROTOCOL = Path(__file__).parents[2] / "protocol"
VECTORS = json.loads((PROTOCOL / "vectors.json").read_text())
CHANNEL_VECTORS = json.loads((PROTOCOL / "channel-vectors.json").read_text())


@pytest.fixture(autouse=True)
def _tshark():
    need(shutil.which("tshark"), "it needs tshark")


def dissect(capture, *names):
    """For each datagram, the list of values of each field."""
    fields = [f"-eofc.{name}" for name in ("type", "malformed", *names)]
    script = f"-Xlua_script:{PROTOCOL / 'ofc.lua'}"
    command = ["tshark", "-n", script, "-r", capture, "-Tjson", "-e_ws.lua.error", *fields]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert "Lua" not in done.stderr
    rows = [frame["_source"]["layers"] for frame in json.loads(done.stdout)]
    assert not any("_ws.lua.error" in row for row in rows)
    return [{key.removeprefix("ofc."): values for key, values in row.items()} for row in rows]


def write_capture(path, datagrams):
    """A pcap file of raw IPv4, to port 7400."""
    parts = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, 228)]
    for data in datagrams:
        size, host = 28 + len(data), bytes([127, 0, 0, 1])
        parts.append(struct.pack("<IIII", 0, 0, size, size))
        parts.append(struct.pack("!BBHIBBH4s4s", 0x45, 0, size, 0, 64, 17, 0, host, host))
        parts.append(struct.pack("!HHHH", 50_000, 7400, 8 + len(data), 0) + data)
    path.write_bytes(b"".join(parts))
    return path


def expectations():
    for vector in VECTORS["data"]:
        given = vector["fields"]
        yield vector, {key: given[key] for key in ("circuit", "sequence", "reverse", "mark")}
    same = "circuit price next_sequence number basis terms hop congested echo closing moving"
    for vector in VECTORS["probes"]:
        given = vector["fields"]
        wanted = {key: given[key] for key in same.split()} | {"hint": given["hints"]}
        wanted |= {key: given[f"{key}_bps"] for key in ("rate", "bottleneck", "share")}
        wanted |= {"lifetime": given["lifetime_s"], "load": given["load_percent"]}
        if given["body"] and given["echo"] and given["body"][4:]:
            receivers, _, received, _ = map(list, zip(*given["body"][4], strict=True))
            wanted |= {"receiver": receivers, "receipt.received": received}
        elif given["body"] and given["echo"]:
            wanted |= {"receipt.received": given["body"][1], "receipt.lost": given["body"][2]}
        elif given["body"]:
            wanted |= {"path": ">".join(given["body"][0]), "flow": given["body"][2]}
            wanted |= {"route.branch": [">".join(x) for each in given["body"][8:] for x in each]}
        yield vector, wanted
    for vector in VECTORS["notices"]:
        wanted = {f"notice.{key}": vector["fields"][key] for key in ("code", "text")}
        yield vector, wanted | {"receiver": vector["fields"].get("receivers", [])}
    for vector in VECTORS["messages"]:
        yield vector, {"message.type": vector["fields"]["type"]}
    for vector in VECTORS["traces"]:
        number, hops, at, reading = vector["fields"]
        wanted = {"trace.number": number, "path": ">".join(hops), "trace.at": at}
        yield vector, wanted | {"trace.price": reading[1] if reading else []}
    names = {"number": "beat.number", "time_us": "report.time"}
    for vector in VECTORS["beats"]:
        yield vector, {names.get(k, f"report.{k}"): v for k, v in vector["fields"].items()}
    hello, summary, offer, refusal, reason = VECTORS["escapes"]
    yield hello, {"subtype": 0, "hello.version": "0.3.0", "hello.capability": ["quiet"]}
    yield summary, {"subtype": 1, "summary.packets": 1000, "summary.lost": 50}
    candidates = ["192.168.1.2:7400", "[2001:db8:0:0:0:0:0:2]:7400"]
    yield offer, {"path": "a>hub>b:lte", "introduction.candidate": candidates}
    yield offer, {"introduction.number": 0x01020304, "introduction.seen": "203.0.113.9:40112"}
    yield refusal, {"introduction.refusal": refusal["fields"]["refusal"], "introduction.seen": []}
    yield reason, {"circuit": 7, "reason.held_by": "class_share", "reason.held_at": "hub>a"}
    given = VECTORS["sealing"]["fields"]
    for vector in VECTORS["sealing"]["packets"][:3]:
        end = "responder" if vector["hex"].startswith("17") else "initiator"
        yield vector, {"session": int(given[f"{end}_id_hex"], 16)}
    for vector in VECTORS["node_sealing"]["packets"][:2]:
        yield vector, {"session": int(vector["hex"][2:8], 16)}
    for index, vector in enumerate(VECTORS["pieces"]["packets"]):
        yield vector, {"piece.index": index, "piece.number": VECTORS["pieces"]["fields"]["number"]}
    for index, vector in enumerate(VECTORS["bundle"]["packets"]):
        yield vector, {"bundle.index": index, "bundle.count": 8, "session": 0x040506}
    for vector in VECTORS["size_checks"]:
        yield vector, {"size_check": 1, "trace.packet_size": vector["fields"][4]}
    for vector in CHANNEL_VECTORS["frames"]:
        yield vector, {f"frame.{key}": vector[key] for key in ("kind", "stream", "offset")}
    for vector in CHANNEL_VECTORS["lean_frames"]:
        yield vector, {"lean.kind": vector["kind"] - 8, "ip.number": vector["offset"] >> 24}
    for vector in CHANNEL_VECTORS["riders"]:
        yield vector, {"subtype": 4, "beat.number": 258, "sequence": 17, "ip.number": 7}
    for vector in CHANNEL_VECTORS["acks"]:
        ranges = [f"{start % 2**32}-{(end - 1) % 2**32}" for start, end in vector["ranges"]]
        farewell = [] if vector["farewell"] is None else vector["farewell"]
        yield vector, {"ack.range": ranges, "ack.farewell": farewell}


def as_value(text, like):
    if isinstance(like, str):
        return text
    if isinstance(like, float):
        return pytest.approx(float(text), rel=1e-5)
    return int({"True": "1", "False": "0"}.get(text, text), 0)


def test_the_vectors_are_read_as_the_specification_says(tmp_path):
    cases = list(expectations())
    invalid = [bytes.fromhex(vector["hex"]) for vector in VECTORS["invalid_probes"]]
    datagrams = [bytes.fromhex(vector["hex"]) for vector, _ in cases]
    names = {name for _, wanted in cases for name in wanted}
    rows = dissect(write_capture(tmp_path / "v.pcap", datagrams + invalid), *names)
    assert ["malformed" in row for row in rows] == [False] * len(cases) + [True] * len(invalid)
    for (vector, wanted), row in zip(cases, rows, strict=False):
        for name, value in wanted.items():
            values = value if isinstance(value, list) else [value]
            read = [as_value(*pair) for pair in zip(row.get(name, []), values, strict=True)]
            assert read == values, (vector["name"], name)


def test_requests_to_join_and_their_replies_are_named(tmp_path):
    credential = direct.token_credential(bytes(range(24)), bytes(16))
    request = direct.Request(credential, b"", bytes(32))
    reply = direct.OpenedRequest(request.packet, credential).reply(b"\0", bytes(32))
    write_capture(capture := tmp_path / "join.pcap", [request.packet, reply])
    first, second = dissect(capture, "membership.id", "membership.reference")
    assert first["membership.id"] == [credential.id.hex()]
    assert second["membership.reference"] == [request.reference.hex()]


def test_trains_are_cut_and_damage_is_named(tmp_path):
    def data(circuit, sequence, size):
        return packets.HEADER.pack(packets.DATA, 0, circuit, sequence).ljust(size - 1, b"\0") + b"~"

    trains = [
        data(0, 1, 90) + data(0, 2, 90) + data(0, 3, 20),
        data(5, 1, 500) + data(6, 7, 500) + data(5, 2, 500),
    ]
    rng = random.Random(0)
    whole = [bytes.fromhex(vector["hex"]) for vector, _ in expectations()]
    short = [packet[:size] for packet in whole for size in range(1, min(len(packet), 6))]
    damaged = [packet[:size] for packet in whole for size in range(6, len(packet))]
    damaged += [
        bytes(b if rng.random() > 0.05 else rng.randrange(256) for b in p) for p in whole * 20
    ]
    rows = dissect(write_capture(tmp_path / "d.pcap", trains + short + damaged), "sequence")
    assert [row["sequence"] for row in rows[:2]] == [["1", "2", "3"], ["1", "7", "2"]]
    assert all("malformed" in row or row["type"] == ["3"] for row in rows[2 : 2 + len(short)])
    assert all("type" in row for row in rows)


def test_control_packets_that_were_joined_are_told_apart(tmp_path):
    ack, report = Ack([(0, 132)], "").encode(7, reverse=True), bytes([packets.REPORT]) + bytes(15)
    probes = [packets.Probe(circuit, echo=True, revised=True).encode() for circuit in (1, 2, 3)]
    write_capture(tmp_path / "joined.pcap", [ack + report, b"".join(probes)])
    rows = dissect(tmp_path / "joined.pcap", "train")
    assert rows == [{"type": ["4", "10"], "train": ["2"]}, {"type": ["1"] * 3, "train": ["3"]}]


def test_a_capture_of_real_daemons(processes):
    need_testbed("netns")
    folder, capture = processes.folder, processes.folder / "ofc.pcapng"
    write_new(folder / "ofc.key")
    (folder / "sent").write_bytes(content := random.Random(0).randbytes(60_000))
    with closing(Namespaces(lab.parse(LONG).network)) as spaces:
        prefix = spaces.prefix("a")

        def start(program, *arguments, until=None):
            started = processes.start(program, *arguments, prefix=prefix)
            if until is None:
                started.end()
            else:
                wait_for(lambda: until in started.err)
            return started

        command = [*prefix, "dumpcap", "-q", "-ilo", "-fudp", "-B32", "-aduration:120", "-w-"]
        with Running(command, folder / "dump") as dump:
            try:
                wait_for(lambda: "Capturing" in dump.err)
                # None is on the default port, so the dissector must find them by itself.
                for port, keys in ((7500, {}), (7600, {"key_file": "ofc.key"})):
                    nodes = {"a": f"127.0.0.1:{port}", "b": f"127.0.0.1:{port + 1}"}
                    file = write_toml(folder / f"{port}.toml", line("50M", nodes=nodes) | keys)
                    for node in nodes:
                        start("ofcd", "run", file, "--node", node, until="is up")
                near, far = "--daemon=127.0.0.1:7500", "--daemon=127.0.0.1:7501"
                lost = start("ofc", "source", "b:9", near, "--name", "lost", until="")
                start("ofc", "receive", folder / "inbox", far, until="port")
                assert start("ofc", "send", "sent", "b", near, "--weight", 3).returncode == 0
                start("ofc", "sink", "--daemon=127.0.0.1:7601", until="listening")
                start("ofc", "source", "b", "--daemon=127.0.0.1:7600", "--duration", 0.5)
                start("ofc", "ping", "b", near, "--count", 1)
                lost.end()
            finally:
                dump.send_signal(signal.SIGINT)
        (folder / "dump.out").rename(capture)

    names = ["frame.kind", "frame.offset", "frame.data", "wish.weight", "notice.code", "counter"]
    rows = dissect(capture, *names, "message.type", "route.service", "train", "path")
    assert [row for row in rows if "malformed" in row or "type" not in row] == []

    def seen(name):
        return Counter(value for row in rows for value in row.get(name, ()))

    kinds = [value for name, value in vars(packets).items() if name in KNOWN]
    assert set(map(int, seen("type"))) == {kind & 15 for kind in kinds}
    assert {"open", "listen", "welcome", "ping", "pong"} <= set(seen("message.type"))
    assert ("no_sink" in seen("notice.code"), "files" in seen("route.service")) == (True, True)
    assert (set(seen("path")), "3" in seen("wish.weight")) == ({"a>b", "b>a"}, True)
    assert any("train" in row and "counter" in row for row in rows)
    # The file can be put together again from its frames.
    stream = bytearray(len(content) + 1000)
    for row in rows:
        if set(row.get("frame.kind", "x")) == {"0"}:
            for offset, text in zip(row["frame.offset"], row["frame.data"], strict=True):
                data = bytes.fromhex(text.replace(":", ""))
                stream[int(offset) : int(offset) + len(data)] = data
    assert content[1000:] in stream


KNOWN = ("DATA", "PROBE", "NOTICE", "MESSAGE", "ACK", "HANDSHAKE", "ANSWER", "SEALED", "TRACE",
         "BEAT", "REPORT", "ESCAPE")  # fmt: skip
