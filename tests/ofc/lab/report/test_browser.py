"""The pages, used with a mouse in headless Chromium."""

import itertools
import shutil

import pytest

from ofc import lab
from tests.support.documents import flow, line
from tests.support.processes import need

pytestmark = pytest.mark.slow

# As markup, the first would run code and the second would be bold.
NAMES = ["</script><img src=x onerror=alert(1)>", "<b>&amp;%{y}"]


@pytest.fixture(scope="module")
def browser():
    need(chromium := shutil.which("chromium"), "Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser):
    """Opens a folder's page. It must raise no error or dialogue, and fetch nothing."""
    page, trouble = browser.new_page(viewport={"width": 1100, "height": 900}), []
    page.set_default_timeout(90_000)
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("request", lambda r: r.url.endswith("report.html") or trouble.append(r.url))

    def open_page(folder):
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector("body[data-state]")
        return page

    yield open_page
    page.close()
    assert trouble == []


def plot(page, title):
    return page.locator(f".bar:has(h3:text-is('{title}')) + .js-plotly-plot")


def wait_until(page, chart, condition):
    page.wait_for_function(f"plot => {condition}", arg=chart.element_handle())


def place_in(chart, across):
    chart.scroll_into_view_if_needed()
    box = chart.locator(".nsewdrag").bounding_box()
    return box["x"] + across * box["width"], box["y"] + box["height"] / 2


def test_a_run(visit, tmp_path):
    flows = [flow("ac", name=NAMES[0], weight=3), flow("ac", name=NAMES[1], stop=6)]
    result = lab.simulate(lab.parse(line("100M", "10M", duration=10, flows=flows)))
    lab.save(result, tmp_path)
    page = visit(tmp_path)
    rates, queues = plot(page, "Receive rates"), plot(page, "Queues")
    assert rates.locator(".legendtext").all_text_contents() == NAMES
    assert f"{result.summary.totals.links['b>c'].utilisation:.1%}" in page.inner_text("body")

    page.mouse.move(*place_in(rates, 0.4))
    rates.locator(".hoverlayer .legendtext").first.wait_for()
    rate_mbps = result.summary.phases[0].flows[NAMES[0]].measured_bps / 1e6
    assert f"{NAMES[0]} : {rate_mbps:.4g}" in rates.locator(".hoverlayer").text_content()

    page.mouse.down()
    page.mouse.move(*place_in(rates, 0.6), steps=4)
    page.mouse.up()
    wait_until(page, queues, "plot.layout.xaxis.range[0] > 4 && plot.layout.xaxis.range[1] < 6.5")

    rates.locator(".infolayer .legendtoggle").first.click()
    prices = plot(page, "Path prices, as the sources hear them")
    wait_until(page, prices, "plot.querySelectorAll('.scatterlayer .trace').length == 2")
    assert prices.evaluate("p => p.data.filter(t => t.visible === true).map(t => t.meta)") == [1, 1]
    assert 4 < prices.evaluate("plot => plot.layout.xaxis.range[0]") < 5

    network = page.locator(".network .js-plotly-plot")
    for index, phase in enumerate(result.summary.phases):
        page.select_option(".network select", index=index)
        price = f"{phase.links['b>c'].optimal_price:.4g}"
        network.locator(".textpoint", has_text=price).wait_for()
    assert sorted(network.locator(".textpoint text").all_text_contents()) == [price, "a", "b", "c"]
    network.locator(".trace", has_text=price).locator(".point").hover(force=True)
    network.locator(".hovertext", has_text="b>c").wait_for()


def test_any_of_many_flows_can_be_found(visit, tmp_path):
    flows = [flow("ab", name=f"f{n}", weight=1 + n) for n in range(40)]
    lab.save(lab.simulate(lab.parse(line("1G", duration=2, flows=flows))), tmp_path)
    page = visit(tmp_path)
    rates = plot(page, "Receive rates")
    assert rates.locator(".legendtext").all_text_contents() == [f"f{n}" for n in range(32, 40)]
    page.get_by_text("Hide all").click()
    page.get_by_placeholder("Filter by name").fill("F17")
    page.get_by_text("Show those listed").click()
    wait_until(page, rates, "plot.data.length == 2 && plot.data[0].name == 'f17'")
    assert "Showing 1 of 40" in page.inner_text("body")


def test_a_sweep_has_error_bars(visit, tmp_path):
    document = line("5M", emulate={"loss": "2%"}, duration=2, flows=[flow("ab")])
    vary = {"links.capacity": ["1mbit", "2mbit", "4mbit"], "flows.0.name": NAMES}
    swept = lab.sweep(document, vary, seeds=2, out=tmp_path)
    chart = plot(visit(tmp_path), "Delivered, all flows")
    assert chart.locator(".errorbar").count() == 6
    assert chart.locator(".xtick").all_text_contents() == vary["links.capacity"]
    assert chart.locator(".legendtext").all_text_contents() == [f"flows.0.name={n}" for n in NAMES]
    mean_mbps = sum(row["delivered_bps"] for row in swept.rows[:2]) / 2e6
    assert chart.evaluate("plot => plot.data[0].y[0]") == pytest.approx(mean_mbps, rel=1e-4)


def test_a_comparison(visit, tmp_path):
    lab.compare("three-sources", "auto,gradient", search=False, out=tmp_path)
    chart = plot(visit(tmp_path), "The longest queue")
    assert chart.locator(".legendtext").all_text_contents() == ["auto", "gradient"]


def test_a_workload_is_one_curve_and_each_completion_a_point(visit, tmp_path):
    workload = flow("ab", name="web", load="20%", size="50kB", stop=2)
    result = lab.simulate(lab.parse(line("10M", duration=4, workloads=[workload])))
    lab.save(result, tmp_path)
    page = visit(tmp_path)
    legend = plot(page, "Receive rates").locator(".legendtext")
    assert legend.all_text_contents() == ["web (all flows)"]
    points = plot(page, "Time against size").locator(".scatterlayer .point")
    assert points.count() == 2 * result.summary.totals.workloads["web"].completed > 0


def test_the_labels_of_logarithmic_axes_do_not_overlap(visit, tmp_path):
    flows = [flow("ab", size=size) for size in ("3kB", "40kB", "900kB")]
    lab.save(lab.simulate(lab.parse(line("10M", duration=2, flows=flows))), tmp_path)
    chart = plot(visit(tmp_path), "Time against size")
    for ticks, start, length in ((".xtick", "x", "width"), (".ytick", "y", "height")):
        boxes = [label.bounding_box() for label in chart.locator(f"{ticks} text").all()]
        spans = sorted((box[start], box[start] + box[length]) for box in boxes)
        assert len(spans) >= 2
        assert all(before[1] <= after[0] for before, after in itertools.pairwise(spans))
