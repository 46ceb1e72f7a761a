"""The controller's tuning, with reasons. docs/internals/congestion.md has the laws."""

# The target delay

# Timers and schedulers add about this much delay anyway, so a shorter queue cannot be measured.
MIN_TARGET_S = 0.003
# A link whose delay is noisy keeps so many times the noise. With less, a radio often runs empty.
NOISE_GAIN = 7.0
# The noise is a mean over so many beats, which is about half a second.
NOISE_BEATS = 40
# More than this helps a radio little, and makes calls late.
MAX_NOISE_TARGET_S = 0.04
# A queue stands, which shows that the link is busy, when it is over this share of its target.
STANDING = 0.3
# A buffer that has overflowed is filled to this share at most. The rest is room for bursts.
BUFFER_SHARE = 0.6
# Ten times what quartz clocks differ by. A larger margin would hide a slowly growing queue.
MAX_DRIFT = 0.0015

# The rate

# As in TCP's first window. It fits the smallest buffers.
INITIAL_PACKETS = 10
# The delivery rate is a mean over this time. Shorter follows noise, and longer misses a fade.
# On a slow link it is over so many packets, since one more or fewer must not look like a change.
MEAN_S = 0.08
MEAN_PACKETS = 6
# A queue is drained over one loop delay, or over this time if that is longer. Faster oscillates.
DRAIN_S = 0.05
# An excess is drained over at least so many target delays. On a noisy link much of it goes by
# itself, and a faster cut then leaves the link idle.
DRAIN_TARGETS = 3.0
# The deepest cut for a long queue. The window does the rest, and a deeper cut wastes a recovery.
MIN_GAIN = 0.2
# With several classes, a deeper cut would starve the urgent ones for a queue that others made. The
# window then limits the queue, and the tree decides who waits.
MIN_CLASSES_GAIN = 0.95
# The rate stays high enough for reports to show that a link has come back.
MIN_PPS = 2.0
# With no queue, the rate is raised by a share that doubles each loop delay between these bounds.
# The first keeps a steady link's queue within its target. The last is a little over slow start's.
MIN_GROWTH = 0.015
MAX_GROWTH = 1.4
# Behind a policer it starts from this, and doubles once in a test's time, as each excess is lost.
SLOW_GROWTH = 0.005
# Each loop delay with a queue divides that share by this, so that a noisy link keeps some of it.
GROWTH_DECAY = 6.0
# Below this share of the link's recent best, a rate is abnormal. With no queue it is restored at
# once, and with a standing one the link looks for cross traffic.
LOW_SHARE = 0.4
# How long the recent best, and how much the rate varies, are remembered. Fades are shorter.
MEMORY_S = 10.0

# Tests

# A test lasts this long and some loop delays, which is time for our own queue to drain.
TEST_S = 0.3
TEST_LOOPS = 3.0
# On the noisiest links a queue gets this much longer before it is suspected of being cross traffic.
# A test would only make a fade worse. On a steady link it gets next to nothing.
FADE_S = 2.5
# A back-off test sends this share of what was arriving, which is enough to satisfy a policer.
BACK_OFF = 0.96
# So many losses beyond the random ones seldom happen by chance.
ALARM_PACKETS = 8.0
# Loss below this is not worth a test.
HARMLESS_LOSS = 0.005
# A back-off test sends enough to lose so many packets if the loss goes on. Fewer may all arrive.
TEST_LOSSES = 12
# Random loss is a mean over so many packets, and is not believed above the share.
LOSS_PACKETS = 2000
MAX_RANDOM_LOSS = 0.4
# The share of a link that is claimed beside cross traffic. It is under half, so that two daemons
# that take each other for cross traffic still let the queue drain.
CLAIM = 0.47
# A burst holds what is claimed in this time, and at least so many packets. Timestamps cannot
# resolve a shorter one.
BURST_LENGTH_S = 0.02
BURST_PACKETS = 4
# The rate of the whole link is the median of so many bursts, so that two may be disturbed.
BURSTS = 5
# One TCP flow keeps far less than this share of our packets from arriving. More shows that the
# claim is too large.
MAX_SHORTFALL = 0.2
# After this long beside cross traffic, the least queue seen is taken for a longer path.
MAX_COMPETING_S = 30.0

# Beats and the window

# Beats take this share of a link. Fewer make the loop delay longer, and more cost goodput.
BEAT_SHARE = 0.012
# Below the first gap, beats cost processor time and add nothing. Above the last, fades are missed.
MIN_BEAT_GAP_S = 0.01
MAX_BEAT_GAP_S = 0.1
# So many beats in a row are seldom lost at random. More, over a test's time, are an outage.
OUTAGE_BEATS = 5
# The window allows for the reports' mean lateness over so many beats, and so many deviations.
LAG_BEATS = 16
LAG_DEVIATIONS = 2.0
# A link that carries what its file says takes a burst of this length, as from a stalled sender.
BURST_MARGIN_S = 0.03

# A rate below this share of a known one falls short of it by more than errors of measurement.
SHORT = 0.8

# Shared lines

# Links share a line if their queues have been alike for about this long.
AGREEMENT_S = 0.7
# Two queues, or two bursts, are alike within this share, since they cross at different moments.
ALIKE = 0.25
# A line's deepest cut. Its news is older than a link's, and its links' windows act sooner.
MIN_LINE_GAIN = 0.5

# The processor

# The first estimate of its capacity. Few hosts are slower.
INITIAL_PPS = 200_000.0
# How often its buffers are looked at. It is several of the kernel's time slices.
REVIEW_S = 0.025
# A full socket buffer counts as a queue of this length, which is what one holds at a high rate.
FULL_BUFFER_S = 0.015
# The share of a buffer to aim at. The rest is room for the next time that the process is delayed.
TARGET_FILL = 0.4
# It stays priced for this long after it was last busy, so that its flows' declarations are kept.
LINGER_S = 3.0
