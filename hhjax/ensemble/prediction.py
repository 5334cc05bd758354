"""What the self-consistent field predicts for a simulated point.

Each point is solved by itself, so that its last digit does not depend on the rest of a sweep. What
the SCF cannot give is NaN, and the functions named `why_no_...` give the cause.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hhjax.devices import own_settings
from hhjax.errors import InputError, RunError
from hhjax.model.field import Field
from hhjax.model.point import Point
from hhjax.model.programme import Programme
from hhjax.scf import sparse
from hhjax.scf.dynamics import follow, needs_sparse
from hhjax.scf.sparse.periodic import periodic
from hhjax.scf.sparse.stepping import SolverFailed
from hhjax.scf.sparse.system import system_of
from hhjax.scf.steady import state_chances
from hhjax.scf.summary import summarize

_DENSE_STATES = 600  # a step of the dense solver costs their cube
_FEW_CHANGES = 1000  # beyond which the dense solver is worth the seconds that it takes to compile


def _differ(field: Field) -> bool:
    return field.people is not None or bool(field.spread)


def why_no_level(field: Field) -> str | None:
    """If there is a cause, `predict` is all NaN, and there is no steady start."""
    return None if field.season is None else sparse.why_too_many(field)


def why_no_lna(field: Field) -> str | None:
    return sparse.why_no_variance(field) if _differ(field) or field.season else None


def why_no_course(field: Field, programme: Programme = ()) -> str | None:
    return None if _suits_dense(field, programme) else sparse.why_too_many(field, programme)


def _suits_dense(field: Field, programme: Programme) -> bool:
    return sum(field.sizes) <= _DENSE_STATES and not needs_sparse(field.model(), programme)


@functools.lru_cache(maxsize=1024)
def steady_values(field: Field) -> dict[str, Any]:
    """Those of `summarize`, with the LNA."""
    if why_no_level(field):
        types = () if field.people is None else field.people.type_names
        groups = len(field.members) or len(types) or len(field.sizes)
        names = "f", "sigma_household", "lna_variance_per_household"
        lengths = {"f_member": groups, "household_distribution": max(field.sizes) + 1}
        arrays = {name: np.full(length, math.nan) for name, length in lengths.items()}
        return dict.fromkeys(names, math.nan) | arrays
    with own_settings():
        found = jax.device_get(summarize(field.model()))
    if "lna_variance_per_household" not in found:
        variance = math.nan if why_no_lna(field) else sparse.variance(field)
        found["lna_variance_per_household"] = variance
    return found


def predict(field: Field, m: int) -> dict[str, float]:
    """With a season, these are of the periodic state pooled over a period."""
    steady = steady_values(field)
    sigma = float(steady["sigma_household"])
    return {
        "f_scf": float(steady["f"]),
        "sigma_household_scf": sigma,
        "sigma_total_scf": sigma * math.sqrt(m),
        "sigma_total_lna": math.sqrt(steady["lna_variance_per_household"] * m),
    }


def group_levels(field: Field) -> np.ndarray:
    """The steady level of each type, or else of each size."""
    return np.atleast_1d(steady_values(field)["f_member"])


def season_levels(field: Field) -> np.ndarray:
    """The periodic state's mean level in each part of the season."""
    assert field.season is not None
    if why_no_level(field):
        return np.full(len(field.season.parts), math.nan)
    return sparse.part_levels(field)


@functools.lru_cache(maxsize=1024)
def steady_chances(field: Field, point: Point) -> tuple[float, ...]:
    """The chance of each state of each size that the point has, as a task takes them.

    For people who differ it is the outside force alone, from which the product form gives them.
    """
    if field.season is not None:
        return _periodic_start(field, point)
    if _differ(field):
        return (field.b * float(steady_values(field)["f"]) + field.importation,)
    chances: Any = state_chances(field.model())
    if not field.members:
        chances = np.concatenate([chances[size] for size in point.households.sizes])
    return tuple(np.ravel(chances).tolist())


def _periodic_start(field: Field, point: Point) -> tuple[float, ...]:
    remedy = "Give initial.fraction in place of initial.steady."
    if problem := why_no_level(field):
        raise InputError(f"The SCF has no periodic state to start from. {problem} {remedy}")
    system = system_of(field)
    try:
        start = periodic(field).start
    except SolverFailed:
        raise RunError(f"The SCF's periodic state was not found. {remedy}") from None
    if _differ(field):
        return (system.force_for(start.level(system)),)
    is_present = np.isin(system.sizes, point.households.sizes)[system.states.kind]
    return tuple(start.chances[0, is_present].tolist())


@functools.lru_cache(maxsize=16)
def trajectory(
    field: Field, times: tuple[float, ...], fraction: float | None, programme: Programme
) -> np.ndarray:
    """The level at each time, from the steady state if there is no `fraction`."""
    levels = np.full(len(times), np.nan)
    suits_dense = _suits_dense(field, programme)
    is_long = suits_dense and len(programme) > _FEW_CHANGES
    if not (is_long or sparse.why_too_many(field, programme)):
        levels = sparse.course(np.array(times), programme, field, fraction)
    if not (suits_dense and np.isnan(levels).any()):
        return levels
    with own_settings():
        return np.asarray(follow(field.model(), np.array(times), fraction, programme))


def trajectories(
    fields: Sequence[Field], times: tuple[float, ...], fraction: float | None, programme: Programme
) -> np.ndarray:
    """`trajectory` for each field, much sooner if they have the same states, as draws do.

    The last digits, from about the seventh, depend on the other fields.
    """
    is_listed = [not sparse.why_too_many(field, programme) for field in fields]
    levels = np.full((len(fields), len(times)), np.nan)
    listed = list(itertools.compress(fields, is_listed))
    levels[is_listed] = sparse.courses(listed, np.array(times), fraction, programme)
    for index in np.flatnonzero(np.isnan(levels).any(axis=1)).tolist():
        levels[index] = trajectory(fields[index], times, fraction, programme)
    return levels
