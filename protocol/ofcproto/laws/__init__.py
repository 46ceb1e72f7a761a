"""Control laws. Those of `papers` are loaded on first use, so that a daemon starts fast."""

from typing import TYPE_CHECKING

from ofcproto.laws.auto import Auto
from ofcproto.laws.base import (
    Algorithm,
    BestResponse,
    Declaration,
    LinkLaw,
    LinkSample,
    PathSample,
    Periodic,
    SourceLaw,
)
from ofcproto.laws.registry import register
from ofcproto.laws.utilities import Demand

if TYPE_CHECKING:
    from ofcproto.laws.count import Count
    from ofcproto.laws.gradient import Gradient
    from ofcproto.laws.inexact import Inexact
    from ofcproto.laws.kelly import KellyDual, KellyPrimal
    from ofcproto.laws.newton import Newton
    from ofcproto.laws.poljak import Poljak
    from ofcproto.laws.proximal import Proximal
    from ofcproto.laws.rcp import Rcp
    from ofcproto.laws.rem import Rem
    from ofcproto.laws.tcp import Reno2Red, Reno2Rem, RenoRed, RenoRem, VegasDelay, VegasRem

__all__ = [
    "Algorithm",
    "Auto",
    "BestResponse",
    "Count",
    "Declaration",
    "Demand",
    "Gradient",
    "Inexact",
    "KellyDual",
    "KellyPrimal",
    "LinkLaw",
    "LinkSample",
    "Newton",
    "PathSample",
    "Periodic",
    "Poljak",
    "Proximal",
    "Rcp",
    "Rem",
    "Reno2Red",
    "Reno2Rem",
    "RenoRed",
    "RenoRem",
    "SourceLaw",
    "VegasDelay",
    "VegasRem",
    "register",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'ofcproto.laws' has no attribute {name!r}")
        from ofcproto.laws import papers

        return getattr(papers, name)

    def __dir__() -> list[str]:
        return __all__
