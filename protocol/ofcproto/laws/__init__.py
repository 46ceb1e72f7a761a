"""Control laws. A new one is a module here, imported below so that it registers itself."""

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
from ofcproto.laws.count import Count
from ofcproto.laws.gradient import Gradient
from ofcproto.laws.inexact import Inexact
from ofcproto.laws.kelly import KellyDual, KellyPrimal
from ofcproto.laws.newton import Newton
from ofcproto.laws.poljak import Poljak
from ofcproto.laws.proximal import Proximal
from ofcproto.laws.registry import register
from ofcproto.laws.rem import Rem
from ofcproto.laws.tcp import Reno2Red, Reno2Rem, RenoRed, RenoRem, VegasDelay, VegasRem
from ofcproto.laws.utilities import Demand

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
