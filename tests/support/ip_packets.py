"""IP packets as a TUN device gives them, and a network that has addresses."""

import ipaddress
import struct

from ofcproto.ip.headers import IP_AT, VIRTIO, checksum
from tests.support.documents import line

TCP, UDP, ICMP = 6, 17, 1
A, B = "10.77.0.1", "10.77.0.2"
A6, B6 = "fd77::1", "fd77::2"


def with_ips(document=None, **top):
    document = (document or line("10M")) | top
    document["nodes"] |= {
        "a": {"ip": [A, A6]},
        "b": {"ip": [B, B6], "subnets": ["192.168.2.0/24"]},
    }
    return document


def packet(
    source=A, to=B, protocol=UDP, ports=(1000, 2000), payload=b"data", tos=0, segment_bytes=0,
    fragment=None,
):  # fmt: skip
    """`fragment` is an id, an offset in bytes, and whether more follow."""
    source, to = ipaddress.ip_address(source), ipaddress.ip_address(to)
    number, offset, has_more = fragment or (7, 0, False)
    if offset or protocol not in (TCP, UDP):
        body = payload
    elif protocol == TCP:
        body = struct.pack("!HHIIBBHHH", *ports, 2**32 - 100, 1, 5 << 4, 0x18, 9, 0, 0) + payload
    else:
        body = struct.pack("!HHHH", *ports, 8 + len(payload), 0) + payload
    ends = source.packed + to.packed
    if source.version == 4:
        place = has_more << 13 | offset // 8
        head = struct.pack("!BBHHHBB", 0x45, tos, 20 + len(body), number, place, 64, protocol)
        head += checksum(head + ends) + ends
    else:
        if fragment:
            body, protocol = struct.pack("!BxHI", protocol, offset | has_more, number) + body, 44
        head = struct.pack("!IHBB", 6 << 28 | tos << 20, len(body), protocol, 64) + ends
    if not segment_bytes:
        return bytes(IP_AT) + head + body
    kind = 1 if source.version == 4 else 4
    return VIRTIO.pack(1, kind, len(head) + 20, segment_bytes, len(head), 16) + head + body
