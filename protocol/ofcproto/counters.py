"""What a daemon has done with packets. docs/guide/monitoring.md explains each count."""

Counters = dict[str, int]

CARRIED = ("forwarded", "delivered")
"""The counts of data that went on. Every other count is of something that went wrong."""

_DROPPED = (
    "malformed", "stranger", "bad_price", "no_circuit", "no_route", "no_sink", "mismatch", "full",
    "policed", "unauthentic", "replayed", "no_session", "bad_report", "internal_error",
    "incomplete", "unknown_subtype", "quota",
)  # fmt: skip


def new_counters() -> Counters:
    return dict.fromkeys(CARRIED + _DROPPED, 0)
