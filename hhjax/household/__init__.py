"""The process in one household under a given force from outside.

`transitions` states it. `states` lists its states and their generator, `steady` gives its steady
state, and `propagation` its course in time. `treatment` has what a plan does to it.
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
    detection_doses,
    is_birth_death,
)
from hhjax.household.treatment import Round, detection_generator, round_of

__all__ = [
    "INFECTION",
    "RECOVERY",
    "TRANSITIONS",
    "Rates",
    "Round",
    "States",
    "Transition",
    "detection_doses",
    "detection_generator",
    "is_birth_death",
    "propagator",
    "round_of",
    "steady_state",
]
