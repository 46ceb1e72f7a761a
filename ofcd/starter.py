"""Writes a first network file, and its key, from a list of hosts."""

import itertools
import json
import re
from collections.abc import Sequence
from pathlib import Path

from ofcd.new_files import creating
from ofcd.runtime.console import warn_of_bare_rate
from ofcd.runtime.files import write_file
from ofcd.runtime.keys import read_or_make
from ofcproto.config import FORMAT
from ofcproto.config.reader import read_scenario
from ofcproto.config.text import read_toml
from ofcproto.crypto.keys import SHARED
from ofcproto.errors import InputError, escape, quote
from ofcproto.names import Address, fold, parse_address, parse_place_name
from ofcproto.units import parse_rate

PACKET_SIZE = """\
# A full IP packet fits one OFC packet, and that fits a line with an MTU of 1,500.
packet_size = 1400
"""
_TEXT = """\
# An OFC network. Put this file and its key on every host, and there run
#
#   ofcd run {file} --node NAME
#
# After an edit, `ofcd check {file}` shows how it was understood, and SIGHUP applies it.
format = {format}

# Encrypts and authenticates all traffic between daemons. The path starts at this file's folder.
key_file = {key}

{packet_size}
# Each node's name and address. Daemons talk to their neighbours over UDP, so open the port.
[nodes]
{nodes}

# A link carries both directions, each with its own price. Its capacity is the line rate, with
# Ethernet, IP and UDP headers, or "auto". It is a ceiling: daemons find out if a link carries
# less. A pair, such as ["20mbit", "100mbit"], is there and back.
{links}
# To limit the weights that a node's users may ask for:
#
# [caps]
# {first} = {{ weight = 4 }}
"""


def write_network(hosts: Sequence[str], shape: str, capacity: str, file: Path) -> list[str]:
    """Write the file, and the key beside it. Return the names of the nodes."""
    nodes = name_hosts(hosts)
    key = key_beside(file)
    names = list(nodes)
    pairs = {
        "mesh": itertools.combinations(names, 2),
        "line": itertools.pairwise(names),
        "star": ((names[0], name) for name in names[1:]),
    }[shape]
    if fold(capacity) != "auto":
        parse_rate(capacity)
        warn_of_bare_rate("--capacity", capacity)
    text = _TEXT.format(
        file=_string(file.name)[1:-1],
        format=FORMAT,
        packet_size=PACKET_SIZE,
        key=_string(key.name),
        nodes="\n".join(f"{_key(name)} = {_string(str(at))}" for name, at in nodes.items()),
        links="\n".join(
            f"[[links]]\nbetween = [{_string(a)}, {_string(b)}]\ncapacity = {_string(capacity)}\n"
            for a, b in pairs
        ),
        first=_key(names[0]),
    )
    read_scenario(read_toml(text.encode(), []))
    with creating(f"init {text}", file, [key]):
        read_or_make(key, SHARED)
        if not file.exists():
            write_file(file, text.encode())
    return names


def key_beside(file: Path) -> Path:
    if file.suffix == ".key" or file.is_dir() or not file.name:
        raise InputError(f"{file} cannot be the network file. Give a name such as ofc.toml.")
    return file.with_suffix(".key")


def name_hosts(hosts: Sequence[str]) -> dict[str, Address]:
    nodes: dict[str, Address] = {}
    for number, host in enumerate(hosts, start=1):
        name, equals, written = host.rpartition("=")
        address = parse_address(written)
        if not equals:
            name = f"node{number}" if address.ip else address.host.partition(".")[0]
        name = parse_place_name(name)
        if fold(name) in map(fold, nodes):
            raise InputError(f"two hosts are called {quote(name)}. Name them, as in NAME=HOST.")
        nodes[name] = address
    return nodes


def _string(text: str) -> str:
    """A TOML string, whose escapes are those of JSON."""
    return escape(json.dumps(text, ensure_ascii=False))


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _string(name)
