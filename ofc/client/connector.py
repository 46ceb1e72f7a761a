"""Opens a channel, and keeps it running."""

import asyncio
import time

from ofc.client.algorithm import load_algorithm
from ofc.client.background import spawn
from ofc.client.connection import Connection
from ofc.client.errors import RefusedError
from ofc.client.options import Call
from ofc.client.session import tend
from ofcd.runtime.driver import Driver
from ofcd.runtime.resolver import reach_daemon
from ofcproto.channel.ends import Connector
from ofcproto.errors import RunError
from ofcproto.names import printable

STOPPED = "the program at the other end was stopped."


async def dial(call: Call, payload_kind: str) -> Connection:
    """Return once the other end has answered."""
    answer: asyncio.Future[Connection] = asyncio.get_running_loop().create_future()
    task = spawn(_run(call, payload_kind, answer))
    try:
        return await answer
    except asyncio.CancelledError:
        task.cancel()
        raise


async def _run(call: Call, payload_kind: str, answer: asyncio.Future[Connection]) -> None:
    try:
        await _converse(call, payload_kind, answer)
    except Exception as error:
        if not answer.done():
            answer.set_exception(RefusedError(str(error)) if type(error) is RunError else error)
        elif not isinstance(error, RunError):
            raise


async def _converse(call: Call, payload_kind: str, answer: asyncio.Future[Connection]) -> None:
    request, wishes = call.request(payload_kind), call.wishes
    sock, daemon = reach_daemon(call.access.daemon)
    caller = Connector(daemon, request, call.access.timeout_s, time.monotonic())
    with Driver(caller, [sock]) as driver:
        await driver.until(lambda: caller.welcome)
        welcome = caller.welcome
        assert welcome
        algorithm = load_algorithm(welcome.settings, call.access.algorithm)
        channel = caller.start(
            algorithm, wishes.preference(welcome.settings.packet_size), driver.now
        )
        peer = printable(welcome.hops[-1].partition(":")[0])
        connection = Connection(channel, driver, request.flow, peer)

        def after_turn() -> None:
            tend(caller, driver)
            connection.dispatch()

        driver.after_turn = after_turn
        reason = STOPPED
        try:
            await driver.until(lambda: channel.established or channel.farewell is not None)
            if channel.farewell is not None:
                raise RunError(channel.farewell)
            if not answer.done():
                answer.set_result(connection)
                await driver.until(lambda: channel.closed)
        except Exception as error:
            reason = str(error)
            raise
        finally:
            connection.abandon(reason)
