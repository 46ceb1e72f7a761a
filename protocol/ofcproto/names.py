"""Names and addresses. Names match whatever their letter case or Unicode form."""

import ipaddress
import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple, TypeGuard

from ofcproto import limits
from ofcproto.errors import CONTROL_CHARACTERS, InputError, quote
from ofcproto.units import parse_integer

DEFAULT_UDP_PORT = 7400
DEFAULT_OFC_PORT = 1
IP_PORT = "/ip"
"""Where a node's IP device listens. No service can have this name."""
MEASURE_PORT = "/measure"
"""Where `ofc up` answers `ofc measure`."""

EVERYONE = "*"
"""Stands for every node: in a list of those allowed, and at the far end of a shared line."""

_HOST_NAME = re.compile(rb"(?!.{254})\w[\w-]*(\.\w[\w-]*)*")
_NUMBER = re.compile(r"[-+]?[\d_.]+")


def fold(name: str) -> str:
    """The form in which names are compared."""
    return unicodedata.normalize("NFC", name.strip().casefold())


def printable(text: str) -> str:
    """Replace control characters with "?", in text from a peer that is kept or passed on."""
    return CONTROL_CHARACTERS.sub("?", text)


def parse_name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f'expected a name in quotes, such as "a", not {quote(value)}.')
    name = unicodedata.normalize("NFC", value if isinstance(value, str) else quote(value)).strip()
    if not name:
        raise InputError("a name cannot be empty. Give it at least one character.")
    if CONTROL_CHARACTERS.search(name):
        raise InputError(f"{quote(name)} has a control character. Remove it.")
    if len(name.encode()) > limits.NAME_BYTES:
        raise InputError(f"{quote(name)} is too long. Use at most {limits.NAME_BYTES} bytes.")
    return name


def parse_place_name(value: object) -> str:
    """Parse the name of a node or link, which must not be mistaken for `a>b:NAME`."""
    name = parse_name(value)
    if ":" in name or ">" in name:
        raise InputError(f'{quote(name)} has ":" or ">", which separate names. Leave them out.')
    return name


def host_name(name: str) -> str:
    """The name as DNS spells it, or "" if DNS has no spelling that means this name alone."""
    with suppress(UnicodeError):
        spelt = (name := fold(name)).encode("idna")
        if _HOST_NAME.fullmatch(spelt) and name in (spelt.decode(), spelt.decode("idna")):
            return spelt.decode()
    return ""


def parse_hop(value: str) -> str:
    """Parse NODE[:LINK]."""
    return ":".join(map(parse_place_name, value.split(":", 1)))


def parse_port(value: object) -> int:
    return parse_integer(value, 1, 65_535)


def parse_service_name(value: object) -> str:
    """Parse a name that cannot be taken for a port or a path in NODE:SERVICE."""
    name = parse_place_name(value)
    if _NUMBER.fullmatch(name) or is_path(name):
        raise InputError(
            f'{quote(name)} looks like a port or a path. Name a service with a word, such as "db".'
        )
    return name


def is_path(text: str) -> bool:
    return "/" in text or text.startswith(("~", "."))


def parse_port_or_service(value: object) -> int | str:
    if isinstance(value, str) and value.strip() and not _NUMBER.fullmatch(value.strip()):
        return parse_service_name(value)
    return parse_port(value)


def parse_destination(value: str) -> tuple[str, int | str]:
    """Parse NODE, NODE:PORT or NODE:SERVICE."""
    node, colon, port = value.rpartition(":")
    if not colon:
        return parse_place_name(value), DEFAULT_OFC_PORT
    return parse_place_name(node), parse_port_or_service(port)


def parse_receivers(value: str) -> tuple[str, int | str, tuple[str, ...] | None]:
    """Parse NODE,NODE[:PORT] or one destination. Return the nodes as written, the port, and the
    list if there is one. A name may have a comma but no ">", which therefore also separates."""
    nodes, colon, port = value.rpartition(":")
    nodes = nodes if colon else value
    items = nodes.split(">" if ">" in nodes else ",")
    if len(items) == 1 or not all(map(str.strip, items)):
        return *parse_destination(value), None
    if ":" in nodes:
        raise InputError("all receivers listen on one port. Give it once, as in b,c:2.")
    receivers = tuple(map(parse_place_name, items))
    # Text that is longer than any name can only be a list, so the rest of it is not needed.
    written = nodes.strip()[: limits.NAME_BYTES + 1]
    return written, parse_port_or_service(port) if colon else DEFAULT_OFC_PORT, receivers


def is_service(port: int | str) -> TypeGuard[str]:
    return isinstance(port, str) and port not in (IP_PORT, MEASURE_PORT)


def describe_port(port: int | str, node: str) -> str:
    if port == MEASURE_PORT:
        return f"the measuring port of node {quote(node)}"
    if port == IP_PORT:
        return f"the IP device of node {quote(node)}"
    what = f"service {quote(port)}" if isinstance(port, str) else f"port {port}"
    return f"{what} of node {quote(node)}"


class Address(NamedTuple):
    """A host name or IP address, and a port, as the user wrote them."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """The literal address, or None for a host name."""
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return ip.is_loopback if (ip := self.ip) else self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        """Whether it stands for every address of a host."""
        return self.host in ("0.0.0.0", "::")


def parse_address(value: object) -> Address:
    """Parse HOST, HOST:PORT or [IPV6]:PORT."""
    advice = 'Write "192.0.2.1:7400", "[2001:db8::1]:7400" or "host.example:7400".'
    text = value.strip() if isinstance(value, str) else ""
    if CONTROL_CHARACTERS.search(text):
        raise InputError(f"{quote(value)} is not an address: it has a control character. {advice}")
    if text.count(":") > 1 and not text.startswith("["):
        raise InputError(f"{quote(value)} is ambiguous without brackets round the host. {advice}")
    if not (match := re.fullmatch(r"(?:\[([^\]]+)\]|([\w.-]{1,253}))(?::(.*))?", text)):
        raise InputError(f"{quote(value)} is not an address. {advice}")
    try:
        port = DEFAULT_UDP_PORT if match[3] is None else parse_port(match[3])
    except InputError as error:
        raise InputError(f"the port of {quote(value)} is wrong: {error}") from None
    address = Address(match[1] or match[2].lower(), port)
    if ip := address.ip:
        if ip.is_multicast:
            raise InputError(f"{quote(value)} is a multicast address. Use the host's own.")
        return Address(str(getattr(ip, "ipv4_mapped", None) or ip), port)
    labels = address.host.rstrip(".").split(".")
    if match[1] or labels[-1].isdigit() or not all(0 < len(label) < 64 for label in labels):
        raise InputError(f"{quote(value)} is neither an IP address nor a host name. {advice}")
    return address


def parse_socket_address(value: object) -> Address:
    """Parse the [HOST:]PORT of another program. A port alone is on loopback."""
    text = str(value).strip() if type(value) in (str, int) else ""
    if text.isdigit():
        return parse_address(f"127.0.0.1:{text}")
    if ":" not in text.rpartition("]")[2]:
        raise InputError(f'{quote(value)} has no port. Write it as in "127.0.0.1:8080".')
    return parse_address(text)
