"""The frequency response of `proximal`, against the paper's formulas and against measurement."""

import math

import numpy as np
import pytest
from click.testing import CliRunner

from ofc import lab
from ofc.commands.response import response
from tests.support.documents import flow, line

pytestmark = pytest.mark.usefixtures("png_only")


def test_a_smaller_price_step_alone_raises_the_peak():
    # Equations (54) and (55): the peak is at sqrt(step * anchor_step), and its gain is about
    # sqrt(anchor_step / step) when that is large.
    steps = [(0.001, 0.1), (0.1, 0.1), (0.001, 0.001)]
    alone, large, both = lab.frequency_response("two-links", steps, intervals=1000)
    assert alone.frequencies[alone.gains.argmax()] == pytest.approx(math.sqrt(1e-4), rel=0.01)
    assert alone.gains.max() == pytest.approx(math.sqrt(100), rel=0.01)
    assert both.gains.max() == pytest.approx(large.gains.max(), rel=0.01)
    assert both.deviation_bps == pytest.approx(large.deviation_bps / 10, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-links", "triangle-noise"])
def test_the_measured_response_follows_the_theory(name):
    steps = (0.01, 0.1) if name == "two-links" else (0.003, 0.1)
    (found,) = lab.frequency_response(name, [steps], intervals=10_000)
    band = (found.measured_frequencies > 0.05) & (found.measured_frequencies < 0.3)
    expected = np.interp(found.measured_frequencies[band], found.frequencies, found.gains)
    assert found.measured_gains[band] == pytest.approx(expected, rel=0.25)
    assert found.measured_deviation_bps == pytest.approx(found.deviation_bps, rel=0.25)


def test_the_command_writes_a_table_and_a_picture(tmp_path):
    done = CliRunner().invoke(response, ["--intervals", "1000", "--out", str(tmp_path)])
    assert "peak gain" in done.output
    assert {"response.csv", "response.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("control", "message"), [({}, '"proximal"'), ({"algorithm": "proximal"}, "no full link has")]
)
def test_a_scenario_with_no_response_is_refused(control, message):
    scenario = lab.parse(line("10M", duration=1, control=control, flows=[flow("ab")]))
    with pytest.raises(lab.InputError, match=message):
        lab.frequency_response(scenario)
