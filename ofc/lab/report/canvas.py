"""The look that all figures share, and their files."""

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter

from ofc.lab.results import replacing

# Okabe and Ito's palette, which readers with any kind of colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B6F00", "#666666")
INK = "#1a1a1a"
FAINT = "#6b6b6b"
DASHED = (0, (4, 2.5))
DOTTED = (0, (1, 2))

Entries = list[tuple[Artist, str]]
Picture = dict[str, bytes]
"""A figure's files, by suffix."""

# With no dates in them, the same results give the same bytes.
_METADATA: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
    "svg": {"Date": None, "Creator": None},
}
SUFFIXES = tuple(_METADATA)


@contextmanager
def style() -> Iterator[None]:
    with warnings.catch_warnings(), mpl.rc_context():
        # The page shows such a name properly; a picture has only the fonts that are installed.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        mpl.rcdefaults()
        mpl.rcParams.update(
            {
                "font.size": 10,
                "text.parse_math": False,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "axes.titlelocation": "left",
                "axes.titlesize": 11,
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


def panels(count: int, caption: str, share_time: bool = True) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, 1.6 + 2.8 * count), layout="constrained")
    axes = figure.subplots(count, 1, sharex=share_time, squeeze=False)
    figure.supxlabel(caption, fontsize=8, color=FAINT, x=0.008, ha="left", wrap=True)
    return figure, list(axes[:, 0])


def label(text: str, most: int = 40) -> str:
    short = text if len(text) <= most else text[: most - 1] + "…"
    # matplotlib leaves out a label that starts with an underscore.
    return " " * short.startswith("_") + short


def label_log_axis(axis: Axis, formatter: Formatter | str = "{x:g}") -> None:
    """Give it at least two labels, in plain numbers: the style turns mathematical text off."""
    low, high = axis.get_view_interval()
    if high < 10 * low:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(NullFormatter())


def legend(axes: Axes, entries: Entries) -> None:
    """Beside the plot, where it hides no data."""
    if not entries:
        return
    labels = [label(text) for _, text in entries]
    handles = [handle for handle, _ in entries]
    axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1.0, 1.0), handlelength=2.2)


def render(figure: Figure, suffixes: Iterable[str] = SUFFIXES) -> Picture:
    """Call this within `style`."""
    picture = {}
    for suffix in suffixes:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=suffix, dpi=200, metadata=_METADATA[suffix])
        picture[suffix] = buffer.getvalue()
        # Laying a figure out takes half of the time, and once is enough.
        figure.set_layout_engine(None)
    return picture


def write(folder: Path, pictures: Mapping[str, Picture]) -> None:
    for name, picture in pictures.items():
        for suffix, data in picture.items():
            with replacing(folder / f"{name}.{suffix}") as draft:
                draft.write_bytes(data)
