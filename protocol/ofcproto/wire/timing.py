"""The times that the protocol fixes for beats, because a neighbour or a NAT relies on them."""

IN_USE_GAP_S = 0.1
IDLE_GAP_S = 1.0

QUIET_AFTER_S = 10.0
# Some NATs forget a mapping after 30 s. One end waits longer, so that only the other's beats go.
QUIET_GAPS_S = (20.0, 23.0)

# An overdue beat is followed by enough quick ones that heavy loss does not look like an outage.
# The link is down once they have all gone, and the report is late by the last of these.
QUICK_GAP_S = 0.025
DOWN_AFTER_BEATS = 12
DOWN_AFTER_S = 0.45
