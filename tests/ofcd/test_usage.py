"""The record of a metered link's usage, through restarts, damage, full disks and wrong clocks."""

import calendar
import errno
import json

import pytest

from ofcd import usage
from ofcd.usage import UsageStore
from tests.support.lines import Lines

DAY_S = 86_400
TODAY_S = calendar.timegm((2027, 1, 20, 12, 0, 0))


class Daemon:
    def __init__(self, folder, **keys):
        self.lines, self.path = Lines({"quota": "1GB/month"} | keys), folder / "net.toml.a.usage"
        self._store = UsageStore(self.path, self.lines.net.routers["a"].neighbours)
        self._now = 0

    async def used_at(self, unix_s, more=0):
        self.lines.neighbour().peer.usage.sent_bytes += more
        self._now += 3
        await self._store.update(unix_s, self._now)
        return self.lines.row()["quota_used_bytes"]


@pytest.fixture
async def daemon(tmp_path):
    daemon = Daemon(tmp_path)
    await daemon.used_at(TODAY_S)
    await daemon.used_at(TODAY_S, 10**6)
    return daemon


async def test_the_count_survives_a_kill_and_renews_with_the_month(daemon, tmp_path):
    assert json.loads(daemon.path.read_text())["format"] == 1
    again = Daemon(tmp_path)
    assert await again.used_at(TODAY_S + DAY_S) == 10**6
    assert again.lines.row()["quota_resets"] == "2027-02-01"
    assert await again.used_at(TODAY_S + 12 * DAY_S) == 0


async def test_a_little_is_written_only_when_the_daemon_stops(daemon):
    before = daemon.path.read_text()
    await daemon.used_at(TODAY_S, 100)
    assert daemon.path.read_text() == before
    await daemon._store.update(TODAY_S, 10, is_last=True)
    assert "1000100" in daemon.path.read_text()


@pytest.mark.parametrize("wrong_s", [0, TODAY_S - 31 * DAY_S, TODAY_S + 400 * DAY_S])
async def test_a_wrong_clock_is_warned_of_and_loses_nothing(daemon, tmp_path, caplog, wrong_s):
    assert await daemon.used_at(wrong_s) == (10**6 if wrong_s < TODAY_S else 0)
    assert [each.levelname for each in caplog.records] == ["WARNING"]
    again = Daemon(tmp_path)
    assert await again.used_at(TODAY_S) == 10**6
    assert await again.used_at(TODAY_S + 12 * DAY_S) == 0


async def test_another_quota_day_forgives_nothing(daemon, tmp_path):
    assert await Daemon(tmp_path, quota_day=15).used_at(TODAY_S) == 10**6


@pytest.mark.parametrize(
    "content",
    [b"", b"\xff\0", b'{"format":2,"links":{}}', b'{"format":1,"links":{"x":[[0,1,-5,0]]}}'],
)
async def test_a_damaged_record_is_kept_and_named(tmp_path, caplog, content):
    daemon = Daemon(tmp_path)
    daemon.path.write_bytes(content)
    await daemon.used_at(TODAY_S)
    assert f"{daemon.path} could not be read" in daemon.lines.row()["problem"]
    assert "could not be read" in caplog.text
    assert daemon.path.with_suffix(".usage.damaged").read_bytes() == content


async def test_a_full_disk_is_named_once_and_the_count_is_written_later(
    daemon, caplog, monkeypatch
):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(usage, "write_file", fail)
        for _ in range(3):
            await daemon.used_at(TODAY_S, 10**6)
    assert "No space left on device" in daemon.lines.row()["problem"]
    assert len(caplog.records) == 1
    for _ in range(2):
        await daemon.used_at(TODAY_S)
    assert ("4000000" in daemon.path.read_text(), daemon.lines.row()["problem"]) == (True, None)
