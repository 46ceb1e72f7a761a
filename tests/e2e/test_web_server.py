"""Whom `ofc web` answers, and what a bad browser can do to it."""

import base64
import http.client
import signal
import socket
from contextlib import ExitStack, closing

import pytest

from tests.support.processes import PATIENCE_S, free_ports, invoke, strict_json, wait_for


def serve(processes, daemon, *arguments):
    (port,) = free_ports(1)
    return port, processes.client(daemon, "web", "--listen", port, *arguments, ready="page is at")


def ask(port, path="/state", method="GET", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)) as connection:
        connection.request(method, path, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read()


@pytest.mark.slow
def test_it_only_reads_and_only_for_its_own_names(processes, pair):
    port, web = serve(processes, pair[0], "--host", "Van.OFC")
    assert wait_for(lambda: strict_json(ask(port)[1])["status"])["node"] == "a"
    for path in ("/", "/state", "/page.js"):
        for name in ("localhost", f"van.ofc.:{port}", "[::1]"):
            assert ask(port, path, Host=name)[0] == 200
        for name in ("other.example", "localhost.other.example", "192.0.2.1"):
            assert ask(port, path, Host=name)[0] == 403
        assert {ask(port, path, method)[0] for method in ("POST", "PUT", "DELETE")} == {405}
    assert ask(port, "/../server.py")[0] == 403
    assert {ask(port, f"/state?{query}")[0] for query in ("span=year", "since=x")} == {400}
    assert strict_json(ask(port, "/state?link=none&link=a%3Eb")[1])["series"].keys() == {"a>b"}

    with ExitStack() as held:  # browsers that say nothing, say half, or never read
        for request in (b"", b"GET /sta", b"GET /uplot/uPlot.iife.min.js HTTP/1.0\r\n\r\n") * 30:
            held.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(request)
        assert ask(port)[0] == 200
        assert web.end(signal.SIGTERM) == 0
    assert len(web.err.splitlines()) == 1


@pytest.mark.slow
def test_a_password_guards_every_path(processes, pair):
    (file := processes.folder / "password").write_bytes("\ufeffsüß:1 \r\nnotes".encode())
    port, _ = serve(processes, pair[0], "--password-file", file)
    right, wrong = (f"Basic {base64.b64encode(x.encode()).decode()}" for x in ("me:süß:1", "me:"))
    for path in ("/", "/state"):
        assert ask(port, path)[0] == 401
        assert ask(port, path, Authorization=right)[0] == 200
        for given in (wrong, "Basic é", "Basic a"):
            assert ask(port, path, Authorization=given)[0] == 401


def test_it_will_not_start_unguarded(processes, pair, monkeypatch):
    monkeypatch.delenv("OFC_WEB_PASSWORD", raising=False)
    web = processes.client(pair[0], "web", "--listen", "192.0.2.1:7480")
    assert (web.end(), "needs a password" in web.err) == (2, True)


@pytest.mark.parametrize(("text", "words"), [(None, "cannot read it"), (" \nx", "line is empty")])
def test_a_bad_password_file_is_named(tmp_path, text, words):
    if text:
        (tmp_path / "password").write_text(text)
    result = invoke("ofc", "web", "--password-file", tmp_path / "password")
    assert (result.exit_code, words in result.stderr) == (2, True)


def test_a_browser_that_leaves_before_its_answer_is_no_error(processes):
    daemon, port = free_ports(2)
    web = processes.client(f"127.0.0.1:{daemon}", "web", "--listen", port, ready="at")
    web.send_signal(signal.SIGSTOP)
    with socket.create_connection(("127.0.0.1", port)) as browser:
        browser.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n" * 3)
    web.send_signal(signal.SIGCONT)
    assert ask(port)[0] == 200
    assert web.end(signal.SIGINT) == 0
    assert len(web.err.splitlines()) == 1
