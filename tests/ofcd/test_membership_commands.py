"""`ofcd init` with one host, `invite`, `remove` and `push`, and the files that they keep."""

import os
import shutil
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import tomli_w

from ofcd.membership import updates
from ofcd.membership.signer import Site, drafting
from ofcd.membership.store import Store
from ofcd.runtime.received import is_received
from ofcproto.errors import InputError
from ofcproto.membership import changes
from ofcproto.membership.direct_server import Claim
from ofcproto.membership.history import without_history
from ofcproto.membership.signed import SignedFile
from ofcproto.membership.tokens import Token
from ofcproto.membership.vetting import vet
from tests.support.processes import invoke, need

FILE = Path("hub/ofc.toml")


def ofcd(*arguments):
    result = invoke("ofcd", *arguments)
    assert result.exit_code == 0, result.stderr
    return result


def invite(name, *options):
    (line,) = ofcd("invite", FILE, name, *options).stdout.splitlines()
    return Token.parse(line)


def admit(token):
    updates.grant(Store(FILE), Claim(token.invitation, os.urandom(32)))


def current(file=FILE):
    return Store(file).read().current


def edit(old, new, file=FILE):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new, 1))


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refused(*arguments):
    before, result = files(), invoke("ofcd", *arguments)
    assert (result.exit_code, result.stdout, files()) == (2, "", before)
    return result.stderr


