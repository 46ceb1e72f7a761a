"""Reads and hashes what a regular file holds, without reading its holes from the disk.

The hash is BLAKE3, because SHA-256 would take more processor time than the network does.
"""

import errno
import os
import sys
from collections.abc import Iterator
from typing import NamedTuple

from blake3 import blake3

CHUNK_BYTES = 1024 * 1024
_ZEROS = memoryview(bytes(CHUNK_BYTES))
_SMALLEST_HOLE_BYTES = 4096
_SMALLEST_READ_BYTES = 64 * 1024

Hash = blake3
Block = bytes | memoryview | int
"""Some of a file's data, or the length of a hole. Neither is longer than CHUNK_BYTES."""


class Signature(NamedTuple):
    """A value that changes whenever a file's content or attributes do."""

    inode: int
    size: int
    modified_ns: int
    changed_ns: int


def read_blocks(file: int, start: int = 0, end: int = sys.maxsize) -> Iterator[Block]:
    """Yield a file's content from `start` to `end`, or to where reading ends.

    The size that `stat` gives does not end the reading: in /proc and /sys it is false.
    """
    status, offset = os.fstat(file), start
    # Allocating a whole chunk would take ten times as long as reading a small file.
    read_bytes = min(max(status.st_size, _SMALLEST_READ_BYTES), CHUNK_BYTES)
    while offset < end:
        data_start, data_end = _find_data(file, offset, status)
        while offset < min(data_start, end):
            yield (length := min(min(data_start, end) - offset, CHUNK_BYTES))
            offset += length
        while offset < min(data_end, end):
            if not (data := os.pread(file, min(min(data_end, end) - offset, read_bytes), offset)):
                return
            yield data
            offset += len(data)


def _find_data(file: int, offset: int, status: os.stat_result) -> tuple[int, int]:
    """The start and end of the first stretch of data from `offset` on."""
    if offset < status.st_size and status.st_size > _SMALLEST_HOLE_BYTES:
        try:
            start = os.lseek(file, offset, os.SEEK_DATA)
            if offset <= start < (end := os.lseek(file, start, os.SEEK_HOLE)):
                return start, end
        except OSError as error:
            if error.errno == errno.ENXIO:  # the file ends with a hole
                return status.st_size, sys.maxsize
    return offset, sys.maxsize


def as_bytes(block: Block) -> bytes | memoryview:
    """The data of a block, which for a hole is zeros."""
    return _ZEROS[:block] if isinstance(block, int) else block


def hash_file(file: int, end: int = sys.maxsize) -> Hash:
    """Hash a file up to `end`, or all of it."""
    digest = Hash()
    for block in read_blocks(file, 0, end):
        digest.update(as_bytes(block))
    return digest


def signature(file: int) -> Signature:
    status = os.fstat(file)
    return Signature(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
