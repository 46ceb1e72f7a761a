"""docs/deployment.md, word for word, on three hosts that are fresh namespaces.

Each has its own network, processes, host name, /etc, /run and sshd. OFC is installed already, and
tests/support/systemctl.py stands in for systemd.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import children_of, need, strict_json, wait_for

ROOT = Path(__file__).parents[2]
HOSTS = ("office", "gateway", "branch")
PATH = f"/run/bin:{os.environ['PATH']}:/usr/sbin:/sbin"
TOOLS = ("unshare", "nsenter", "setpriv", "ip", "useradd", "sshd", "scp", "curl")

SET_UP_HOST = """
mount -t tmpfs tmpfs /run
mkdir /run/{{bin,sshd,upper,work}}
mount -t overlay overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work /etc
rm -rf /etc/ofc /etc/systemd/system/ofcd.service
sed -i /^ofc:/d /etc/{{passwd,shadow,group,gshadow}}
mkdir -p /etc/systemd/system
hostname {host}
ip link set lo up
ln -s {bin}/ofc {bin}/ofcd /run/bin/
printf '#!/bin/sh\\nexec {python} -I {root}/tests/support/systemctl.py "$@"\\n' > /run/bin/systemctl
chmod +x /run/bin/systemctl
printf 'IdentityFile {key}\\nUserKnownHostsFile /run/known\\nStrictHostKeyChecking no\\n' \\
    > /etc/ssh/ssh_config
$(which sshd) -f /dev/null -h {key} -o AuthorizedKeysFile={key}.pub -o StrictModes=no \\
    -o 'Subsystem sftp internal-sftp'
"""


@pytest.fixture
def on(tmp_path):
    """Returns a function that runs a script on a host, and returns its output."""
    need(all(shutil.which(tool, path=PATH) for tool in TOOLS), f"it needs all of {TOOLS}")
    unshare = ["unshare", "--net", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc"]
    allowed = os.geteuid() == 0 and subprocess.run([*unshare, "true"], check=False).returncode == 0
    need(allowed, "it needs root, and namespaces")
    # All on a host ends with its first process, which ends when this one does.
    holders = [
        subprocess.Popen(
            [*unshare, "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        for _ in HOSTS
    ]
    pids = {}

    def run(host, script, spaces=("--mount", "--uts", "--pid")):
        done = subprocess.run(
            ["nsenter", f"--target={pids[host]}", "--net", *spaces, "bash", "-ec", script],
            env={"PATH": PATH, "LANG": "C.UTF-8"}, stdin=subprocess.DEVNULL,
            capture_output=True, text=True, timeout=90, check=False,
        )  # fmt: skip
        assert done.returncode == 0, f"on {host}:\n{script}\n{done.stderr}"
        return done.stdout

    try:
        key = tmp_path / "id"
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        for host, holder in zip(HOSTS, holders, strict=True):
            holder.stdin.write(b"ready\n")
            assert holder.stdout.readline() == b"ready\n"
            (pids[host],) = children_of(holder.pid)
            python = Path(sys.executable)
            run(
                host,
                SET_UP_HOST.format(host=host, bin=python.parent, python=python, root=ROOT, key=key),
            )
        run("office", "ip link add eth0 type bridge")
        for host in HOSTS[1:]:
            peer = f"peer name eth0 netns {pids[host]}"
            run("office", f"ip link add {host} up master eth0 type veth {peer}", spaces=())
        for number, host in enumerate(HOSTS, start=1):
            run(host, f"ip address add 192.0.2.{number}/24 dev eth0; ip link set eth0 up")
        yield run
    finally:
        for holder in holders:
            holder.communicate()


@pytest.mark.slow
def test_the_deployment_page(on):
    page, printed = (ROOT / "docs" / "deployment.md").read_text(), ""
    blocks = re.findall(r"```sh\n# on (.*?)\n(.*?)```", page, re.S)
    assert len(blocks) == page.count("```sh")
    for where, script in blocks:
        for host in HOSTS if where == "each host" else [where]:
            printed += on(host, script)
    assert "office > gateway > branch" in printed
    assert re.search(r"lost 0 of [1-9]", printed)
    assert 'ofc_link_sealed{link="office>gateway"} 1.0' in printed
    assert all(f"\n{name}" in printed for name in re.findall(r"\bofc_\w+", page))
    first, *_, last = re.findall(r"(?:key|Key:) (\w{8})\b", printed)
    assert first != last

    def links(host):
        rows = strict_json(on(host, "ofcd status --json"))["links"]
        return {(row["state"], row["key"], round(row["capacity_bps"])) for row in rows}

    for host in HOSTS:
        wait_for(lambda host=host: links(host) == {("up", last, round(50e6 * 500 / 570))})
        assert on(host, "stat -c '%U %a' /etc/ofc/ofc.key") == "ofc 600\n"
        assert "key" not in "".join(re.findall("warning.*", on(host, "cat /run/ofcd.log")))

    refused = (
        "sed -i '1i packet_size = 1000' /etc/ofc/ofc.toml; systemctl reload ofcd 2>&1 || echo $?"
    )
    assert re.fullmatch(r"ofcd: not reloaded.*Restart the daemon.*\n1\n", on("office", refused))
    stranger = "setpriv --reuid=1 --inh-caps=+dac_read_search --ambient-caps=+dac_read_search"
    asked = on("branch", f"{stranger} ofcd reload $(cat /run/ofcd.pid) 2>&1 || echo $?")
    assert asked == "ofcd: only root and the daemon's user may reload it.\n1\n"
