"""The style that all figures share, and their files.

A figure is made by a function with no arguments, which `draw` calls in the style of a `Look`.
"""

import io
import math
import string
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import offset_copy

from ofc.lab.results.display import DEFAULT_LOOK, Look
from ofc.lab.results.folder import save_bytes

# Okabe and Ito's palette, which readers with any kind of colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B6F00", "#666666")
INK = "#1a1a1a"
FAINT = "#6b6b6b"
DASHED = (0, (4, 2.5))
DOTTED = (0, (1, 2))

Dashes = tuple[int, tuple[float, float]]
Entries = list[tuple[Artist, str]]
Picture = dict[str, bytes]
"""A figure's files, by suffix."""
Figures = dict[str, Callable[[], Figure]]
"""The function that makes each figure, by the name of its files."""

# A figure narrower than this has smaller text, and its legends under the plots.
_NARROW_IN = 6.5
# The mean width of a letter, as a share of the font's size.
_LETTER_EM = 0.58
_BELOW = "legend-below"

# With no dates in them, the same results give the same bytes.
_METADATA: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
    "svg": {"Date": None, "Creator": None},
}
SUFFIXES = tuple(_METADATA)


@contextmanager
def style(look: Look = DEFAULT_LOOK) -> Iterator[None]:
    with warnings.catch_warnings(), mpl.rc_context():
        # The page shows such a name properly; a picture has only the fonts that are installed.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        mpl.rcdefaults()
        mpl.rcParams.update(
            {
                "figure.figsize": (look.width_in, look.width_in / 2),
                "font.size": 8 if look.width_in < _NARROW_IN else 10,
                "text.parse_math": False,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "axes.titlelocation": "left",
                "axes.titlesize": 8.5 if look.width_in < _NARROW_IN else 11,
                "axes.grid": True,
                "axes.grid.axis": "y",
                "axes.axisbelow": True,
                "axes.formatter.useoffset": False,
                "axes.formatter.limits": (-4, 6),
                "grid.color": "#e8e8e8",
                "legend.frameon": False,
                "lines.linewidth": 1.4,
                # Many publishers refuse the Type 3 fonts that are the default.
                "pdf.fonttype": 42,
                "svg.hashsalt": "ofc",
            }
        )
        yield


class Sheet(Figure):
    """A figure that keeps its style when a user saves it, and shows itself in a notebook."""

    look = DEFAULT_LOOK

    def savefig(self, *args: Any, **options: Any) -> None:
        options.setdefault("dpi", 200)
        with style(self.look):
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        return buffer.getvalue()


def width_in() -> float:
    return float(mpl.rcParams["figure.figsize"][0])


def is_narrow() -> bool:
    return width_in() < _NARROW_IN


def sheet(height_in: float) -> Figure:
    """`height_in` is for the default width. It shrinks less than the width, as text needs room."""
    scale = max(width_in() / DEFAULT_LOOK.width_in, 0.55)
    return Sheet(figsize=(width_in(), scale * height_in), layout="constrained")


def panels(count: int, caption: str, share_time: bool = True) -> tuple[Figure, list[Axes]]:
    figure = sheet(1.6 + 2.8 * count)
    axes = figure.subplots(count, 1, sharex=share_time, squeeze=False)
    add_caption(figure, caption)
    return figure, list(axes[:, 0])


def add_caption(figure: Figure, text: str) -> None:
    figure.supxlabel(text, fontsize="small", color=FAINT, x=0.008, ha="left", wrap=True)


def label(text: str, maximum: int = 40) -> str:
    short = text if len(text) <= maximum else text[: maximum - 1] + "…"
    # matplotlib leaves out a label that starts with an underscore.
    return f" {short}" if short.startswith("_") else short


def label_log_axis(axis: Axis, formatter: Formatter | str = "{x:g}") -> None:
    """Give it at least two labels, in plain numbers: the style turns mathematical text off."""
    low, high = axis.get_view_interval()
    if high < 10 * low:
        axis.set_major_locator(MaxNLocator(4 if is_narrow() else 5, steps=[1, 2, 5, 10]))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1, 3)))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(NullFormatter())


