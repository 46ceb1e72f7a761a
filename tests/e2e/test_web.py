"""The page in Chromium and the dashboard in Prometheus, on a node with a download, a lossy line and
a dead one."""

import json
import re
import shutil
import signal
import threading
import urllib.parse
import urllib.request
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from ofcd.runtime.query import DaemonQuery
from ofcproto.names import IP_PORT, parse_address
from ofcproto.wire.messages import DeviceState, HostUse, Listen
from tests.support.browsers import chromium
from tests.support.processes import Processes, free_ports, need, status, wait_for

pytestmark = pytest.mark.slow

DASHBOARD = Path(__file__).parents[2] / "configs" / "grafana.json"
# Names come from the network, and must stay text.
HUB, FLOW = "<img src=x onerror=alert(1)", "</td><script>alert(1)</script>"


def report_a_device(daemon, stop):
    """A real device needs root. test_doctor.py has one."""
    device = DeviceState("ofc0", {}, [], [], [HostUse("192.168.8.5", 900_000, 2000, 7 * 10**9, 0)])
    with closing(DaemonQuery(parse_address(daemon))) as query:
        while not stop.is_set():
            list(query.ask(Listen(IP_PORT, "ip", device=device), 0.3))


@pytest.fixture(scope="module")
def van(tmp_path_factory):
    at, hub, page, metrics, *ends = (f"127.0.0.1:{port}" for port in free_ports(8))
    dsl = {"name": "dsl", "capacity": ["500k", "2M"], "emulate": {"delay": "10ms"}}
    lte = {
        "name": "lte",
        "addresses": ends[:2],
        "quota": "1GB/month",
        "emulate": {"loss": [0, 0.2]},
    }
    wifi = {"name": "wifi", "addresses": ends[2:]}
    links = [{"between": ["van", HUB], "capacity": "1M"} | each for each in (dsl, lte, wifi)]
    document = {"nodes": {"van": at, HUB: hub}, "links": links}
    with Processes(tmp_path_factory.mktemp("van")) as processes:
        daemon = processes.daemon(document, "van", "--metrics", metrics)
        processes.daemon(document | {"links": links[:2]}, HUB)
        web = processes.client(at, "web", "--listen", page)
        processes.sink(at)
        processes.sink(hub)
        processes.source(at, HUB, "--class", "high", "--max-rate", "50k", "--duration", "120s")
        processes.source(hub, "van", "--paths", 2, "--name", FLOW, "--duration", "120s")
        device = threading.Thread(target=report_a_device, args=(at, stop := threading.Event()))
        device.start()
        wait_for(lambda: "page is at" in web.err and status(at)["flows"])
        yield SimpleNamespace(daemon=daemon, web=web, url=f"http://{page}/", metrics=metrics)
        stop.set()
        device.join()


def test_every_query_of_the_dashboard_has_an_answer(van, processes):
    need(shutil.which("prometheus"), "Prometheus is not installed")
    job = {
        "job_name": "ofc",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [van.metrics]}],
    }
    (processes.folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    address = f"127.0.0.1:{free_ports(1)[0]}"
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data"
    processes.tool("prometheus", *flags, f"--web.listen-address={address}")

    def answer(query):
        query = re.sub(r"\$(instance|link)", ".+", query).replace("$__rate_interval", "5s")
        url = f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
            return json.load(reply)["data"]["result"]

    def has_scraped():
        with suppress(OSError):
            return answer("rate(ofc_forwarded_packets_total[5s])")

    def download_bps():
        rates = answer("8 * rate(ofc_link_received_bytes_total[5s])")
        return max((float(each["value"][1]) for each in rates), default=0)

    wait_for(has_scraped)
    wait_for(lambda: download_bps() > 5e5)
    dashboard, values = json.loads(DASHBOARD.read_text()), {}
    for variable in dashboard["templating"]["list"][1:]:
        query, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert label in answer(query)[0]["metric"]
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            series = wait_for(lambda query=target["expr"]: answer(query))
            labels = set().union(*(each["metric"] for each in series))
            assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= labels
            values.setdefault(panel["title"], [float(each["value"][1]) for each in series])
    assert sorted(values["Links"]) == [0, 1, 1]
    assert 2e5 < max(values["Rate"]) < 4e6
    assert 0.1 < max(values["Loss"]) < 0.35
    assert max(values["Busiest hosts"]) == 900_000
    assert 0.9 < values["Quota left"][0] < 1


def test_the_page_shows_the_lines_and_says_when_it_cannot(van, tmp_path):
    with chromium(tmp_path) as tab:
        page = tab.visit(van.url)

        def says(selector, pattern):
            page.locator(selector).filter(has_text=re.compile(pattern)).first.wait_for()

        says("#verdict", "Working, by dsl to <img .* and lte .*Down: wifi .*Losing packets: lte")
        says("summary", r"dsl .* up.*Rate↓ [\d.]+ [kM]bit/s.*Capacity↓ .*Delay↓ \d\d ms.*Loss↓ ")
        says("summary", r"lte .* losing packets.*Loss↓ (1[4-9]|2[0-6])%↑ 0%")
        says("summary", "wifi .* down.*on another link, but not on this one")
        says("#classes", "default↓ ")
        says("#hosts", "192.168.8.5↓ 900 kbit/s↑ 2 kbit/s7 GB")
        says("#flows tr", re.escape(FLOW).replace("/", r"\/") + ".*>van:dsl is full")
        says("#quotas", r"lte .*(9\d\d MB|1 GB) of 1 GB")
        says("#events", "wifi is down")
        assert sorted(tab.run("all('#network path').map((x) => x.classList[0])")) == [
            "bad",
            "good",
            "warn",
        ]
        assert tab.run("all('main img, main script').length") == 0

        # A curve is drawn, in either span.
        blue = """((c) => c.getContext("2d").getImageData(0, 0, c.width, c.height)
            .data.some((x, at, all) => at % 4 == 2 && x - all[at - 2] > 100))(one("canvas"))"""
        tab.until(blue)
        with page.expect_response(re.compile("span=day&since=0")) as asked:
            page.get_by_label("Day").check()
        assert all(asked.value.json()["series"].values())
        backgrounds = set()
        for width, scheme in (360, "dark"), (1200, "light"):
            tab.resize(width)
            page.emulate_media(color_scheme=scheme)
            tab.until("box(one('.uplot')).width == one('.charts > div').clientWidth")
            assert tab.run("document.documentElement.scrollWidth") <= width
            backgrounds.add(tab.run("getComputedStyle(document.body).backgroundColor"))
        assert len(backgrounds) == 2
        assert [each for each in tab.trouble if not str(each).startswith(van.url)] == []

        van.daemon.send_signal(signal.SIGSTOP)
        try:
            says("#verdict", "The daemon is away")
        finally:
            van.daemon.send_signal(signal.SIGCONT)
        says("#verdict", "Working")
        says("#events", "The daemon answers again")
        assert van.web.end(signal.SIGINT) == 0
        says("#verdict", "ofc web does not answer")
