"""How results show themselves, and how a user wants their figures to look."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

from ofcproto.errors import InputError, prefixed, quote
from ofcproto.units import split_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A point is TeX's, so that the value of \columnwidth can be given as it is printed.
_INCHES = {"": 1.0, "in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4, "pt": 1 / 72.27}
_MIN_WIDTH_IN, _MAX_WIDTH_IN = 2.0, 30.0


@dataclass(frozen=True)
class Look:
    """A figure's width, and whether it has titles and a caption."""

    width_in: float = 9.0
    titles: bool = True

    @classmethod
    def of(cls, width: str | float | None, titles: bool = True) -> Self:
        """`width` is a length such as "8.5cm", or a number of inches."""
        if width is None:
            return cls(titles=titles)
        with prefixed("width: "):
            number, unit = split_quantity(width, '"8.5cm"')
        if unit.lower() not in _INCHES:
            raise InputError(
                f"width: {quote(width)} is not in cm, mm, in or pt. Write it like 8.5cm."
            )
        if not _MIN_WIDTH_IN <= (inches := number * _INCHES[unit.lower()]) <= _MAX_WIDTH_IN:
            raise InputError(
                f"width: {quote(width)} is {inches:.3g} inches, and a figure may have "
                f"{_MIN_WIDTH_IN:g} to {_MAX_WIDTH_IN:g}. Write it like 8.5cm."
            )
        return cls(inches, titles)


DEFAULT_LOOK = Look()


class Viewer(Protocol):
    """Draws any kind of result."""

    def plot(self, result: Any, figure: str, look: Look) -> "Figure": ...

    def html(self, result: Any) -> str: ...

    def write(self, result: Any, folder: Path, look: Look) -> None: ...


class Displayed:
    """The base of a result that has figures, and shows its tables in a notebook."""

    viewer: ClassVar[Callable[[], Viewer]]
    """Set by `ofc.lab.api`, since the report depends on the results and not the reverse."""

    def _repr_html_(self) -> str:
        return Displayed.viewer().html(self)

    def _plot(self, figure: str, width: str | float | None, titles: bool) -> "Figure":
        return Displayed.viewer().plot(self, figure, Look.of(width, titles))
