"""Writes the systemd unit of `ofc up`."""

from collections.abc import Sequence
from importlib import resources

from ofc.apps.up.host import Host
from ofcd.runtime import unit_files

_ONLY_TUN = "DevicePolicy=closed\nDeviceAllow=/dev/net/tun rw"


def unit(host: Host, options: Sequence[str], has_device: bool) -> str:
    """A unit that runs this installation's `ofc up` as the user ofc."""
    file = host.file.absolute()
    # A later version of a signed file may rename the node.
    node = [] if host.network.signing_key else ["--node", host.node]
    words = [*unit_files.program("ofc", file), "up", str(file), *node, *options]
    template = resources.files(__package__).joinpath("ofc-up.service").read_text(encoding="utf-8")
    return template.format(
        run=unit_files.command(words),
        capabilities="CAP_NET_BIND_SERVICE" + " CAP_NET_ADMIN" * has_device,
        devices=_ONLY_TUN if has_device else "PrivateDevices=yes",
    )
