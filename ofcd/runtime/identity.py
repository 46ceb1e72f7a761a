"""Works out which node of a network file this host is."""

from pathlib import Path

from ofcd.runtime.keys import node_key_beside, read_node_keys
from ofcproto.crypto.keys import format_public_key
from ofcproto.errors import InputError
from ofcproto.model.network import Network


class NotANodeError(InputError):
    """The file does not have this host."""


def identify(network: Network, file: Path, node: str | None) -> str:
    """The node that was named, or else the one whose private key is beside the file."""
    if node is not None:
        try:
            return network.node(node)
        except InputError as error:
            raise NotANodeError(str(error)) from None
    held = read_node_keys(file)
    found = [name for name in network.nodes if network.options(name).public_key in held]
    if len(found) == 1:
        return found[0]
    path = node_key_beside(file)
    if held and not found:
        raise NotANodeError(
            f"no node has the public key of {path}, which is "
            f"{format_public_key(next(iter(held)))}. Add it to the file, or give --node NAME."
        )
    cause = f"{path} has the keys of several" if found else f"there is no {path} to tell"
    raise InputError(f"which node is this? Give --node NAME, since {cause}.")