def _entry_in(entries: Entries) -> float:
    """The width of the widest entry in a legend."""
    letters = max(len(row) for _, text in entries for row in label(text).split("\n"))
    return float(mpl.rcParams["font.size"] / 72 * (4 + _LETTER_EM * letters))


def key_line(dashes: Dashes) -> Line2D:
    """Stands in a legend for the lines that show the optimum."""
    return Line2D([], [], color=INK, linewidth=1, linestyle=dashes)


def fits_beside(entries: Entries) -> bool:
    return not is_narrow() and _entry_in(entries) < width_in() / 3


def legend(axes: Axes, entries: Entries) -> None:
    """Beside the plot if there is room, or else under it, where it hides no data."""
    if not entries:
        return
    labels = [label(text) for _, text in entries]
    handles = [handle for handle, _ in entries]
    if fits_beside(entries):
        axes.legend(handles, labels, loc="upper left", handlelength=2.2)
        return
    em_in = mpl.rcParams["font.size"] / 72
    columns = max(1, int((width_in() - 0.6) / _entry_in(entries)))
    key = axes.legend(handles, labels, loc="upper center", ncols=columns, columnspacing=1)
    key.set_gid(_BELOW)
    figure = axes.get_figure(root=True)
    assert figure
    figure.set_figheight(figure.get_figheight() + 1.5 * em_in * math.ceil(len(labels) / columns))


def draw(make: Callable[[], Figure], look: Look = DEFAULT_LOOK) -> Figure:
    with style(look):
        figure = make()
        if isinstance(figure, Sheet):
            figure.look = look
        for axes in figure.axes:
            _place_legend(axes, figure)
        if look.titles:
            _wrap_titles(figure)
        else:
            _remove_titles(figure)
    return figure


def _place_legend(axes: Axes, figure: Figure) -> None:
    """Clear of the axis on that side, whose labels are known only once the figure is complete."""
    if not (key := axes.get_legend()):
        return
    em = mpl.rcParams["font.size"]
    if key.get_gid() == _BELOW:
        corner, across, up = (0.5, 0.0), 0.0, -3 * em if axes.get_xlabel() else 0.0
    else:
        corner, across, up = (1.0, 1.0), 5 * em if axes.child_axes else 0.0, 0.0
    key.set_bbox_to_anchor(corner, offset_copy(axes.transAxes, figure, across, up, units="points"))


def _wrap_titles(figure: Figure) -> None:
    """matplotlib's own wrapping comes after its layout, which would leave no room for it."""
    letter_in = _LETTER_EM * mpl.rcParams["axes.titlesize"] / 72
    for axes in figure.axes:
        if (title := axes.get_title("left")) and (place := axes.get_subplotspec()):
            space_in = (width_in() - 0.5) / place.get_gridspec().ncols
            axes.set_title(textwrap.fill(title, max(12, int(space_in / letter_in))))


def _remove_titles(figure: Figure) -> None:
    """Several panels get letters instead, to which a paper's caption can refer."""
    titled = [axes for axes in figure.axes if axes.get_title("left")]
    for axes, letter in zip(titled, string.ascii_lowercase, strict=False):
        axes.set_title(f"({letter})" if len(titled) > 1 else "")
    for text in figure.texts:
        text.set_visible(False)
        text.set_in_layout(False)


def render(figure: Figure, suffixes: Iterable[str]) -> Picture:
    picture = {}
    for suffix in suffixes:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=suffix, metadata=_METADATA[suffix])
        picture[suffix] = buffer.getvalue()
        # Laying a figure out takes half of the time, and once is enough.
        figure.set_layout_engine(None)
    return picture


def render_all(figures: Figures, look: Look = DEFAULT_LOOK) -> dict[str, Picture]:
    return {name: render(draw(make, look), SUFFIXES) for name, make in figures.items()}


def write(folder: Path, pictures: Mapping[str, Picture]) -> None:
    for name, picture in pictures.items():
        for suffix, data in picture.items():
            save_bytes(folder / f"{name}.{suffix}", data)
