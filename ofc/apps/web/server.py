"""Serves the page. One task asks the daemon, however many browsers there are and however slow."""

import asyncio
import base64
import hmac
import logging
import socket
import time
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from tornado import httpserver, iostream, web

from ofc.apps.tunnel.tcp_sockets import listening_sockets
from ofc.apps.web.history import FIGURES, SPANS, History
from ofcd.runtime.query import fetch
from ofcd.runtime.threads import in_thread
from ofcproto.errors import InputError, RunError
from ofcproto.names import Address

log = logging.getLogger(__name__)

# These bound the daemon's work: a hub may have thousands of flows, and the members seldom change.
_MAX_ROWS = 200
_MEMBERS_S = 10.0
_MAX_CONNECTIONS = 64
_MAX_CHARTS = 16
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def _now() -> float:
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


async def _follow(daemon: Address, history: History) -> None:
    members_s = 0.0
    while True:
        is_due = bool(history.away) or _now() >= members_s
        try:
            status = await in_thread(partial(fetch, daemon, is_due, _MAX_ROWS))
        except RunError as error:
            history.miss(str(error), _now())
        else:
            if is_due or not history.status:
                members_s = _now() + _MEMBERS_S
            else:
                status |= {key: history.status[key] for key in ("members", "network")}
            history.add(status, _now())
        await asyncio.sleep(1 - _now() % 1 + 0.01)


class _Guarded(web.RequestHandler):
    """Answers only GET, for a name that is known to be this host's, and with the password."""

    SUPPORTED_METHODS = ("GET",)

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        stream = self.request.connection.stream  # type: ignore[union-attr]
        if stream.closed():
            self._refuse(408, "The browser has gone.")
        # Any other name may be a site's own, which it has pointed here to read the page.
        names = *self.settings["names"], stream.socket.getsockname()[0]
        if self.request.host_name.strip("[]").rstrip(".") not in names:
            self._refuse(403, "This page does not answer to that name. Give it to --host.")
        if password := self.settings["password"]:
            try:
                pair = base64.b64decode(self.request.headers.get("Authorization", "")[6:])
            except ValueError:
                pair = b""
            if not hmac.compare_digest(pair.partition(b":")[2], password):
                self.set_header("WWW-Authenticate", 'Basic realm="ofc web", charset="UTF-8"')
                self._refuse(401, "Give the password of ofc web, with any user name.")

    def _refuse(self, code: int, text: str) -> None:
        self.set_status(code)
        self.set_header("Content-Type", "text/plain")
        raise web.Finish(text + "\n")


class _Files(_Guarded, web.StaticFileHandler):
    """The page and its scripts."""


class _State(_Guarded):
    """The status, with the figures over `span` of each `link`, from the time `since`."""

    def get(self) -> None:
        history: History = self.settings["history"]
        try:
            step_s, steps = SPANS[span := self.get_argument("span", "minutes")]
            since_s = max(_now() - step_s * steps, float(self.get_argument("since", "0")))
        except (KeyError, ValueError):
            raise web.HTTPError(400) from None
        links = self.get_arguments("link", strip=False)[:_MAX_CHARTS]
        series = {x: history.series[x][span].since(since_s) for x in links if x in history.series}
        state = {"now_s": _now(), "away": history.away, "status": history.status}
        state |= {"events": list(history.events), "figures": FIGURES, "series": series}
        self.set_header("Content-Type", "application/json")
        self.write(msgspec.json.encode(state))  # it writes NaN as null


class _Server(httpserver.HTTPServer):
    """Makes room for a new connection by closing the oldest, whose browser may have vanished."""

    _streams: Collection[iostream.IOStream] = ()

    def handle_stream(self, stream: iostream.IOStream, address: tuple[Any, ...]) -> None:
        self._streams = streams = [*(each for each in self._streams if not each.closed()), stream]
        if len(streams) > _MAX_CONNECTIONS:
            streams[0].close()
        super().handle_stream(stream, address)


async def serve(daemon: Address, local: Address, password: str, names: Collection[str]) -> None:
    """Run until cancelled. `names` are further names by which browsers know this host."""
    if not (password or local.is_loopback):
        raise InputError(
            f"other hosts can reach {local}, so the page needs a password. "
            "Give --password-file, or set OFC_WEB_PASSWORD."
        )
    # Tornado would log each bad request, which any caller can make.
    logging.getLogger("tornado.general").disabled = True
    files = {"path": Path(__file__).with_name("static"), "default_filename": "index.html"}
    own = socket.gethostname(), "localhost", "127.0.0.1", "::1", local.host
    application = web.Application(
        [("/state", _State), ("/(.*)", _Files, files)],
        history=(history := History()),
        password=password.encode(errors="surrogateescape"),
        names=[name.lower().rstrip(".") for name in (*own, *names)],
        compress_response=True,
        log_function=lambda _: None,
    )
    server = _Server(application, max_body_size=1, max_buffer_size=65_536)
    for sock in listening_sockets(local):
        sock.setblocking(False)
        server.add_socket(sock)
    log.info("the page is at http://%s/", local)
    try:
        await _follow(daemon, history)
    finally:
        server.stop()
        await server.close_all_connections()
