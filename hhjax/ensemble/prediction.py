"""What the self-consistent field predicts for a simulated point.

Each point is solved by itself, so that its last digit does not depend on the rest of a sweep.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from hhjax.devices import own_settings
from hhjax.model.field import Field
from hhjax.model.point import Point
from hhjax.model.programme import Programme
from hhjax.scf.dynamics import follow
from hhjax.scf.steady import state_chances
from hhjax.scf.summary import summarize

TRAJECTORY_STATES = 600  # a step of the solver costs their cube


@functools.lru_cache(maxsize=1024)
def _steady(field: Field) -> dict[str, Any]:
    with own_settings():
        return jax.device_get(summarize(field.model()))


def predict(field: Field, m: int) -> dict[str, float]:
    steady = _steady(field)
    sigma = float(steady["sigma_household"])
    return {
        "f_scf": float(steady["f"]),
        "sigma_household_scf": sigma,
        "sigma_total_scf": sigma * math.sqrt(m),
        "sigma_total_lna": math.sqrt(steady["lna_variance_per_household"] * m),
    }


def group_levels(field: Field) -> np.ndarray:
    """The steady level of each type, or else of each size."""
    return np.atleast_1d(_steady(field)["f_member"])


@functools.lru_cache(maxsize=1024)
def steady_chances(field: Field, point: Point) -> tuple[float, ...]:
    """The chance of each state of each size that the point has, as a task takes them."""
    chances: Any = state_chances(field.model())
    if not field.members:
        chances = np.concatenate([chances[size] for size in point.households.sizes])
    return tuple(np.ravel(chances).tolist())


def can_follow(field: Field) -> bool:
    return sum(field.sizes) <= TRAJECTORY_STATES


@functools.lru_cache(maxsize=16)
def trajectory(
    field: Field, times: tuple[float, ...], fraction: float | None, programme: Programme
) -> np.ndarray:
    """The level at each time, from the steady state if there is no `fraction`."""
    if not can_follow(field):
        return np.full(len(times), np.nan)
    with own_settings():
        return np.asarray(follow(field.model(), np.array(times), fraction, programme))
