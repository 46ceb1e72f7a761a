"""Requests from outside any link: who is answered, with what, and at what cost."""

import hashlib
import hmac
import os
import random
from contextlib import suppress
from functools import cache

import pytest
import tomli_w
from noise.connection import NoiseConnection

from ofcproto.crypto.keys import public_key_of
from ofcproto.errors import PacketError
from ofcproto.membership.direct import KeyQuery, Verdict, removal_notice
from ofcproto.membership.direct_client import Fetch, Join, RemovalCheck
from ofcproto.membership.direct_server import Claim, DirectServer
from ofcproto.membership.history import History, Retirement, key_id
from ofcproto.membership.signed import SignedFile
from ofcproto.membership.tokens import Issuer, Terms, Token
from ofcproto.membership.vetting import vet
from ofcproto.names import Address
from tests.support.mutations import mutations
from tests.support.signed import SECRET, network, sign
from tests.support.virtual import private_key_of

HUB, MEMBER, NEWCOMER = map(private_key_of, "abn")
ISSUER = Issuer(SECRET)
EXPIRY_S = 1000


def invite(nonce=b"12345678", version=2, issuer=ISSUER):
    invitation = issuer.issue(Terms(nonce, version, EXPIRY_S))
    return Token(invitation, issuer.secret(invitation), public_key_of(HUB), Address("a", 1))


TOKEN = invite()
DOCUMENT = network(["ab"])
DOCUMENT["nodes"]["n"] = {"invitation": TOKEN.invitation.hex()}
FILE = vet(sign(DOCUMENT, 2, comment="x" * 5000))


def hub(unix_s=0):
    server = DirectServer(lambda: unix_s, 0.0)
    server.configure(FILE, HUB, ISSUER)
    return server


def join(token=TOKEN, private_key=NEWCOMER):
    return Join(token, public_key_of(private_key), os.urandom)


def fetch(private_key=MEMBER, held=(0, b"")):
    return Fetch(private_key, public_key_of(HUB), held, os.urandom)


def request_of(exchange):
    exchange.poll(0.0)
    return exchange.outbox.pop()


def exchange_once(exchange, server, now=0.0, is_lost=lambda: False):
    exchange.poll(now)
    while exchange.outbox:
        request = exchange.outbox.pop()
        reply = server.answer(request, now)
        assert len(reply) < len(request)
        if not is_lost():
            exchange.receive(reply, now)
    return exchange


@pytest.mark.parametrize(
    ("exchange", "unix_s", "verdict", "claims"),
    [
        (join(), EXPIRY_S - 1, Verdict.PENDING, 1),
        (join(), EXPIRY_S, Verdict.EXPIRED, 0),
        (join(invite(b"replaced")), 0, Verdict.USED, 0),
        (join(invite(b"too soon", version=3)), 0, Verdict.PENDING, 0),
        (join(invite(b"repeated"), MEMBER), 0, Verdict.JOINED, 0),
    ],
)
def test_verdicts(exchange, unix_s, verdict, claims):
    server = hub(unix_s)
    assert (exchange_once(exchange, server).verdict, len(server.claims)) == (verdict, claims)


def test_the_first_to_claim_a_token_gets_it_and_is_told_of_a_failure():
    server, claim = hub(), Claim(TOKEN.invitation, public_key_of(NEWCOMER))
    first, second = (exchange_once(join(TOKEN, key), server) for key in (NEWCOMER, bytes(32)))
    assert list(server.claims.values()) == [claim]
    server.settle(claim, "the disk is full")
    assert exchange_once(first, server).reason == "the disk is full"
    assert exchange_once(second, server).verdict is Verdict.PENDING


def test_a_member_fetches_through_loss_while_the_file_changes():
    server, exchange, rng = hub(), fetch(), random.Random(0)
    newer = vet(sign(DOCUMENT, 3, comment="y" * 9000))
    exchange_once(exchange_once(exchange, server), server)
    server.configure(newer, HUB, None)
    for second in range(1, 60):
        exchange_once(exchange, server, second, lambda: rng.random() < 0.3)
    assert exchange.content == newer.signed.raw


def test_a_member_that_is_up_to_date_asks_once():
    exchange = exchange_once(fetch(held=FILE.signed.rank), hub())
    assert (exchange.is_done, exchange.content) == (True, None)


@pytest.mark.parametrize(
    "exchange",
    [
        fetch(NEWCOMER),
        Fetch(MEMBER, public_key_of(NEWCOMER), (0, b""), os.urandom),
        join(invite(issuer=Issuer(bytes(32)))),
        join(TOKEN._replace(secret=bytes(16))),
    ],
    ids=["no member", "another daemon", "another network", "the file's invitation alone"],
)
def test_a_stranger_gets_no_answer(exchange):
    with pytest.raises(PacketError):
        hub().answer(request_of(exchange), 0.0)


def test_replaying_a_request_costs_bounded_work():
    server, request, answered = hub(), request_of(fetch()), 0
    for number in range(10_000):
        try:
            answered += bool(server.answer(request, number / 10_000))
        except PacketError:
            continue
    assert answered == pytest.approx(300, abs=1)


