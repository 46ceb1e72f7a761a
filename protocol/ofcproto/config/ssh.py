"""The `[ssh]` table: where `ofc replay --on lan` finds each node's host."""

import re

from ofcproto.config.table import Table
from ofcproto.errors import InputError, quote
from ofcproto.model.login import Login
from ofcproto.model.network import Network
from ofcproto.names import parse_place_name, printable

# ssh may hand a target to a shell, through a ProxyCommand, and takes a leading dash for an option.
_TARGET = re.compile(r"(?:ssh://)?(?:\w[\w.@+-]*@)?[\w\[:][\w.:%\[\]-]*")


def read_ssh(top: Table, network: Network) -> dict[str, Login]:
    written = top.get("ssh", lambda value: value, {})
    if not isinstance(written, dict):
        raise top.error("ssh", 'expected an [ssh] table with lines like a = "user@host".')
    logins: dict[str, Login] = {}
    for key, value in written.items():
        place = f"ssh.{printable(str(key))[:80]}"
        with top.at(place):
            if (node := network.node(parse_place_name(key))) in logins:
                raise InputError(f"{quote(node)} is given twice. Remove one.")
            if not isinstance(value, dict):
                logins[node] = Login(_parse_target(value))
                continue
        table = Table(value, place, ("target", "ofc"))
        target = table.need("target", _parse_target, '"user@host"')
        logins[node] = Login(target, table.get("ofc", _parse_program, ""))
    return logins


def _parse_target(value: object) -> str:
    target = value.strip() if isinstance(value, str) else ""
    advice = 'Write "user@host", "ssh://user@host:2222" or a name from ~/.ssh/config.'
    if len(target) > 400 or not _TARGET.fullmatch(target):
        raise InputError(f"{quote(value)} is not a target for ssh. {advice}")
    # ssh itself takes a port, or brackets, only in a URI.
    if not target.startswith("ssh://") and (target.count(":") == 1 or "[" in target):
        return f"ssh://{target}"
    return target


def _parse_program(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or printable(value) != value:
        raise InputError(f'expected a path such as "/opt/ofc/bin/ofc", not {quote(value)}.')
    return value.strip()
