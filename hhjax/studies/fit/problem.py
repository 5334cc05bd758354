"""From the `fit:` section and its data to what is fitted and what is held."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.config.fit_section import FitSection
from hhjax.errors import InputError, SettingError
from hhjax.fitting.data import Accuracy, Data, People, Series, Survey
from hhjax.fitting.landscape import Problem
from hhjax.fitting.likelihood import Likelihood, prepare
from hhjax.fitting.population import Rates
from hhjax.tables import Reading
from hhjax.text import printable

_FREEING = {"exponent": ", or fit it with `--free exponent`"}


class Design(NamedTuple):
    """What the problems of all the groups have in common."""

    free: tuple[str, ...]
    fixed: dict[str, float]
    shared: tuple[str, ...]
    accuracy: Accuracy
    time_scale: float

    def problem(self, data: Data, beat: Callable[[float], None] = lambda _: None) -> Problem:
        return Problem(prepare(data, self.accuracy, beat), self.free, self.fixed, self.time_scale)


def design(section: FitSection, reading: Reading) -> Design:
    """Raises InputError."""
    gaps = np.concatenate([_gaps(data) for data in reading.groups.values()])
    free = _free(section, reading, has_time=gaps.size > 0)
    if reading.kind == "series" and "gamma" not in (*free, *section.fixed):
        raise SettingError(
            "fit.fixed",
            "a series needs the recovery rate, in the unit of its times. Give `--gamma RATE` "
            "(`fixed: {gamma: RATE}`), or fit it with `--free gamma` (`free: [gamma]`).",
        )
    fixed: dict[str, float] = {} if "gamma" in free else {"gamma": 1.0}
    fixed.update(section.fixed.items())
    accuracy = Accuracy(section.sensitivity, section.specificity)
    time_scale = float(np.median(gaps)) if gaps.size else 1.0
    return Design(free, fixed, _shared(section, reading, free), accuracy, time_scale)


def _shared(section: FitSection, reading: Reading, free: tuple[str, ...]) -> tuple[str, ...]:
    if idle := [name for name in section.shared if name not in free]:
        raise SettingError(
            "fit.shared",
            f"{idle[0]} is not fitted, so it cannot be shared. This fit has "
            f"{', '.join(free) or 'nothing free'}. Remove it{_FREEING.get(idle[0], '')}.",
        )
    if section.shared and len(reading.groups) < 2:
        raise SettingError("fit.shared", "has no effect, as there is only one group. Remove it.")
    empty = [name for name, data in reading.groups.items() if not _has_positives(data)]
    if empty and "b" in section.shared and reading.kind != "series":
        problem = (
            f"the group '{empty[0]}' has no positive result, so it has no endemic level for a "
            "shared b to explain. Give each group its own b, or leave that group's rows out."
        )
        raise SettingError("fit.shared", printable(problem))
    return tuple(name for name in free if name in section.shared)


def _has_positives(data: Data) -> bool:
    if isinstance(data, People):
        return any((household.results == 1).any() for household in data.households)
    return bool(data.positive.any())


def _gaps(data: Data) -> np.ndarray:
    if isinstance(data, People):
        return np.concatenate([np.diff(household.times) for household in data.households])
    return np.diff(data.time) if isinstance(data, Series) else np.empty(0)


def _sizes(data: Data) -> set[int]:
    if isinstance(data, People):
        return {household.size for household in data.households}
    return set(data.size.tolist()) if isinstance(data, Survey) else {data.size}


def _free(section: FitSection, reading: Reading, has_time: bool) -> tuple[str, ...]:
    usual = {"w", "b", "f0"} if reading.kind == "series" else {"w", "b"}
    if reading.kind == "people" and has_time:
        usual.add("gamma")
    for key, names in (("fit.fixed", section.fixed), ("fit.free", section.free)):
        if "f0" in names and "f0" not in usual:
            raise SettingError(key, "f0 has no effect, as only a series has a start. Remove it.")
    if "gamma" in section.free and not has_time:
        raise SettingError(
            "fit.free",
            "one visit cannot show how fast people recover. Give gamma, or leave it out.",
        )
    if section.free and usual >= set(section.free):
        raise SettingError(
            "fit.free",
            f"has no effect, as these data fit {', '.join(sorted(usual))} anyway. Remove it, "
            "and hold any of them with `fixed`.",
        )
    _check_exponent(section, set().union(*map(_sizes, reading.groups.values())))
    chosen = (usual | set(section.free)) - set(section.fixed)
    return tuple(name for name in Rates._fields if name in chosen)


def _check_exponent(section: FitSection, sizes: set[int]) -> None:
    key = "fit.free" if "exponent" in section.free else "fit.fixed"
    if "exponent" not in (*section.free, *section.fixed):
        return
    if max(sizes) <= 2 or section.fixed.get("w") == 0:
        raise SettingError(
            key, "the exponent has no effect with w = 0 or no household above 2 people. Remove it."
        )
    if key == "fit.free" and len(sizes - {1}) < 2 and "w" not in section.fixed:
        raise SettingError(
            key, "telling the exponent from w takes households of two sizes above 1. Remove it."
        )


def pure_log_likelihood(
    problem: Problem, evaluate: Callable[[Rates], Array] | None = None
) -> Callable[[Mapping[str, Any]], Array]:
    """`evaluate` replaces the problem's own likelihood."""
    value_at = evaluate or partial(_value, problem.likelihood)

    def log_likelihood(rates: Mapping[str, Any]) -> Array:
        """The log-likelihood at `{name: scalar}`, for the parameters that a fit would fit."""
        if not isinstance(rates, Mapping) or set(rates) != set(problem.free):
            raise InputError(
                f"The log-likelihood takes a dict with the keys {', '.join(problem.free)}. "
                "Change them with the keywords `fixed` and `free`."
            )
        if any(np.ndim(value) for value in rates.values()):
            raise InputError("The log-likelihood takes scalars. Use jax.vmap for many points.")
        values = {"exponent": 0.0, "f0": 0.0, **problem.fixed, **rates}
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            arrays = {name: jnp.asarray(value, dtype=float) for name, value in values.items()}
            return value_at(Rates(**arrays))

    return log_likelihood


@jax.jit
def _value(likelihood: Likelihood, rates: Rates) -> Array:
    return likelihood.evaluate(rates).log_likelihood
