import pytest


@pytest.fixture(scope="module")
def png_only():
    """Leaves out each figure's SVG and PDF, which take half of a report's time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ofc.lab.report.canvas.SUFFIXES", ("png",))
        yield
