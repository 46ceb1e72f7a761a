"""Opens a Linux TUN device that passes large TCP packets whole, each behind a virtio header."""

import errno
import fcntl
import os
import pwd
import socket
import struct
import sys

from ofcproto.errors import RunError

_CLONE_PATH = "/dev/net/tun"
_TUNSETIFF, _TUNSETOFFLOAD, _TUNSETVNETHDRSZ = 0x4004_54CA, 0x4004_54D0, 0x4004_54D8
_TUNGETIFF = 0x8004_54D2
_IFF_TUN, _IFF_NO_PI, _IFF_VNET_HDR = 0x0001, 0x1000, 0x4000
_TUN_F_CSUM, _TUN_F_TSO4, _TUN_F_TSO6 = 0x01, 0x02, 0x04


def open_device(name: str, header_bytes: int) -> int:
    """Make the device, or take it if it exists. One that is made here goes when it is closed.

    With no `header_bytes`, its packets are bare and of the MTU at most.
    """
    if sys.platform != "linux":
        raise RunError("it needs Linux. Use services here, and give ofc up --no-device.")
    try:
        descriptor = os.open(_CLONE_PATH, os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        raise RunError(f"cannot open {_CLONE_PATH}: {error.strerror}. {_mend(error)}") from None
    try:
        flags = _IFF_TUN | _IFF_NO_PI | (_IFF_VNET_HDR if header_bytes else 0)
        fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), flags))
        if header_bytes:  # a device that was made earlier keeps what its last user set
            fcntl.ioctl(descriptor, _TUNSETVNETHDRSZ, struct.pack("i", header_bytes))
            fcntl.ioctl(descriptor, _TUNSETOFFLOAD, _TUN_F_CSUM | _TUN_F_TSO4 | _TUN_F_TSO6)
    except OSError as error:
        os.close(descriptor)
        if error.errno in (errno.EBUSY, errno.EINVAL):
            raise RunError(
                f"{name} is in use. Is another ofc up running? If not, choose another --device."
            ) from None
        raise
    return descriptor


def is_named(descriptor: int, name: str) -> bool:
    """Whether the device still exists, and has this name in this network namespace."""
    try:
        socket.if_nametoindex(name)
        found = fcntl.ioctl(descriptor, _TUNGETIFF, bytes(40))
    except OSError:
        return False
    return found.partition(b"\0")[0] == name.encode()


def _mend(error: OSError) -> str:
    if error.errno == errno.EACCES:
        return f"Run: sudo chmod 666 {_CLONE_PATH}"
    return (
        "Run: sudo modprobe tun. Start a container with: "
        f"--device {_CLONE_PATH} --cap-add NET_ADMIN"
    )


def making_command(name: str) -> str:
    """How root makes a device that this user may take."""
    try:
        user = pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        user = str(os.geteuid())
    return f"ip tuntap add {name} mode tun user {user}"
