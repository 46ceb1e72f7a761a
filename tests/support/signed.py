"""Signed networks: their files, and their daemons on a virtual clock."""

import tomli_w

from ofcproto.config.text import read_toml
from ofcproto.crypto.keys import VERIFYING, format_key
from ofcproto.errors import InputError
from ofcproto.membership.member import Member
from ofcproto.membership.signed import SignedFile, verifying_key
from ofcproto.membership.tokens import Issuer
from ofcproto.membership.vetting import vet, vet_successor
from tests.support.virtual import Net, private_key_of, with_node_keys

SECRET = bytes(range(1, 33))


def network(links, secret=SECRET, **top):
    """The document of a network whose links are pairs of names."""
    nodes = dict.fromkeys(name for link in links for name in link)
    document = {
        "signing_key": format_key(verifying_key(secret), VERIFYING),
        "nodes": {name: f"192.0.2.{number}" for number, name in enumerate(nodes, start=1)},
        "links": [{"between": list(link), "capacity": "10M"} for link in links],
    }
    return with_node_keys(document) | top


def sign(document, version, secrets=(SECRET,), comment=""):
    return SignedFile.sign(version, f"# {comment}\n{tomli_w.dumps(document)}", secrets)


class SignedNet(Net):
    """Stands in for each daemon's disk and membership. `stored` outlasts restarts."""

    def __init__(self, document, seed=0):
        self.stored = dict.fromkeys(document["nodes"], vet(sign(document, 1)))
        self.unix_s = 0
        super().__init__(document, seed)

    def start_router(self, node, network=None, keys=()):
        super().start_router(node, self.stored[node].network)
        router = self.routers[node]
        router.membership = Member(
            router, self.stored[node], private_key_of(node), Issuer(SECRET), lambda: self.unix_s,
            self.now,
        )  # fmt: skip

    def publish(self, node, file):
        """Have a node offer a file, which need not be a good one."""
        self.stored[node] = file
        self.routers[node].membership.configure(file, private_key_of(node), Issuer(SECRET))
        self.routers[node].membership.gossip.set_in_force(file.signed.id)

    def apply(self, node):
        self.reload(node, read_toml(self.stored[node].signed.raw, []))

    def versions(self):
        return {node: file.version for node, file in self.stored.items()}

    def _step(self, address, *arguments):
        super()._step(address, *arguments)
        if not (member := getattr(self._machines.get(address), "membership", None)):
            return
        while member.gossip.arrivals:
            arrival, refusal = member.gossip.arrivals.pop(0), ""
            try:
                self.publish(self._machines[address].node, vet_successor(arrival.raw, member.file))
            except InputError as error:
                refusal = str(error)
            member.gossip.settle(arrival, refusal, self.now)
