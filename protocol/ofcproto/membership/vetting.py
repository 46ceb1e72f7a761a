"""What a file must be before it may spread, checked both where it is signed and where it arrives.

Reading a file here imports no code and opens no other file. Nor does reading it again from disk,
since all that would do so is refused.
"""

from dataclasses import dataclass
from functools import cached_property

from ofcproto.config.reader import read_scenario
from ofcproto.config.table import Table
from ofcproto.config.text import decode, read_toml
from ofcproto.errors import InputError, quote
from ofcproto.membership.signed import SignedFile
from ofcproto.model.network import Network


@dataclass(frozen=True)
class VettedFile:
    """A signed file that is valid and safe, with the network that it describes."""

    signed: SignedFile
    network: Network

    @property
    def version(self) -> int:
        return self.signed.version

    @property
    def signing_key(self) -> bytes:
        assert self.network.signing_key
        return self.network.signing_key

    def has_member(self, name: str) -> bool:
        return name in self.network.nodes and not self.network.options(name).invitation

    @cached_property
    def members(self) -> dict[bytes, str]:
        """The name of each node that has joined, by its public key."""
        options = self.network.node_options.items()
        return {o.public_key: name for name, o in options if o.public_key and not o.invitation}

    @cached_property
    def invited(self) -> dict[bytes, str]:
        """The name of each node that has not, by the id of its invitation."""
        options = self.network.node_options.items()
        return {each.invitation: name for name, each in options if each.invitation}


def read_safely(raw: bytes) -> Network:
    """Read a network file that is to spread."""
    document = read_toml(raw, [])
    top = Table(document, "", None)
    control = top.table("control", None)
    if ":" in (algorithm := control.get("algorithm", str, "")):
        raise control.error(
            "algorithm",
            f"a signed file cannot make daemons import {quote(algorithm)}. Use a built-in law.",
        )
    if "key_file" in top:
        raise top.error(
            "key_file", "a signed file cannot name another file. Give each node a public_key."
        )
    network = read_scenario(document, opener=_refuse_to_open).network
    for name in network.nodes:
        if not network.options(name).public_key:
            raise InputError(
                f"nodes.{name}: in a signed file every node needs a public_key. "
                "Remove it, and add it with ofcd invite."
            )
    return network


def _refuse_to_open(name: str) -> bytes:
    raise InputError(f"a signed file cannot name another file, such as {quote(name)}. Remove it.")


def vet(signed: SignedFile) -> VettedFile:
    """Check a file on its own. That does not show that its signing key is the right one."""
    if decode(signed.raw, []).encode() != signed.raw:
        raise InputError("its text is not in normal form.")
    network = read_safely(signed.raw)
    if not (network.signing_key and signed.is_signed_by(network.signing_key)):
        raise InputError("it is not signed with the key that it names as signing_key.")
    return VettedFile(signed, network)


def vet_successor(raw: bytes, current: VettedFile) -> VettedFile:
    """Check a file that came from the network. Its TOML is read only if the signature holds."""
    signed = SignedFile.parse(raw)
    if not signed.is_signed_by(current.signing_key):
        raise InputError("it is not signed with this network's signing key.")
    if signed.rank <= current.signed.rank:
        raise InputError(f"it is no newer than version {current.version}.")
    return vet(signed)
