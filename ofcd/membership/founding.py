"""`ofcd init` with one host: a signed network of one node, which others join by invitation."""

from pathlib import Path

from ofcd.membership.store import Store, signing_key_beside
from ofcd.new_files import creating
from ofcd.runtime.keys import node_key_beside, read_or_make
from ofcd.starter import PACKET_SIZE
from ofcproto.config import FORMAT
from ofcproto.crypto.keys import (
    PRIVATE,
    SIGNING,
    VERIFYING,
    format_key,
    format_public_key,
    public_key_of,
)
from ofcproto.errors import InputError
from ofcproto.membership.addresses import first_ip
from ofcproto.membership.editing import Editor
from ofcproto.membership.signed import SignedFile, verifying_key
from ofcproto.membership.vetting import VettedFile, vet
from ofcproto.names import Address

_TEXT = """\
# An OFC network. ofcd writes the line above, and passes this file to every node.
#
# On the host that has the signing key, `ofcd invite` adds a node and `ofcd remove` takes one out.
# After an edit there, `ofcd check` shows how it was understood, and `ofcd push` applies it
# everywhere. Comments are kept.
format = {format}

# A node takes a new version of this file only if this key has signed it.
signing_key = "{signing_key}"

# While `ofc up` runs, NAME.ofc resolves on every node.
domain = "ofc"

# Nodes that exchange traffic through a third make a direct link, where their NATs allow it.
direct = true

{packet_size}
# A node with an address needs its UDP port open. A node without one dials its neighbours.
# Its ip is its address on the IP device, which `ofc up` makes.
# A link's capacity is "auto", a rate, or a pair such as ["20mbit", "100mbit"] for there and back.
"""


def found_network(name: str, address: Address, is_exit: bool, file: Path) -> None:
    """Write the file, this node's key and the signing key."""
    if address.is_wildcard:
        raise InputError(f"{address} is no address to dial. Give the one that other hosts reach.")
    store = Store(file)
    with creating(f"init {name}={address}{' --exit' if is_exit else ''}", file, store.paths):
        private_key = read_or_make(node_key_beside(file), PRIVATE)[0]
        signing_key = read_or_make(signing_key_beside(file), SIGNING)[0]
        if file.exists():
            finish_storing(store)
        else:
            store.write(_first_version(name, address, is_exit, private_key, signing_key))


def finish_storing(store: Store) -> VettedFile | None:
    """After a command that was killed between the file and its copy. The file stays as it is."""
    with store.locked():
        stored = store.read()
        if stored.current:
            store.write(stored.current, stored.raw)
    return stored.current


def _first_version(
    name: str, address: Address, is_exit: bool, private_key: bytes, signing_key: bytes
) -> VettedFile:
    public_half = format_key(verifying_key(signing_key), VERIFYING)
    editor = Editor(_TEXT.format(format=FORMAT, signing_key=public_half, packet_size=PACKET_SIZE))
    keys = {"address": str(address), "public_key": format_public_key(public_key_of(private_key))}
    keys["ip"] = str(first_ip(address.ip))
    editor.add_table(("nodes", name), {**keys, "exit": True} if is_exit else keys)
    return vet(SignedFile.sign(1, editor.text, [signing_key]))
