"""The SCF as a sparse system of equations, in SciPy: for people, spread, seasons and any plan.

Its cost is linear in the number of household states, where `dynamics` costs their cube. It compiles
nothing, and has no derivatives. `classes` and `system` list the states, `stepping` moves their
chances at fixed rates, and `in_time`, `periodic` and `linear` answer the questions. `together`
follows many fields at once.

A function of one `Field` refuses too many states, and gives NaN if a solver fails.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hhjax.errors import InputError
from hhjax.model.field import Field
from hhjax.model.programme import Programme
from hhjax.scf.sparse import in_time, linear, periodic
from hhjax.scf.sparse.classes import why_too_many
from hhjax.scf.sparse.linear import why_no_variance
from hhjax.scf.sparse.stepping import SolverFailed
from hhjax.scf.sparse.system import system_of
from hhjax.scf.sparse.together import courses

__all__ = [
    "course",
    "courses",
    "growth_rate",
    "is_stable",
    "part_levels",
    "period_means",
    "threshold",
    "variance",
    "why_no_variance",
    "why_too_many",
]


def _require(problem: str | None) -> None:
    if problem:
        raise InputError(problem)


def _or_nan(solve: Callable[..., Any], *arguments: Any, shape: Any = ()) -> Any:
    try:
        return solve(*arguments)
    except SolverFailed:
        return np.full(shape, math.nan)


def course(
    times: np.ndarray, programme: Programme, field: Field, fraction: float | None = None
) -> np.ndarray:
    """As `dynamics.follow`. With a season, the steady start is the periodic state at time 0."""
    _require(why_too_many(field, programme))
    return _or_nan(in_time.course, field, times, fraction, programme, shape=len(times))


def period_means(field: Field) -> dict[str, Any]:
    """`f`, `f_member` and `household_distribution` over a period of the periodic state."""
    _require(why_too_many(field))
    system = system_of(field)
    shape = len(system.exposures), len(system.is_infected)
    chances = _or_nan(lambda: periodic.periodic(field).mean, shape=shape)
    return {
        "f": system.level(chances),
        "f_member": system.group_levels(chances),
        "household_distribution": system.distribution(chances),
    }


def part_levels(field: Field) -> np.ndarray:
    """The periodic state's mean level in each part of the season."""
    assert field.season is not None
    _require(why_too_many(field))
    return _or_nan(lambda: periodic.periodic(field).part_levels, shape=len(field.season.parts))


def threshold(field: Field) -> float:
    """With a season: the factor on `b` that puts the field on the threshold."""
    _require(why_too_many(field._replace(spread=0.0)))
    return _or_nan(periodic.threshold, periodic.rare(field))


def growth_rate(field: Field) -> float:
    _require(why_too_many(field._replace(spread=0.0)))
    return _or_nan(linear.growth_rate if field.season is None else periodic.growth_rate, field)


def is_stable(field: Field) -> bool:
    assert field.season is not None
    is_imported = field.importation and any(part.importation for part in field.season.parts)
    return not is_imported and growth_rate(field) <= 0


def variance(field: Field) -> float:
    _require(why_no_variance(field))
    return _or_nan(linear.variance, field)
