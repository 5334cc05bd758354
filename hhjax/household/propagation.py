"""How the chances of a household's states move in time, under a constant force."""

from typing import Any

import jax
import numpy as np

from hhjax.household.states import States
from hhjax.household.transitions import Rates


def propagator(states: States, rates: Rates, time: float) -> Any:
    """The chance of going from each state (the last axis but one) to each state in this time.

    The rates broadcast as in `States.edge_rates`. A state that nothing leaves stays exactly.
    """
    generator = time * states.generator(rates)
    if isinstance(generator, jax.Array):
        return jax.scipy.linalg.expm(generator, max_squarings=64)
    from scipy.linalg import expm  # slow to import

    stays = ~generator.any(axis=-1, keepdims=True)
    chances = np.where(stays, np.eye(len(states.kind)), expm(generator).clip(0, None))
    return chances / chances.sum(axis=-1, keepdims=True)
