"""The `[ssh]` table: where `ofc replay --on lan` finds each node's host."""

import ipaddress
import re
from dataclasses import replace

from ofcproto.config.table import Table
from ofcproto.errors import InputError, quote
from ofcproto.model.login import Login
from ofcproto.model.network import Network
from ofcproto.names import printable

# ssh may hand a target to a shell, through a ProxyCommand, and takes a leading dash for an option.
_TARGET = re.compile(
    r"""(?:ssh://)?(?P<user>\w[\w.@+-]*@)?
    (?: \[(?P<bracketed>[\w:][\w.:%-]*)\] | (?P<name>\w[\w.%-]*) | (?P<ipv6>[\w:][\w.:%-]*)$ )
    (?: :(?P<port>[0-9]*) )?""",
    re.VERBOSE,
)


def read_ssh(top: Table, network: Network) -> dict[str, Login]:
    written = top.entries("ssh", 'an [ssh] table with lines like a = "user@host"')
    logins: dict[str, Login] = {}
    for key, value in written.items():
        place = f"ssh.{printable(str(key))[:80]}"
        with top.at(place):
            if (node := network.parse_node(key)) in logins:
                raise InputError(f"{quote(node)} is given twice. Remove one.")
            if not isinstance(value, dict):
                logins[node] = _parse_target(value)
                continue
        table = Table(value, place, ("target", "ofc"))
        login = table.need("target", _parse_target, '"user@host"')
        logins[node] = replace(login, program=table.get("ofc", _parse_program, ""))
    return logins


def _parse_target(value: object) -> Login:
    """Take the port out, since ssh's own URIs allow neither IPv6 addresses nor @ in a user."""
    text = value.strip() if isinstance(value, str) else ""
    refusal = InputError(
        f"{quote(value)} is not a target for ssh. "
        'Write "user@host", "user@host:2222", "user@[::1]:2222" or a name from ~/.ssh/config.'
    )
    if len(text) > 400 or not (match := _TARGET.fullmatch(text)):
        raise refusal
    host = match["bracketed"] or match["name"] or match["ipv6"]
    if ":" in host:
        try:
            ipaddress.IPv6Address(host)
        except ValueError:
            raise refusal from None
    port = int(match["port"]) if match["port"] else None
    if port is not None and not 0 < port < 65_536:
        raise InputError(f"{quote(value)} has no valid port. Use one from 1 to 65535.")
    return Login((match["user"] or "") + host, port=port)


def _parse_program(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or printable(value) != value:
        raise InputError(f'expected a path such as "/opt/ofc/bin/ofc", not {quote(value)}.')
    return value.strip()