@pytest.fixture(autouse=True)
def _a_hub_with_one_member(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ofcd("init", "hub=192.0.2.1", "--out", FILE)
    admit(invite("a"))


@pytest.fixture
def other():
    """A node that has the hub's present file, and no signing key."""
    shutil.copytree("hub", "other", ignore=shutil.ignore_patterns("*.signing.key"))
    return Store(Path("other/ofc.toml"))


def test_secrets_are_private_and_the_file_is_not():
    modes = {path.name: path.stat().st_mode & 0o777 for path in files()}
    public = {"ofc.toml": 0o644, "ofc.toml.signed": 0o644}
    assert modes == public | {"ofc.node.key": 0o600, "ofc.signing.key": 0o600}
    assert "Signed: version 3" in ofcd("check", FILE).stdout


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("init a=x --out hub/ofc.toml", "exists, and is kept"),
        ("init a=0.0.0.0", "no address to dial"),
        ("init a=x --out /dev/null/n.toml", "cannot write"),
        ("init a=x --out hub", "cannot be the network file"),
        ("invite hub/ofc.toml A", '"a" is a member already'),
        ("invite hub/ofc.toml b:c", "separate names"),
        ("invite hub/ofc.toml b --via hbu", 'Did you mean "hub"'),
        ("invite hub/ofc.toml b --via a", "no address to dial"),
        ("invite hub/ofc.toml b --address 192.0.2.1", "already the address"),
        ("invite hub/ofc.toml b --capacity 20MB", "bits or bytes"),
        ("invite hub/ofc.toml b --expires 0s", "--expires"),
        ("invite absent.toml b", "cannot read it"),
        ("invite other/ofc.toml b", "ofc.signing.key is missing"),
        ("push other/ofc.toml", "only a host with the signing key"),
        ("push other/ofc.toml --new-signing-key", "until you copy it there"),
        ("remove other/ofc.toml a", "only a host with the signing key"),
        ("remove hub/ofc.toml b", 'no node is called "b"'),
        ("remove hub/ofc.toml hub", "cut off this host"),
        ("join ofcjoin1-abc --out new/ofc.toml", "cut short"),
    ],
)
def test_a_refused_command_changes_nothing(other, command, message):
    assert message in refused(*command.split())
    assert not Path("new").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"auto"\n', '"fast"\n', "links[0].capacity"),
        ("format = 1", "format = 1\ncontrol.algorithm = 'os:getcwd'", "cannot make daemons import"),
        ("format = 1", "format = 1\n#" + "x" * 2**20, "at most 1 MiB"),
        ("signing_key =", "# =", "has no signing_key"),
        ('[[links]]\nbetween = ["hub", "a"]\ncapacity = "auto"', "", "has no link left"),
        ("192.0.2.1", "192.0.2.9", "could cut off this host"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_edit_is_not_pushed(old, new, message):
    edit(old, new)
    assert message in refused("push", FILE)


def test_a_dangerous_push_can_be_confirmed():
    edit("192.0.2.1", "192.0.2.9")
    assert "could cut off" in ofcd("push", FILE, "--yes").stderr
    assert current().network.nodes["hub"].host == "192.0.2.9"


@pytest.mark.parametrize("meanwhile", ["a look", "a removal", "an edit"])
def test_an_open_prompt_holds_up_no_change_and_undoes_none(meanwhile):
    shutil.copytree("hub", "second")
    ofcd("remove", "second/ofc.toml", "a")
    edit("192.0.2.1", "192.0.2.9")
    seen = {}

    def ask(danger):
        if meanwhile == "a removal":
            updates.receive(Store(FILE), Path("second/ofc.toml").read_bytes())
        elif meanwhile == "an edit":
            edit("format = 1", "format = 1  # saved late")
        updates.snapshot(Store(FILE))
        seen.update(files())

    def push():
        with drafting(FILE, ask) as draft:
            return draft.publish()

    if meanwhile == "a look":
        assert push() == current()
    else:
        with pytest.raises(InputError, match="changed while you were asked"):
            push()
        assert files() == seen


def test_removing_a_relay_names_those_behind_it():
    admit(invite("relay", "--address", "192.0.2.2"))
    admit(invite("far", "--via", "relay"))
    assert 'from here to "far"' in ofcd("remove", FILE, "relay").stderr


def test_a_push_names_the_members_that_it_strands_and_the_tokens_that_it_voids():
    invite("late")
    edit("192.0.2.1", "192.0.2.9")
    said = refused("push", FILE)
    assert ('strands "a", if off' in said, 'voids the token of "late"' in said) == (True, True)
    edit("192.0.2.9", "192.0.2.1")
    assert 'voids the token of "late"' in ofcd("push", FILE, "--new-signing-key").stderr
    # The hub's new address can be learnt at b, which the hub dials.
    admit(invite("b", "--address", "192.0.2.2"))
    edit("192.0.2.1", "192.0.2.9")
    assert "strands" not in ofcd("push", FILE, "--yes").stderr
    edit("192.0.2.9", "192.0.2.8")
    edit(ofcd("nodekey", FILE).stdout.strip(), ofcd("nodekey", FILE, "--add").stdout.strip())
    assert 'strands "b", if off' in ofcd("push", FILE, "--yes").stderr


def ip_of_next_guest(file=FILE):
    ofcd("invite", file, "guest")
    (address,) = current(file).network.options("guest").ips
    return str(address)


def test_no_former_nodes_address_is_handed_out_on_any_signing_host(other):
    admit(invite("b"))
    assert ip_of_next_guest() == "10.77.0.4"
    for name in ("guest", "b"):
        ofcd("remove", FILE, name)
    updates.receive(other, FILE.read_bytes())
    shutil.copy("hub/ofc.signing.key", "other")
    assert ip_of_next_guest(other.file) == "10.77.0.5"


@pytest.mark.parametrize("pushes", [False, True])
def test_nor_is_that_of_a_node_that_a_program_took_out_with_all_comments(pushes):
    document = tomllib.loads(FILE.read_text())
    del document["nodes"]["a"], document["links"]
    FILE.write_text(tomli_w.dumps(document))
    if pushes:
        ofcd("push", FILE)
    assert ip_of_next_guest() == "10.77.0.3"


@pytest.mark.parametrize("pushes", [False, True])
@pytest.mark.parametrize(("removes", "version", "last"), [(0, 3, 3), (1, 4, 3), (1, 10**6, 102)])
def test_nor_is_one_that_a_signer_without_history_may_have_freed(pushes, removes, version, last):
    text = without_history(current().signed.text)
    text = changes.remove_node(text, "a") if removes else text
    store = Store(FILE)
    store.write(vet(SignedFile.sign(version, text, list(store.signing_keys().values()))))
    if pushes:
        ofcd("push", FILE)
    assert ip_of_next_guest() == f"10.77.0.{last}"


def test_nor_is_one_that_a_rule_singles_out():
    rules = '[{ subnet = "10.77.0.3" }, { subnet = "10.77.0.0/16", port = 22 }]'
    edit("format = 1", f"format = 1\nclasses.high.match = {rules}")
    assert ip_of_next_guest() == "10.77.0.4"


@pytest.mark.parametrize("last", ["255.255.255.254", "223.255.255.254", "feff" + ":ffff" * 7])
def test_an_ip_with_none_after_it_is_explained(last):
    edit('"10.77.0.1"', f'"{last}"')
    assert "ofc.toml, nodes.hub.ip: a newcomer gets the next free" in refused("invite", FILE, "b")


def test_an_old_copy_is_neither_pushed_nor_spread():
    old = FILE.read_bytes()
    ofcd("remove", FILE, "a")
    FILE.write_bytes(old)
    assert current().version == 4
    assert "version 3, which is older than the network's 4" in refused("push", FILE)
    ofcd("push", FILE, "--yes")
    assert (current().version, current().has_member("a")) == (5, True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_edit_keeps_its_comments_however_it_was_saved(other, encoding):
    text = f"# première ligne\n{FILE.read_text()}# dernière"
    FILE.write_text(text, encoding, newline="\r\n")
    admit(invite("b"))
    ofcd("remove", FILE, "b")
    updates.receive(other, FILE.read_bytes())
    header, *lines, _, history = other.file.read_text().splitlines()
    assert header.startswith("# ofc-signed-1 version 6 ")
    assert history.startswith("# ofc-history-1 p5:")
    assert lines == [line for line in text.splitlines() if not line.startswith("# ofc-")]


def test_a_file_that_a_program_rewrote_can_be_pushed():
    FILE.write_text(tomli_w.dumps(tomllib.loads(FILE.read_text()) | {"packet_size": 1200}))
    assert "restart itself" in ofcd("push", FILE).stderr
    admit(invite("b"))
    assert (current().version, current().network.packet_size) == (6, 1200)


def test_a_join_neither_signs_nor_loses_an_edit():
    token = invite("b")
    edit('"auto"\n', '"5mbit"  # unsure\n')
    admit(token)
    assert (current().has_member("b"), "unsure" in current().signed.text) == (True, False)
    ofcd("push", FILE)
    assert (current().has_member("b"), "unsure" in current().signed.text) == (True, True)


def test_an_edit_that_must_give_way_is_kept(other):
    token = invite("b")
    for file in (FILE, other.file):
        edit("format = 1", "half a line", file)
    admit(token)
    updates.receive(other, FILE.read_bytes())
    for file in (FILE, other.file):
        (kept,) = file.parent.glob("*.replaced-*")
        assert ("half a line" in kept.read_text(), current(file).version) == (True, 5)


def test_inviting_again_voids_the_first_token():
    first, second = invite("b"), invite("B", "--address", "b.example")
    assert first.invitation != second.invitation
    assert current().invited == {second.invitation: "b"}


def test_only_a_file_from_the_network_is_marked_and_the_mark_stays(other):
    ofcd("push", FILE)
    with pytest.raises(InputError):
        updates.receive(other, b"unsigned")
    assert not is_received(other.file)
    updates.receive(other, FILE.read_bytes())
    shutil.copy("hub/ofc.signing.key", "other")
    ofcd("push", other.file)
    assert (is_received(FILE), is_received(other.file)) == (False, True)


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_a_crash_while_storing_leaves_one_whole_version(other, monkeypatch, renames):
    ofcd("push", FILE)
    replace, allowed = Path.replace, iter(range(renames))

    def crash(path, target):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", crash)
        with pytest.raises(KeyboardInterrupt):
            updates.receive(other, FILE.read_bytes())
    stored = other.read()
    assert (stored.current.version, stored.is_draft) == (4 if renames == 2 else 3, False)
    assert is_received(other.file) or stored.current.version == 3


def test_commands_at_the_same_time_lose_no_change():
    def add(name):
        with drafting(FILE, pytest.fail) as draft:
            draft.invite(name, 60, None, None, "auto", Site())
            draft.publish()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(add, "bcdefghi"))
    assert (current().version, len(current().invited)) == (11, 8)


def test_a_new_signing_key_shuts_a_thief_out_even_of_a_node_that_was_away(other):
    shutil.copytree("hub", "thief")
    ofcd("push", FILE, "--new-signing-key")
    ofcd("push", FILE)
    updates.receive(other, FILE.read_bytes())
    for _ in range(3):
        ofcd("push", "thief/ofc.toml")
    with pytest.raises(InputError, match="not signed with this network's"):
        updates.receive(other, Path("thief/ofc.toml").read_bytes())


def test_a_node_that_a_thief_took_is_won_back_by_copying_the_file(other):
    shutil.copytree("hub", "thief")
    for _ in range(3):
        ofcd("push", "thief/ofc.toml", "--new-signing-key")
    updates.receive(other, Path("thief/ofc.toml").read_bytes())
    Path("hub/ofc.signing.key").unlink()
    assert "copy it to every other node" in ofcd("push", FILE, "--new-signing-key", "-y").stdout
    shutil.copy(FILE, other.file)
    assert current(other.file) == current()
    ofcd("push", FILE)
    updates.receive(other, FILE.read_bytes())


def test_what_root_writes_belongs_to_the_daemons_user():
    need(os.geteuid() == 0, "it needs root")
    os.chown("hub/ofc.node.key", 1, 1)
    ofcd("push", FILE, "--new-signing-key")
    assert {path.stat().st_uid for path in files()} == {1}


def test_the_unit_may_write_to_the_files_folder():
    unit = ofcd("unit", FILE).stdout
    assert f"\nReadWritePaths={FILE.parent.absolute()}\n" in unit


def test_an_exit_and_a_router_with_two_uplinks_need_no_edit():
    file = Path("site/ofc.toml")
    assert "--internet-via hub" in ofcd("init", "hub=192.0.2.1", "--exit", "--out", file).stdout
    site = ["--subnet", "10.77.0.0/30", "--subnet", "fd08::/64", "--internet-via", "HUB"]
    site += ["--uplink", "lte=wwan0", "--uplink", "sat=eth1"]
    for _ in range(2):
        ofcd("invite", file, "van", *site)
    network = current(file).network
    van, links = network.options("van"), network.outgoing["van"]
    assert (network.domain, network.packet_size, van.internet_via) == ("ofc", 1400, "hub")
    assert list(map(str, van.ips + van.subnets)) == ["10.77.0.4", "10.77.0.0/30", "fd08::/64"]
    assert [(link.name, link.interface) for link in links] == [("lte", "wwan0"), ("sat", "eth1")]

    before = file.read_bytes()
    for name, options, error in [
        ("van", "--uplink lte=wwan1", "another link"),
        ("car", "--uplink wwan0", "lte=wwan0"),
        ("car", "--uplink a=eth0 --uplink a=eth1", "of its own"),
        ("car", "--uplink a=eth0 --uplink b=eth0", "of its own"),
        ("car", "--uplink a=no/such", "network device"),
        ("car", "--subnet 192.168.8.1/24", "192.168.8.0/24"),
        ("car", "--subnet 192.168.8.0", "needs its length"),
        ("car", "--subnet fd08::/64", "also in the subnets"),
        ("car", "--internet-via van", "not an exit"),
    ]:
        result = invoke("ofcd", "invite", file, name, *options.split())
        assert (result.exit_code, error in result.stderr) == (2, True), result.stderr
    assert file.read_bytes() == before