@pytest.mark.parametrize(
    "junk",
    [
        lambda: request_of(join(TOKEN._replace(secret=bytes(16)))),
        lambda: request_of(fetch())[:-1] + b"?",
        lambda: request_of(join(invite(b"replaced"))),
        cache(lambda: request_of(fetch())),
    ],
    ids=["an invitation from the file", "a member's id", "a used token", "a recording"],
)
def test_what_a_former_member_has_spends_nobody_elses_budget(junk):
    server = hub()
    for _ in range(120):
        with suppress(PacketError):
            server.answer(junk(), 0.0)
    assert exchange_once(join(), server).verdict is Verdict.PENDING
    assert exchange_once(fetch(), server).heard_s == 0.0


def test_a_token_that_expires_while_it_is_being_granted_is_not_refused():
    clock = [EXPIRY_S - 1]
    server = DirectServer(lambda: clock[0], 0.0)
    server.configure(FILE, HUB, ISSUER)
    exchange = exchange_once(join(), server)
    clock[0] += 1
    assert exchange_once(exchange, server).verdict is Verdict.PENDING


@pytest.mark.parametrize(
    ("held_keys", "follows_key", "gets_in"),
    [([HUB], False, True), ([], True, True), ([], False, False)],
)
def test_a_daemon_that_has_changed_its_key_is_still_asked(held_keys, follows_key, gets_in):
    server, exchange = hub(), Fetch(MEMBER, public_key_of(HUB), (0, b""), os.urandom, follows_key)
    server.configure(FILE, private_key_of("new"), None, held_keys)
    for second in range(10):
        exchange.poll(second)
        while exchange.outbox:
            with suppress(PacketError):
                exchange.receive(server.answer(exchange.outbox.pop(0), second), second)
    assert exchange.content == (FILE.signed.raw if gets_in else None)


def test_only_a_members_query_is_told_the_key():
    server, query = hub(), KeyQuery(public_key_of(MEMBER), os.urandom(32))
    reply = server.answer(query.packet, 0.0)
    assert (query.open_reply(reply), public_key_of(HUB) in reply) == (public_key_of(HUB), False)
    strangers = KeyQuery(public_key_of(NEWCOMER), os.urandom(32)).packet
    for packet in [strangers, *mutations(query.packet, 200)]:
        with pytest.raises(PacketError):
            server.answer(packet, 0.0)


@pytest.mark.parametrize("make", [join, fetch])
def test_fuzzed_requests_and_replies_are_dropped(make):
    server, exchange = hub(), make()
    request = request_of(exchange)
    for second, packet in enumerate(mutations(request, 1000)):
        with pytest.raises(PacketError):
            server.answer(packet, second)
    assert not server.claims
    reply = server.answer(request, 1000)
    for packet in mutations(reply, 1000):
        with pytest.raises(PacketError):
            exchange.receive(packet, 0.0)
    exchange.receive(reply, 1.0)
    assert exchange.heard_s == 1.0


def test_a_join_written_from_the_specification_with_another_noise_library():
    def mac(key, data):
        return hmac.digest(key, data, hashlib.sha256)

    key = mac(SECRET, b"OFC invitations")
    terms = b"12345678" + (2).to_bytes(4) + EXPIRY_S.to_bytes(4)
    invitation = terms + mac(key, b"id" + terms)[:8]
    header = b"\x1f\x04" + invitation
    noise = NoiseConnection.from_name(b"Noise_NNpsk0_25519_AESGCM_SHA256")
    noise.set_as_initiator()
    noise.set_prologue(header)
    noise.set_psks(mac(mac(key, b"secret" + invitation)[:16], b"OFC join"))
    noise.start_handshake()
    request = header + noise.write_message(public_key_of(NEWCOMER).ljust(1126, b"\0"))
    reply = hub().answer(bytes(request), 0.0)
    assert reply[:10] == b"\x1f\x06" + request[26:34]
    assert noise.read_message(reply[10:]) == b"\0"


@pytest.mark.parametrize(
    ("asker", "successor"), [(NEWCOMER, ""), (NEWCOMER, "0" * 12), (MEMBER, "")]
)
def test_only_a_node_that_is_gone_is_told_that_it_was_removed(asker, successor):
    history = History(retired=(Retirement(2, key_id(public_key_of(asker)), successor),))
    text = history.added_to(tomli_w.dumps(DOCUMENT))
    server, salt = hub(), os.urandom(24)
    server.configure(vet(SignedFile.sign(3, text, [SECRET])), HUB, ISSUER)
    check = RemovalCheck(asker, public_key_of(HUB), salt)
    with pytest.raises(PacketError):
        check.receive(removal_notice(salt, private_key_of("x"), public_key_of(asker)), 0.0)
    with suppress(PacketError):
        exchange_once(check, server)
    assert check.is_done == (asker == NEWCOMER and not successor)
