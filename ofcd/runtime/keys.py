"""Key files on disk. Only their owner may read them."""

import logging
import os
import secrets
import stat
import tempfile
from collections.abc import Sequence
from pathlib import Path

from ofcd.runtime.loader import read_bytes
from ofcproto import limits
from ofcproto.config.text import decode
from ofcproto.crypto.keys import (
    KEY_BYTES,
    PRIVATE,
    SHARED,
    KeyKind,
    format_keys,
    parse_keys,
    public_key_of,
)
from ofcproto.errors import InputError

log = logging.getLogger(__name__)

_MAX_BYTES = 16_384


def new_key_text() -> str:
    return format_keys([secrets.token_bytes(KEY_BYTES)])


def node_key_beside(file: Path) -> Path:
    """Where the host that runs a network file keeps its private key: ofc.node.key for ofc.toml."""
    return file.parent / f"{file.stem}.node.key"


def read_node_keys(file: Path) -> dict[bytes, bytes]:
    """The private keys beside a network file, by their public keys. Empty if there are none."""
    path = node_key_beside(file)
    keys = read_keys(path, PRIVATE) if os.path.lexists(path) else ()
    return {public_key_of(key): key for key in keys}


def read_keys(path: Path, kind: KeyKind = SHARED) -> tuple[bytes, ...]:
    raw = read_bytes(path, _MAX_BYTES)
    try:
        if len(raw) > _MAX_BYTES:
            raise InputError("this is too large to be a key file. Check the path.")
        keys = parse_keys(decode(raw, []), kind)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if path.stat().st_mode & (stat.S_IROTH | stat.S_IWOTH):
        log.warning("%s is open to every user of this host. Run: chmod 600 %s", path, path)
    return keys


def write_new(path: Path, kind: KeyKind = SHARED, key: bytes | None = None) -> None:
    """Write a file with one key, by default a random one."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(
            f"{path} exists, and is kept. To change the key, use {kind.command} --add."
        ) from None
    except OSError as error:
        raise _unwritable(path, error) from None
    try:
        _write(descriptor, format_keys([key or secrets.token_bytes(KEY_BYTES)], kind))
    except OSError as error:
        path.unlink()
        raise _unwritable(path, error) from None


def add_key(path: Path, kind: KeyKind = SHARED) -> None:
    if len(keys := read_keys(path, kind)) >= limits.KEYS:
        raise InputError(f"{path} is at its limit of {limits.KEYS} keys. Use --retire first.")
    _replace(path, [secrets.token_bytes(KEY_BYTES), *keys], kind)


def retire_keys(path: Path, kind: KeyKind = SHARED) -> None:
    _replace(path, read_keys(path, kind)[:1], kind)


def _replace(path: Path, keys: Sequence[bytes], kind: KeyKind) -> None:
    """Replace the file atomically and keep its owner, so that a daemon can always read it."""
    try:
        target = path.resolve()
        old = target.stat()
        descriptor, name = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
        try:
            _write(descriptor, format_keys(keys, kind))
            os.chown(name, old.st_uid, old.st_gid)
            Path(name).chmod(old.st_mode & 0o640)
            Path(name).replace(target)
        finally:
            Path(name).unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from None


def _write(descriptor: int, text: str) -> None:
    with os.fdopen(descriptor, "w", encoding="ascii") as file:
        file.write(text)
        file.flush()
        os.fsync(descriptor)


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot write a key there: {error.strerror}. Check the folder.")
