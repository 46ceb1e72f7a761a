"""docs/guide/deployment.md and the README's first commands, word for word, on hosts.

Each is a fresh namespace, with its own network, processes, host name, /etc and /run. OFC is
installed already, and tests/support/systemctl.py stands in for systemd.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.nat import ROUTER, Internet
from tests.support.processes import children_of, need, strict_json, wait_for

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/guide/deployment.md").read_text()
README = (ROOT / "README.md").read_text()
# OFC_INSTALLED may name a folder that scripts/install has filled, to test that instead.
BIN = Path(os.environ.get("OFC_INSTALLED", Path(sys.executable).parents[1])) / "bin"
UNSHARE = ("unshare", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc")
HOSTS = ("office", "gateway", "branch")
PATH = f"/run/bin:{os.environ['PATH']}:/usr/sbin:/sbin"
TOOLS = ("unshare", "nsenter", "setpriv", "ip", "useradd", "sshd", "scp", "curl")

IN_A_TERMINAL = """--start-daemon > /run/up.log 2>&1 &
echo $! > /run/up.pid
until grep -q "carries the packets" /run/up.log; do kill -0 $!; sleep 0.1; done
"""
SET_UP_HOST = """
mount -t tmpfs tmpfs /run
mkdir /run/{{bin,home,sshd,upper,work}}
mount -t overlay overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work /etc
mount -t tmpfs tmpfs /var/lib
mknod -m 666 /run/tun c 10 200; mount --bind /run/tun /dev/net/tun
rm -rf /etc/ofc /etc/systemd/system/ofc*.service
sed -i /^ofc:/d /etc/{{passwd,shadow,group,gshadow}}
sed -i '/# ofc up, /d' /etc/hosts
mkdir -p /etc/systemd/system
hostname {host}
ip link set lo up
ln -s {bin}/ofc {bin}/ofcd /run/bin/
printf '#!/bin/sh\\nexec {python} -I {root}/tests/support/systemctl.py "$@"\\n' > /run/bin/systemctl
chmod +x /run/bin/systemctl
"""
START_SSHD = """
printf 'IdentityFile {key}\\nUserKnownHostsFile /run/known\\nStrictHostKeyChecking no\\n' \\
    > /etc/ssh/ssh_config
$(which sshd) -f /dev/null -h {key} -o AuthorizedKeysFile={key}.pub -o StrictModes=no \\
    -o 'Subsystem sftp internal-sftp'
"""


class Hosts:
    """Call it with a host and a script, which it runs there, and get the script's output."""

    def __init__(self, folder):
        need(all(shutil.which(tool, path=PATH) for tool in TOOLS), f"it needs all of {TOOLS}")
        allowed = os.geteuid() == 0 and not subprocess.run([*UNSHARE, "--net", "true"]).returncode
        need(allowed, "it needs root, and namespaces")
        self._printed = ""
        self.pids, self.holders, self._key = {}, [], folder / "id"
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self._key], check=True)

    def add(self, host, network):
        """`network` is a command that enters the host's network namespace."""
        # All on a host ends with its first process, which ends when this one does.
        command, pipe = [*network, *UNSHARE, "cat"], subprocess.PIPE
        self.holders.append(holder := subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0))
        holder.stdin.write(b"ready\n")
        assert holder.stdout.readline() == b"ready\n"
        (self.pids[host],) = children_of(holder.pid)
        self(host, SET_UP_HOST.format(host=host, bin=BIN, python=sys.executable, root=ROOT))

    def start_sshd(self, host):
        self(host, START_SSHD.format(key=self._key))

    def __call__(self, host, script, spaces=("--mount", "--uts", "--pid")):
        done = subprocess.run(
            ["nsenter", f"--target={self.pids[host]}", "--net", *spaces, "bash", "-ec", script],
            env={"PATH": PATH, "LANG": "C.UTF-8", "HOME": "/run/home"}, stdin=subprocess.DEVNULL,
            capture_output=True, text=True, timeout=90, check=False,
        )  # fmt: skip
        assert done.returncode == 0, f"on {host}:\n{script}\n{done.stderr}"
        return done.stdout

    def follow(self, blocks):
        """Run blocks of the page, with the latest token in the place of TOKEN."""
        printed = self._printed
        for where, script in blocks:
            for host in self.pids if where == "each host" else [where]:
                tokens = re.findall(r"^ofcjoin.*", printed, re.M) or [""]
                script = script.replace("TOKEN", tokens[-1]).replace("sudo ", "")
                printed += self(host, "cd\n" + script.replace("--start-daemon\n", IN_A_TERMINAL))
        self._printed = printed
        return printed


