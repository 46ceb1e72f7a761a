"""Runs `ofcd` with no privileges, and for no longer than its parent lives.

The arguments are the parent's id, the user and the group to become, the capabilities to keep as a
bit mask, and then `run FILE` with its options.
"""

import ctypes
import os
import runpy
import signal
import struct
import sys

_PR_SET_PDEATHSIG, _PR_SET_KEEPCAPS, _PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 1, 8, 24, 38
_CAPABILITY_VERSION_3 = 0x2008_0522
_CAP_DAC_READ_SEARCH = 1 << 2
_UNREADABLE = (
    "user {} cannot reach {}, so the daemon keeps the right to read every file. "
    "To avoid that, move it to where that user can."
)


def drop_privileges(parent: int, uid: int, gid: int, kept: int, file: str) -> None:
    libc = ctypes.CDLL(None, use_errno=True)

    def prctl(option: int, value: int) -> None:
        libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))

    def set_capabilities(effective: int, permitted: int) -> bool:
        header = ctypes.create_string_buffer(struct.pack("@Ii", _CAPABILITY_VERSION_3, 0))
        return not libc.capset(header, struct.pack("@6I", effective, permitted, 0, 0, 0, 0))

    prctl(_PR_SET_NO_NEW_PRIVS, 1)
    for capability in range(64):
        prctl(_PR_CAPBSET_DROP, capability)  # this takes a privilege, and only adds to the above
    if uid != os.geteuid():
        prctl(_PR_SET_KEEPCAPS, 1)
        os.setgroups([])
        os.setgid(gid)
        os.setuid(uid)
    if set_capabilities(0, kept | _CAP_DAC_READ_SEARCH):
        for path in (os.__file__, __file__, file):
            if not os.access(path, os.R_OK, effective_ids=True):
                print(f"ofcd: warning: {_UNREADABLE.format(uid, path)}", file=sys.stderr)
                kept |= _CAP_DAC_READ_SEARCH
                break
    if not (set_capabilities(kept, kept) or set_capabilities(0, 0)):
        sys.exit(f"ofcd: cannot drop its privileges: {os.strerror(ctypes.get_errno())}.")
    prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)  # last, since a change of user clears it
    if os.getppid() != parent:
        sys.exit(1)


if __name__ == "__main__":
    parent, uid, gid, kept = map(int, sys.argv[1:5])
    drop_privileges(parent, uid, gid, kept, file=sys.argv[6])
    del sys.argv[1:5]
    runpy.run_module("ofcd", run_name="__main__", alter_sys=True)
