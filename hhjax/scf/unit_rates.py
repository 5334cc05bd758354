"""The household's process is linear in its rates, so each rate's part can be taken alone."""

import numpy as np

from hhjax.household import Rates, States


def unit(name: str) -> Rates:
    """That rate at 1, and every other at 0."""
    return Rates(*(float(field == name) for field in Rates._fields))


def edges_per_unit(states: States, name: str) -> np.ndarray:
    return states.edge_rates(unit(name))
