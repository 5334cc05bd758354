"""The process in one household under a given force from outside.

`transitions` states it. `states` lists its states and their generator, `steady` gives its steady
state, and `propagation` its course in time.
"""

from hhjax.household.propagation import propagator
from hhjax.household.states import States
from hhjax.household.steady import steady_state
from hhjax.household.transitions import (
    INFECTION,
    RECOVERY,
    TRANSITIONS,
    Rates,
    Transition,
    is_birth_death,
)

__all__ = [
    "INFECTION",
    "RECOVERY",
    "TRANSITIONS",
    "Rates",
    "States",
    "Transition",
    "is_birth_death",
    "propagator",
    "steady_state",
]
