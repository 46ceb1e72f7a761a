"""Nodes behind NATs on a virtual clock, with a hub that has an address."""

import random
from collections import Counter
from ipaddress import ip_interface

from ofcproto.node.direct import Site
from ofcproto.wire.trains import ShortLived
from tests.support.channels import ChannelNet
from tests.support.virtual import with_node_keys

PORT, HEADER_BYTES = 7400, 42


class Nat:
    """It lets in only what was asked for, from the address and port that were asked."""

    def __init__(self, number, keeps_ports=True, isolates=False):
        self.public, self.keeps_ports, self.isolates = f"203.0.113.{number}", keeps_ports, isolates
        self.hosts, self.ports, self.asked = {}, {}, {}
        self._rng = random.Random(number)

    def leave(self, node, to):
        key = node if self.keeps_ports else (node, to)
        port = self.ports.setdefault(key, self._rng.randrange(20_000, 60_000))
        self.asked[port, to] = node
        return self.public, port


class NatNet(ChannelNet):
    """`places` gives each node its Nat, or None for a public address that the file lacks.

    All LANs use the same private addresses.
    """

    def __init__(self, places, seed=0, links=(), link=None, nodes=None, **top):
        self.places, self.hosts_at = {"hub": None} | places, {}
        for number, (node, nat) in enumerate(self.places.items(), start=1):
            host = f"192.168.1.{len(nat.hosts) + 2}" if nat else f"192.0.2.{number}"
            self.hosts_at[node] = host
            if nat:
                nat.hosts[host] = node
        self.bytes = Counter()
        """By the pair of nodes. The second is None for what reached nobody."""
        self.direct_loss, self.direct_s, self.direct_bps, self._free_s = 0.0, 0.015, None, {}
        self.sent_to = Counter()
        spokes = [{"between": [node, "hub"], "capacity": "2mbit"} | (link or {}) for node in places]
        tables = {node: (nodes or {}).get(node, {}) for node in self.places}
        document = {"direct": True, "nodes": tables, "links": [*spokes, *links]} | top
        self.document = with_node_keys(document, places, () if "key_file" in top else None)
        super().__init__(self.document, seed)
        self.run(1)

    def start_router(self, node, network=None, keys=()):
        super().start_router(node, network, keys)
        prefix = 24 if self.places[node] else 32
        self.routers[node].direct.survey = lambda: Site(
            [ip_interface((self.hosts_at[node], prefix))], {4: 0}, {0: PORT}
        )

    def direct(self, node="a", far="b"):
        links = self.routers[node].direct
        return links.row(links[f"{node}>{far}"], self.now)

    def ways(self, node="a"):
        return {" ".join(x.route.hops) for x in self.routers[node].circuits.values() if x.flow}

    def _behind(self, public):
        return public

    def _route(self, node, to, train):
        """The node that a packet reaches, where it seems to come from, and whether by a LAN."""
        nat, source = self.places[node], (self.hosts_at[node], PORT)
        if nat and to[0].startswith("192.168.1."):
            return None if nat.isolates or to[1] != PORT else nat.hosts.get(to[0]), source, True
        source = nat.leave(node, to) if nat else source
        for far, place in () if type(train) is ShortLived else self.places.items():
            if place is None and to == (self.hosts_at[far], PORT):
                return far, source, False
            if place and place is not nat and place.public == to[0]:
                return place.asked.get((to[1], source)), source, False
        return None, source, False

    def _fly(self, delay_s, sender, receiver, train):
        node = sender and self._names.get(sender[1])
        if node:
            self.sent_to[receiver] += train.packets
        if node and not (receiver[0] == "127.0.0.1" and receiver in self._machines):
            far, source, is_lan = self._route(node, receiver, train)
            size = len(train.data) + HEADER_BYTES * train.packets
            self.bytes[node, far] += size
            is_direct = "hub" not in (node, far)
            if far is None or (is_direct and self._rng.random() < self.direct_loss):
                return
            delay_s += 0.001 if is_lan else self.direct_s if is_direct else 0.01
            if is_direct and self.direct_bps:
                start_s = max(self.now, self._free_s.get(node, 0))
                self._free_s[node] = start_s + 8 * size / self.direct_bps
                delay_s += self._free_s[node] - self.now
            sender, receiver = (0, source), self.address(far)
        super()._fly(delay_s, sender, receiver, train)

    def carried(self, duration_s):
        """The bytes between each pair of nodes in that time."""
        before = self.bytes.copy()
        self.play(duration_s) if self.talkers else self.run(duration_s)
        return self.bytes - before
