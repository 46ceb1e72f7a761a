"""The hash that a file is known by: BLAKE3, since SHA-256 would cost more than the network."""

import os

from blake3 import blake3

CHUNK_BYTES = 1024 * 1024

Hash = blake3
Signature = tuple[int, ...]


def hash_start(file: int, size: int) -> Hash:
    """Hash a file's first bytes, or as many as it has."""
    digest, done = Hash(), 0
    while done < size and (data := os.pread(file, min(size - done, CHUNK_BYTES), done)):
        digest.update(data)
        done += len(data)
    return digest


def signature(file: int) -> Signature:
    """It changes whenever the file does."""
    status = os.fstat(file)
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