@pytest.fixture
def on(tmp_path):
    yield (hosts := Hosts(tmp_path))
    for holder in hosts.holders:
        holder.communicate()


def blocks_of(start, end=None, page=PAGE):
    """The scripts from one heading of the page to another, each with where it runs."""
    text = page[page.index(f"# {start}\n") : end and page.index(f"# {end}\n")]
    blocks = re.findall(r"```sh\n# on (.*?)\n(.*?)```", text, re.S)
    assert len(blocks) == text.count("```sh") > 0
    return blocks


def internet_with_hub(processes):
    internet = Internet(processes)
    internet.run(ROUTER, f"ip route add 203.0.113.5 via {internet.connect('hub')}")
    internet.run("hub", "ip address add 203.0.113.5 dev wan")
    return internet


@pytest.mark.slow
@pytest.mark.parametrize("source", ["readme", "guide"])
def test_a_van_gets_the_internet_over_two_uplinks_and_leaves_no_trace(on, processes, source):
    internet = internet_with_hub(processes)
    web = internet.connect("web")
    internet.connect("van", "wwan0", 100)
    internet.connect("van", "eth1", 200)
    internet.connect_to("van", "desk", "192.168.8")  # only the hub's translation brings answers
    for host in ("hub", "van"):
        internet.run(host, "echo 0 > /proc/sys/net/ipv4/ip_forward")
        on.add(host, internet.enter(host))
    state = """ip -4 route show table all; ip rule; ip -6 rule; nft list ruleset
        cat /proc/sys/net/ipv4/ip_forward /etc/{hosts,passwd,group}; stat -c %U /etc/hosts
        ls /etc/systemd/system"""
    before = on("van", state)
    if source == "readme":
        on.follow(blocks_of("Put a site behind OFC", "Replay a paper", README))
    else:
        on.follow(blocks_of("Start the hub", "Add a host"))
        on.follow(blocks_of("A van with two uplinks", "In a container"))

    def reaches_web():
        return wait_for(lambda: "1 rec" in internet.run("desk", f"ping -c 1 -W 1 {web} || true"))

    reaches_web()
    wait_for(lambda: "van.ofc" in on("hub", "cat /etc/hosts"))
    on("hub", "ping -c 1 -w 30 van.ofc")
    for lost in ("wwan0", "eth1"):
        internet.run("van", f"tc qdisc add dev {lost} root pfifo limit 0")
        reaches_web()
        internet.run("van", f"tc qdisc del dev {lost} root")
    if source == "readme":
        on("van", "kill $(cat /run/up.pid)")
        wait_for(lambda: on("van", state) == before)
        return
    on.follow(blocks_of("Remove OFC", "With a shared key"))
    assert on("van", state) == before
    assert set(on("van", "stat -c %U /etc/ofc /etc/ofc/*").split()) == {"root"}
    internet.connect_behind_nat("box")
    on.add("box", internet.enter("box"))
    on.follow(
        [("hub", "ofcd invite /etc/ofc/ofc.toml box"), *blocks_of("In a container", "Remove OFC")]
    )
    on("box", "ping -c 1 -w 30 hub.ofc")


