"""Fetches the file directly while a link is down, since a newer one may have replaced that link."""

import asyncio
import itertools
import secrets
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from ofcd.membership.asking import Asker
from ofcd.membership.store import Store
from ofcd.runtime.keys import read_node_keys
from ofcd.runtime.received import removed_beside
from ofcd.runtime.threads import in_thread
from ofcproto.errors import OfcError
from ofcproto.membership.direct_client import Fetch, RemovalCheck
from ofcproto.membership.gossip import Arrival, Gossip
from ofcproto.membership.signed import SignedFile
from ofcproto.membership.vetting import VettedFile
from ofcproto.model.network import Network
from ofcproto.model.nodes import INVITATION_BYTES
from ofcproto.names import Address
from ofcproto.node.router import Router

_GAP_S = 3.0
# One request a minute is little beside a link's beats. A node with no link at all asks more often.
_MAX_GAP_S = 60.0
_MAX_ALONE_GAP_S = 10.0
_PATIENCE_S = 3.0
_NOTICE_S = 1.0
_MAX_FETCH_S = 120.0


async def catch_up(router: Router, gossip: Gossip, file: Path) -> None:
    """Ask one node at a time: first the silent neighbours, then all others that have an address."""
    with closing(Asker()) as asker:
        router.socket_lists.append(asker.addresses)
        try:
            await _keep_asking(router, gossip, file, asker)
        finally:
            router.socket_lists.remove(asker.addresses)


async def _keep_asking(router: Router, gossip: Gossip, file: Path, asker: Asker) -> None:
    gap_s, turns, is_cut_off = _GAP_S, itertools.count(), True
    while True:
        await asyncio.sleep(gap_s)
        held = gossip.file
        links = [each for each in router.neighbours.values() if held.has_member(each.link.head)]
        silent = [each.link.head for each in links if each.keepalive.is_down]
        was_cut_off, is_cut_off = is_cut_off, len(silent) == len(links)
        if was_cut_off and not is_cut_off:
            with suppress(OSError):  # the node may have been added again
                await in_thread(removed_beside(file).unlink)
        if links and not silent:
            gap_s, turns = _GAP_S, itertools.count()
            continue
        gap_s = min(2 * gap_s, _MAX_GAP_S if len(silent) < len(links) else _MAX_ALONE_GAP_S)
        # A node that could not take its new address is still at the old one.
        previous = await in_thread(Store(file).read_previous) or held
        places = list(
            dict.fromkeys(
                (name, address)
                for name in dict.fromkeys([*silent, *held.members.values()])
                for network in (held.network, previous.network)
                if name != router.node and name in network.nodes
                for address in _addresses(network, name, router.node)
            )
        )
        if places:
            name, address = places[next(turns) % len(places)]
            with suppress(OfcError, OSError):  # the link's own warnings name such causes
                fetch = partial(_fetch, asker, held, name, address, file)
                is_answered, raw = await in_thread(fetch)
                if not is_answered:
                    await in_thread(
                        partial(
                            _ask_if_removed, asker, held.network, router.node, name, address, file
                        )
                    )
                    asker.change_ports()  # a NAT may hold a wrong entry for the old ones
                elif raw:
                    gossip.arrivals.append(Arrival("", name, SignedFile.parse(raw).rank, raw))


def _addresses(network: Network, node: str, asker: str) -> list[Address]:
    """A node's own address, and those at its end of its links to the asker."""
    ends = (network.ends(link)[0] for link in network.outgoing[node] if link.head == asker)
    return [at for at in dict.fromkeys([network.nodes[node], *ends]) if at and not at.is_wildcard]


def _fetch(
    asker: Asker, held: VettedFile, name: str, address: Address, file: Path
) -> tuple[bool, bytes | None]:
    """Return whether the node answered, and its file if that is newer."""
    their_key = held.network.options(name).public_key
    assert their_key
    # The network may know this node by a key that is newer than its file.
    for private_key in read_node_keys(file).values():
        exchange = Fetch(private_key, their_key, held.signed.rank, secrets.token_bytes)
        asker.ask(exchange, address, _PATIENCE_S, _MAX_FETCH_S)
        if exchange.is_done:
            return True, exchange.content
    return False, None


def _ask_if_removed(
    asker: Asker, network: Network, node: str, name: str, address: Address, file: Path
) -> None:
    """A node that blocks must learn of its removal. If its exit can be asked, only that decides."""
    own, their_key = network.options(node), network.options(name).public_key
    may_tell = name == own.internet_via or not network.nodes.get(own.internet_via)
    if own.internet_fallback == "block" and may_tell and not removed_beside(file).exists():
        assert their_key
        for private_key in read_node_keys(file).values():
            check = RemovalCheck(private_key, their_key, secrets.token_bytes(INVITATION_BYTES))
            asker.ask(check, address, _NOTICE_S, _NOTICE_S)
            if check.is_done:
                removed_beside(file).touch()
