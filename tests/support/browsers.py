"""One small interface to headless Chromium and Firefox, so that a test runs in both.

Playwright drives Chromium. It needs a build of its own for Firefox, so the system's Firefox is
driven through WebDriver BiDi.
"""

import itertools
import json
import re
import shutil
import subprocess
from contextlib import contextmanager

from tests.support.processes import need, wait_for

_HEIGHT = 900
_TIMEOUT_S = 120
# What a test's expressions can use.
_PRELUDE = """
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const one = (selector, within = document) => within.querySelector(selector);
const texts = (selector, within) => all(selector, within).map((each) => each.textContent);
const withText = (selector, text) => all(selector).find((each) => each.textContent === text);
const plot = (title) => withText("h3", title).parentElement.nextElementSibling;
const box = (element) => element.getBoundingClientRect().toJSON();
const choose = (input, value) => {
  input.value = value;
  ["input", "change"].forEach((type) => input.dispatchEvent(new Event(type)));
};
"""


class Tab:
    """A page in a browser. `trouble` collects its errors, dialogues and requests."""

    def open(self, path, width=1100):
        self._navigate("about:blank")
        self.resize(width)
        self._navigate(path.as_uri())
        assert self.until("document.body.dataset.state") == "drawn"

    def run(self, expression):
        """The value of a JavaScript expression, once any promise has resolved."""
        value = f"JSON.stringify((await ({expression})) ?? null)"
        return json.loads(self._evaluate(f"(async () => {{ {_PRELUDE} return {value}; }})()"))

    def until(self, expression):
        return wait_for(lambda: self.run(expression))

    def place(self, element, across=0.5, down=0.5):
        """Scroll to an element, and give a point within it."""
        box = self.run(f"({element}.scrollIntoView({{block: 'center'}}), box({element}))")
        return round(box["x"] + across * box["width"]), round(box["y"] + down * box["height"])

    def click(self, element):
        self.drag([self.place(element)])

    def _note_request(self, url):
        if not url.startswith(("data:", "blob:", "about:")) and not url.endswith("report.html"):
            self.trouble.append(url)


class _Chromium(Tab):
    has_gestures = True

    def __init__(self, browser):
        self._page, self.trouble = browser.new_page(has_touch=True), []
        page, note = self._page, self.trouble.append
        page.set_default_timeout(1000 * _TIMEOUT_S)
        page.on("pageerror", note)
        page.on("dialog", lambda dialog: (note(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: message.type == "error" and note(message.text))
        page.on("request", lambda request: self._note_request(request.url))
        self._navigate, self._evaluate = page.goto, page.evaluate

    def visit(self, url):
        """Return Playwright's own page."""
        self._navigate(url)
        return self._page

    def resize(self, width):
        self._page.set_viewport_size({"width": width, "height": _HEIGHT})

    def point(self, place):
        self._page.mouse.move(*place)

    def drag(self, places):
        self.point(places[0])
        self._page.mouse.down()
        for place in places[1:]:
            self.point(place)
        self._page.mouse.up()

    def swipe(self, places):
        session = self._page.context.new_cdp_session(self._page)
        for index, (x, y) in enumerate(places):
            event = {"type": "touchMove" if index else "touchStart"}
            session.send("Input.dispatchTouchEvent", event | {"touchPoints": [{"x": x, "y": y}]})
        session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


class _Firefox(Tab):
    has_gestures = False
    """A simulated touch gives the page its events, but makes no tap or scroll."""

    def __init__(self, socket):
        self._socket, self._numbers, self.trouble = socket, itertools.count(1), []
        self._send("session.new", capabilities={})
        events = ["log.entryAdded", "browsingContext.userPromptOpened", "network.beforeRequestSent"]
        self._context = self._send("browsingContext.create", type="tab")["context"]
        self._send("session.subscribe", events=events, contexts=[self._context])

    def _send(self, method, **params):
        number = next(self._numbers)
        self._socket.send(json.dumps({"id": number, "method": method, "params": params}))
        while (message := json.loads(self._socket.recv(_TIMEOUT_S))).get("id") != number:
            event = message["params"]
            if "request" in event:
                self._note_request(event["request"]["url"])
            elif event.get("level", "error") == "error":
                self.trouble.append(event)
        assert message["type"] == "success", message
        return message["result"]

    def _navigate(self, url):
        self._send("browsingContext.navigate", context=self._context, url=url, wait="complete")

    def _evaluate(self, expression):
        target = {"context": self._context}
        found = self._send(
            "script.evaluate", expression=expression, target=target, awaitPromise=True
        )
        assert found["type"] == "success", found["exceptionDetails"]["text"]
        return found["result"]["value"]

    def resize(self, width):
        size = {"width": width, "height": _HEIGHT}
        self._send("browsingContext.setViewport", context=self._context, viewport=size)

    def _act(self, pointer, places, is_pressed):
        actions = [{"type": "pointerMove", "x": x, "y": y} for x, y in places]
        if is_pressed:
            actions.insert(1, {"type": "pointerDown", "button": 0})
            actions.append({"type": "pointerUp", "button": 0})
        source = {"type": "pointer", "id": pointer, "parameters": {"pointerType": pointer}}
        self._send(
            "input.performActions", context=self._context, actions=[source | {"actions": actions}]
        )

    def point(self, place):
        self._act("mouse", [place], is_pressed=False)

    def drag(self, places):
        self._act("mouse", places, is_pressed=True)

    def swipe(self, places):
        self._act("touch", places, is_pressed=True)


@contextmanager
def chromium(_folder):
    need(program := shutil.which("chromium"), "Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield _Chromium(playwright.chromium.launch(executable_path=program))


@contextmanager
def firefox(folder):
    need(program := shutil.which("firefox-esr"), "Firefox ESR is not installed")
    from websockets.sync.client import connect

    # With a proxy that leads nowhere, Firefox's own services cannot reach the network.
    preferences = {
        "network.proxy.type": 1,
        **{f"network.proxy.{scheme}": "127.0.0.1" for scheme in ("http", "ssl")},
        **{f"network.proxy.{scheme}_port": 9 for scheme in ("http", "ssl")},
        "dom.w3c_touch_events.enabled": 1,
        "browser.download.folderList": 2,
        "browser.download.dir": str(folder),
    }
    lines = (f"user_pref({json.dumps(k)}, {json.dumps(v)});\n" for k, v in preferences.items())
    (folder / "user.js").write_text("".join(lines))
    flags = ["--headless", "--no-remote", "--profile", folder, "--remote-debugging-port", "0"]
    with (log := folder / "stderr").open("w") as errors:
        process = subprocess.Popen([program, *flags], stdout=errors, stderr=errors)
    try:
        address = wait_for(lambda: re.search(r"ws://\S+(?=\n)", log.read_text()))[0]
        with connect(f"{address}/session", max_size=None, ping_interval=None, proxy=None) as socket:
            yield _Firefox(socket)
    finally:
        process.terminate()
        process.wait()