@pytest.mark.slow
def test_hosts_behind_separate_nats_join_a_hub_and_send_each_other_a_file(on, processes):
    internet = internet_with_hub(processes)
    for host in ("office", "laptop"):
        internet.connect_behind_nat(host)
    for host in ("hub", "office", "laptop"):
        on.add(host, internet.enter(host))

    def for_laptop_and_office_swapped(blocks):
        swap = {"office": "laptop", "laptop": "office"}
        return [
            [re.sub("office|laptop", lambda name: swap[name[0]], part) for part in block]
            for block in blocks
        ]

    def links(host):
        return {(row["state"], row["capacity_bps"]) for row in status(host)["links"]}

    def status(host):
        return strict_json(on(host, "ofcd status --json"))

    on.follow(blocks_of("Install", "Try it"))
    on.follow(for_laptop_and_office_swapped(blocks_of("Add a host", "Try it")))
    wait_for(lambda: {status(host).get("file_version") for host in on.pids} == {5})
    wait_for(lambda: links("hub") == {("up", None)})
    trial = blocks_of("Try it", "Change the network")
    printed = on.follow(trial + for_laptop_and_office_swapped(trial))
    assert "laptop > hub > office" in printed
    assert "file: version 5" in printed
    for host in ("office", "laptop"):
        assert on(host, "cat ~/inbox/ofc.toml") == on("hub", "cat /etc/ofc/ofc.toml")

    printed = on.follow(blocks_of("Change the network", "A van with two uplinks"))
    assert 'ofc_link_sealed{link="hub>office"} 1.0' in printed
    assert all(f"\n{name}" in printed for name in re.findall(r"\bofc_\w+", PAGE))
    wait_for(lambda: status("office")["file_version"] == 7)
    wait_for(lambda: links("hub") == links("office") == {("up", 50e6 * 1400 / 1470)})
    wait_for(lambda: status("laptop")["links"][0]["state"] == "down")
    assert "laptop" not in on("office", "cat /etc/ofc/ofc.toml")
    for host in on.pids:
        assert set(on(host, "stat -c %U /etc/ofc/*").split()) == {"ofc"}
    assert "warning" not in on("office", "cat /run/ofcd.log")


@pytest.mark.slow
def test_hosts_with_a_shared_key(on):
    for host in HOSTS:
        on.add(host, ["unshare", "--net"])
        on.start_sshd(host)
    on("office", "ip link add eth0 type bridge")
    for host in HOSTS[1:]:
        peer = f"peer name eth0 netns {on.pids[host]}"
        on("office", f"ip link add {host} up master eth0 type veth {peer}", spaces=())
    for number, host in enumerate(HOSTS, start=1):
        on(host, f"ip address add 192.0.2.{number}/24 dev eth0; ip link set eth0 up")
    printed = on.follow(blocks_of("With a shared key"))
    assert "office > gateway > branch" in printed
    assert re.search(r"lost 0 of [1-9]", printed)
    first, *_, last = re.findall(r"(?:key|Key:) (\w{8})\b", printed)
    assert first != last

    def links(host):
        rows = strict_json(on(host, "ofcd status --json"))["links"]
        return {(row["state"], row["key"], round(row["capacity_bps"])) for row in rows}

    for host in HOSTS:
        wait_for(lambda host=host: links(host) == {("up", last, round(50e6 * 1400 / 1470))})
        assert on(host, "stat -c '%U %a' /etc/ofc/ofc.key") == "ofc 600\n"
        assert "key" not in "".join(re.findall("warning.*", on(host, "cat /run/ofcd.log")))

    refused = "sed -i 's/= 1400/= 1000/' /etc/ofc/ofc.toml; systemctl reload ofcd 2>&1 || echo $?"
    assert re.fullmatch(r"ofcd: not reloaded.*Restart the daemon.*\n1\n", on("office", refused))
    stranger = "setpriv --reuid=1 --inh-caps=+dac_read_search --ambient-caps=+dac_read_search"
    asked = on("branch", f"{stranger} ofcd reload $(cat /run/ofcd.pid) 2>&1 || echo $?")
    assert asked == "ofcd: only root and the daemon's user may reload it.\n1\n"
