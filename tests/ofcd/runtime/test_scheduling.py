import asyncio
import os
import sys

import pytest

from ofcd.runtime.scheduling import BatchPolicy

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has SCHED_BATCH")


@pytest.fixture
def policies(monkeypatch):
    """Those that have been asked for."""
    asked = []
    monkeypatch.setattr(os, "sched_getscheduler", lambda pid: os.SCHED_OTHER)
    monkeypatch.setattr(os, "sched_setscheduler", lambda pid, policy, _: asked.append(policy))
    return asked


async def move(policy, size):
    policy.count(1)
    policy.count(size)
    await asyncio.sleep(0.25)
    await asyncio.sleep(0.25)


async def test_a_process_is_a_batch_job_only_while_it_moves_bulk(policies):
    policy = BatchPolicy()
    policy.allow()
    await move(policy, 1_000_000)
    assert policies == []
    await move(policy, 100_000_000)
    assert policies == [os.SCHED_BATCH, os.SCHED_OTHER]


async def test_a_program_that_uses_the_library_keeps_its_policy(policies):
    await move(BatchPolicy(), 100_000_000)
    assert policies == []


async def test_a_policy_that_the_user_chose_is_kept(policies, monkeypatch):
    monkeypatch.setattr(os, "sched_getscheduler", lambda pid: os.SCHED_FIFO)
    policy = BatchPolicy()
    policy.allow()
    await move(policy, 100_000_000)
    assert policies == []
