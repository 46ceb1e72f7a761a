"""What could go wrong if one version of a file follows another."""

from collections.abc import Collection

from ofcproto.errors import quote
from ofcproto.membership.vetting import VettedFile
from ofcproto.model.network import Link, Network

_NAMES_SHOWN = 5


def cut_off(old: VettedFile, new: VettedFile, signer: str, keys: Collection[bytes]) -> str:
    """Why the signer, whose public keys are `keys`, might be unable to push again. Else empty."""
    consequence = "so no later change could be pushed from here."
    name = next((new.members[key] for key in keys if key in new.members), None)
    if name is None:
        return f"this would cut off this host: the file no longer has its key, {consequence}"
    had = [link for link in old.network.outgoing[signer] if old.has_member(link.head)]
    has = [link for link in new.network.outgoing[name] if new.has_member(link.head)]
    if not had or len(new.members) == 1:
        return ""
    if not has:
        return f"this would cut off this host: {quote(name)} has no link left, {consequence}"
    ways = {_way(old.network, link) for link in had}
    if not any(_way(new.network, link) in ways for link in has):
        return (
            f"this could cut off this host: no link of {quote(name)} keeps its addresses, "
            "interface and neighbour's key. Check the new ones."
        )
    return ""


def _way(network: Network, link: Link) -> tuple[object, ...]:
    """All that decides whether a link can be dialled, and whom it leads to."""
    return network.ends(link), link.interface, network.options(link.head).public_key


def warnings(old: VettedFile, new: VettedFile, signer: str | None) -> list[str]:
    found = []
    if old.network.settings != new.network.settings:
        found.append(
            "[control], packet_size or sample has changed. Every daemon will restart itself, and "
            "the programs that use it must be started again."
        )
    if signer and old.has_member(signer):
        before, after = (file.network.search(signer) for file in (old, new))
        if lost := [name for name in before if name not in after and new.has_member(name)]:
            names = ", ".join(map(quote, lost[:_NAMES_SHOWN]))
            more = f" and {len(lost) - _NAMES_SHOWN} more" if lost[_NAMES_SHOWN:] else ""
            found.append(f"no path leads from here to {names}{more} any longer.")
    return found
