"""The largest inputs that hhjax accepts. docs/config.md lists them for users."""

CONFIG_BYTES = 400_000
CONFIG_DEPTH = 16
CONFIG_VALUES = 10_000  # after aliases are expanded

HOUSEHOLD_SIZE = 1_000
LISTED_PEOPLE = 10_000_000  # rows of a table of people
FILLED_PEOPLE = 200_000_000  # of such a table as it fills `m`, over all of a sweep's `m` and draws
TYPES = 60  # in a table of people
SPREAD = 5
SEASON_PARTS = 5_000
DRAWS = 10_000
MEMBER_STATES = 256  # of a household with member types, whose theory costs their cube
ACTION_SIZE = 100  # n, or the root of the sum of the squares of mixed sizes
HOUSEHOLDS = 1_000_000_000
TORUS_REACH = 1_000
FIT_REACH = {"ring": 4_000, "torus": 40}  # of a fit at finite range
FIT_RANGES = 50  # in one list
RING_PEOPLE = 100_000_000
EXACT_MIXING_PEOPLE = 2_000_000_000
TOKENS = 2**30  # the room that one replica of an uneven population may need
LEAP_HOUSEHOLD_SIZE = 100
LEAP_ATTEMPTS = 1e9  # tau * (gamma + (n - 1) w + b)
LEAP_STEPS = 2_000  # that differ in length or rates, at one point
LEAP_TABLE_BYTES = 1_000_000_000  # for all of those
LEAP_MEMBER_EVENTS = 10_000  # in a household in one step, with member types under random mixing
RATE = 1e12
TIME = 1e12
FACTOR = 1e6  # on a rate, by interventions, a season or a table of people
SMALLEST = 1e-30  # of any rate or time that is not 0

SIMULATED_POINTS = 100_000
SCF_POINTS = 10_000_000
REPLICAS = 10_000_000
SAMPLES = 1_000_000
TREATMENTS = 20_000  # in one plan
CHANGES = 2_000_000  # in all the plans of a sweep
UNITS = 1_000_000
SEARCH_SECONDS = 1e8  # estimated, on one core, for one threshold
LIFETIME_SECONDS = 1e6  # the same, for one lifetime
