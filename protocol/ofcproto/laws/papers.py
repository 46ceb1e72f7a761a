"""Every law but `auto`. A new one is imported here, so that it registers itself."""

# ruff: noqa: F401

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
