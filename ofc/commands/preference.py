"""The options that say what a flow is worth. Every command that sends has them."""

from ofc.commands.flags import NAME, RATE, RATE_OR_ZERO, WEIGHT, option, stack
from ofcd.runtime.console import Parsed

_CLASSES = "high, default, low, or one of the network file's classes."
class_option = option("--class", NAME, _CLASSES, name="traffic_class")
_UTILITIES = "log, log1p, alpha or quadratic; under count or proximal also linear or piecewise."
_POINTS = Parsed("rate=worth,...", "laws.utilities.parse_points")

preference_options = stack(
    class_option,
    option("--weight", WEIGHT, "The flow's importance within its class.", "1"),
    option("--utility", Parsed("name", "laws.utilities.parse_utility"), _UTILITIES, "log"),
    option("--alpha", Parsed("number", "units.parse_alpha"), "For --utility alpha."),
    option("--points", _POINTS, "For --utility piecewise, as 1mbit=3,5mbit=5."),
    option("--min-rate", RATE_OR_ZERO, "As 500k."),
    option("--max-rate", RATE, "As 20mbit or 400pps."),
)
PREFERENCE_KEYS = ("traffic_class", "weight", "utility", "alpha", "points", "min_rate", "max_rate")
"""The names under which the options reach a command, which are those of `Call`'s fields."""
