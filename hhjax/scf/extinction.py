"""The exponent of the lifetime, and a coordinate that tells how near extinction is.

The path is found on the host, in 64 bits whatever the caller's precision: near the threshold the
action is a small difference, and the search chooses its own number of elements.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax import limits
from hhjax.errors import InputError
from hhjax.model import Model
from hhjax.scf import optimal_path
from hhjax.scf.batch import has_importation, pointwise
from hhjax.scf.by_size import Households
from hhjax.scf.optimal_path import Path
from hhjax.scf.population import Population, present_sizes
from hhjax.scf.tilted import extinction_chances

_Homes = tuple[tuple[int, float], ...]  # each size that is present, with its share


def action(model: Model) -> Array:
    """The limit of `log(lifetime) / m` under random mixing. It is 0 up to the threshold.

    It takes `n` or `sizes`, and has first derivatives in the rates. A failed solve gives NaN, as it
    may within 0.01% of the threshold. Each point takes about 0.05 s on the CPU, up to `n = 10`.
    """
    if isinstance(model, Model) and (problem := why_no_action(model)):
        raise InputError(problem)
    return pointwise(_at_point, model, widen=False)


def action_or_nan(model: Model) -> float:
    """For one set of rates, with nothing to compile. It is NaN where `action` refuses."""
    if why_no_action(model):
        return math.nan
    population = Population.of(model)
    return float(_solved(present_sizes(model), (*population.w.tolist(), population.b))[0])


def why_no_action(model: Model) -> str | None:
    if model.members:
        return "action is defined for households of like people. Give n or sizes, not members."
    if has_importation(model):
        return "With importation no extinction lasts, so there is no action. Leave importation out."
    if math.hypot(*(size for size, _ in present_sizes(model))) > limits.ACTION_SIZE:
        return (
            f"For the action, n may be at most {limits.ACTION_SIZE}; so may the root of the sum of "
            "the squares of mixed sizes. Use smaller households."
        )
    return None


def _at_point(model: Model) -> Array:
    households = Households.of(model)
    return _action(present_sizes(model), jnp.append(households.w, households.b))


@functools.lru_cache(maxsize=256)
def _solved(homes: _Homes, rates: tuple[float, ...]) -> np.ndarray:
    """The action, and then its slope in each rate."""
    if not all(0 <= rate < math.inf for rate in rates):
        return np.full(len(rates) + 1, np.nan)
    sizes, shares = zip(*homes, strict=True)
    population = Population(sizes, np.array(shares), np.array(rates[:-1]), rates[-1])
    if not population.is_endemic:
        return np.zeros(len(rates) + 1)
    found = optimal_path.find(population)
    return np.append(found[0].action, found[1]) if found else np.full(len(rates) + 1, np.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(homes: _Homes, rates: Array) -> Array:
    dtype = rates.dtype

    # As raw bytes, since the callback's thread may have 64 bits switched off, and would round.
    def on_host(raw: Any) -> np.ndarray:
        given = np.frombuffer(np.asarray(raw).tobytes(), dtype)
        with np.errstate(over="ignore"):
            found = _solved(homes, tuple(given.tolist())).astype(dtype)
        return found.view(np.uint8).reshape(-1, dtype.itemsize)

    result = jax.ShapeDtypeStruct((len(rates) + 1, dtype.itemsize), np.uint8)
    raw = lax.bitcast_convert_type(rates, np.uint8)
    found = jax.pure_callback(on_host, result, raw, vmap_method="sequential")
    return lax.bitcast_convert_type(found, dtype)


@_with_slopes.defjvp
def _refuse_second_derivative(homes: _Homes, primals: Any, tangents: Any) -> Any:
    raise InputError("action has first derivatives only. Take differences of its gradient.")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _action(homes: _Homes, rates: Array) -> Array:
    return _with_slopes(homes, rates)[0]


@_action.defjvp
def _action_jvp(homes: _Homes, primals: Any, tangents: Any) -> tuple[Array, Array]:
    found = _with_slopes(homes, *primals)
    return found[0], jnp.sum(found[1:] * tangents[0])


class Guide(NamedTuple):
    """For a sampler of rare extinctions. All three are for one household, on average.

    Let `x` be the mean over households of `weights[size][k]`. Minus the log of the chance of dying
    out before the infection recovers is about `m * np.interp(x, coordinate, barrier)`. With few
    cases that is the plain sum of the weights.
    """

    weights: dict[int, np.ndarray]  # minus the log of the chance that k cases start no epidemic
    coordinate: np.ndarray  # along the optimal path, rising from 0 to the endemic state's
    barrier: np.ndarray  # the action still to pay, rising from 0 to the whole action


def guide(model: Model) -> Guide | None:
    """For one set of rates. It is None up to the threshold, or where there is no action."""
    if why_no_action(model) or not (population := Population.of(model)).is_endemic:
        return None
    found = optimal_path.find(population)
    return _along(found[0]) if found else None


def _along(path: Path) -> Guide:
    population = path.population
    endings = map(extinction_chances, population.chances(path.scales.force))
    weights = [np.log(ending[0] / ending) for ending in endings]
    coordinate = barrier = np.zeros(len(path.force) + 1)
    for share, household, weight in zip(population.shares, path.households, weights, strict=True):
        values, densities = (
            np.moveaxis(part, 1, 2).reshape(len(path.force), -1)
            for part in (household.backward, household.forward)
        )
        # Rows run back in time, from extinction.
        chances = np.vstack([weight == 0, values * densities / path.weights[:, None]])
        costs = np.vstack([weight, -np.log(values / values[:, :1])])
        paid = np.sum(np.diff(chances, axis=0) * (costs[1:] + costs[:-1]) / 2, axis=1)
        coordinate = coordinate + share * chances @ weight
        barrier = barrier + share * np.append(0, np.cumsum(paid))
    by_size = dict(zip(population.sizes, weights, strict=True))
    return Guide(by_size, np.maximum.accumulate(coordinate), np.maximum.accumulate(barrier))
