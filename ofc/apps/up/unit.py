"""Writes the systemd unit of `ofc up`."""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from ofc.apps.up.host import Host
from ofcd.runtime import unit_files

_ONLY_TUN = "DevicePolicy=closed\nDeviceAllow=/dev/net/tun rw"
_BEFORE_NETWORK = """\
# A block on the internet must be there before any line is. By default a unit follows
# sysinit.target, which would be a circle where cloud-init has the network come up before that.
DefaultDependencies=no
After=local-fs.target systemd-sysctl.service systemd-tmpfiles-setup-dev.service nftables.service
Wants=network-pre.target
Before=network-pre.target shutdown.target
Conflicts=shutdown.target"""
_FORWARDING = "# It turns forwarding on.\nReadWritePaths=/proc/sys/net\n"
_NAMES = """\
# It keeps the nodes' names in /etc/hosts, which is lent to its user while it runs.
ExecStartPre=-+/bin/chown ofc /etc/hosts
ExecStopPost=-+/bin/chown root /etc/hosts
# To open that file alone would hold only until an editor replaces it.
ProtectSystem=yes
"""
_NO_NAMES = "ProtectSystem=full\n"


def unit(host: Host, options: Sequence[str], has_device: bool) -> str:
    """A unit that runs this installation's `ofc up` as the user ofc."""
    file = host.file.absolute()
    # A later version of a signed file may rename the node.
    node = [] if host.network.signing_key else ["--node", host.node]
    words = [*unit_files.program("ofc", file), "up", str(file), *node, *options]
    template = resources.files(__package__).joinpath("ofc-up.service").read_text(encoding="utf-8")
    # A later version of the file may ask for a block, and the unit is not written again then.
    may_block = has_device and host.network.options(host.node).internet_via
    writing = _FORWARDING * has_device + (
        _NAMES if has_device and host.network.domain else _NO_NAMES
    )
    if Path("/etc") in file.parent.parents:
        writing += f"ReadOnlyPaths={unit_files.quote_word(str(file.parent))}\n"
    return template.format(
        order=_BEFORE_NETWORK if may_block else "After=network.target ofcd.service",
        writing=writing,
        run=unit_files.command(words),
        capabilities="CAP_NET_BIND_SERVICE" + " CAP_NET_ADMIN" * has_device,
        devices=_ONLY_TUN if has_device else "PrivateDevices=yes",
    )
