"""Tasks that nobody awaits."""

import asyncio
from collections.abc import Coroutine
from typing import Any

# The loop holds its tasks only weakly.
_tasks: set[asyncio.Task[None]] = set()


def spawn(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    task = asyncio.create_task(work)
    _tasks.add(task)
    task.add_done_callback(_tasks.discard)
    return task
