"""Bounds on input and on tables. docs/reference/network-file.md lists them for users."""

FILE_BYTES = 4 * 1024 * 1024
NODES = 4096
LINKS = 16_384
FLOWS = 20_000
EVENTS = 20_000
WORKLOADS = 1000
# That all workloads are expected to bring, and the memory that each takes in a simulation.
DRAWN_FLOWS = 1_000_000
DRAWN_FLOW_BYTES = 4000
NAME_BYTES = 64
# They bound the work of dividing a link.
CLASSES = 256
CLASS_DEPTH = 8
SERVICES = 4096
MATCH_RULES = 256
# In one list of addresses, subnets or ports.
IP_VALUES = 256

# The count of congested links has six bits.
HOPS = 63
# Keeps a probe inside IPv6's smallest MTU.
ROUTE_BYTES = 1100
PATHS = 16
# Of one flow. An echo has room for the counts of so many.
RECEIVERS = 48

MIN_PACKET_BYTES = 64
# The most that UDP over IPv4 carries.
MAX_PACKET_BYTES = 65_507

# Circuits in one daemon or one sink, and listening clients of one daemon.
CIRCUITS = 65_536
LISTENERS = 4096
CLIENTS = 65_536
# Pings that one daemon has started in the last few seconds.
PINGS = 256
# Flows at one server, and connections in one flow.
CHANNELS = 1024
STREAMS = 1024

# Beats (keep-alive packets) on one link that may still be answered.
BEATS = 256

# Direct links of one daemon, and its own addresses that it offers for one.
DIRECT_LINKS = 256
CANDIDATES = 8

# Keys in a key file.
KEYS = 4
# On each keyed link: sessions that receive, unfinished handshakes in each direction, and runs
# of the neighbour's daemon whose handshakes are remembered.
SESSIONS = 4
HANDSHAKES = 16
STARTS = 256
# How many packets may overtake a sealed one.
REPLAY_WINDOW = 16_384

MIN_RATE_BPS = 1e-3
MAX_RATE_BPS = 1e15
MAX_SIZE_BYTES = 1e18
MAX_TIME_S = 1e8
# A real host's timers have this resolution, so only the simulator can take shorter samples.
MIN_SAMPLE_S = 0.001
MIN_SIMULATED_SAMPLE_S = 1e-6
MIN_WEIGHT = 1e-18
MAX_WEIGHT = 1e18
MIN_ALPHA = 0.05
MAX_ALPHA = 20.0
