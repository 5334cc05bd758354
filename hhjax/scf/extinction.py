"""The exponent of the lifetime.

The path is found on the host, in 64 bits whatever the caller's precision: near the threshold the
action is a small difference, and the search chooses its own number of elements.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax import limits
from hhjax.errors import InputError
from hhjax.model import Model
from hhjax.scf import optimal_path
from hhjax.scf.batch import extras, has_importation, pointwise
from hhjax.scf.by_count import LikeHouseholds
from hhjax.scf.size_mix import SizeMix, further_rates, present_sizes
from hhjax.scf.tilted import is_self_dual

_SizeShares = tuple[tuple[int, float], ...]  # each size that is present, with its share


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
    mix = SizeMix.of(model)
    return float(_solved(present_sizes(model), (*mix.w.tolist(), mix.b, *mix.further))[0])


def why_no_action(model: Model) -> str | None:
    if model.members:
        return "action is defined for households of like people. Give n or sizes, not members."
    if found := extras(model):
        return (
            f"action is defined for like people at constant rates. Leave out {' and '.join(found)}."
        )
    if has_importation(model):
        return "With importation no extinction lasts, so there is no action. Leave importation out."
    if not is_self_dual():
        return "action is defined only for a household process that is its own dual."
    if math.hypot(*(size for size, _ in present_sizes(model))) > limits.ACTION_SIZE:
        return (
            f"For the action, n may be at most {limits.ACTION_SIZE}; so may the root of the sum of "
            "the squares of mixed sizes. Use smaller households."
        )
    return None


def _at_point(model: Model) -> Array:
    households = LikeHouseholds.of(model)
    rates = jnp.hstack([households.w, households.b, *further_rates(model).values()])
    return _action(present_sizes(model), rates)


@functools.lru_cache(maxsize=256)
def _solved(present: _SizeShares, rates: tuple[float, ...]) -> np.ndarray:
    """The action, and then its slope in each rate: `w` by size, `b`, and any further ones."""
    if not all(0 <= rate < math.inf for rate in rates):
        return np.full(len(rates) + 1, np.nan)
    sizes, shares = zip(*present, strict=True)
    b, *further = rates[len(sizes) :]
    mix = SizeMix(sizes, np.array(shares), np.array(rates[: len(sizes)]), b, tuple(further))
    if not mix.is_endemic:
        return np.zeros(len(rates) + 1)
    found = optimal_path.find(mix)
    return np.append(found[0].action, found[1]) if found else np.full(len(rates) + 1, np.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(present: _SizeShares, rates: Array) -> Array:
    dtype = rates.dtype

    # As raw bytes, since the callback's thread may have 64 bits switched off, and would round.
    def on_host(raw: Any) -> np.ndarray:
        given = np.frombuffer(np.asarray(raw).tobytes(), dtype)
        with np.errstate(over="ignore"):
            found = _solved(present, tuple(given.tolist())).astype(dtype)
        return found.view(np.uint8).reshape(-1, dtype.itemsize)

    result = jax.ShapeDtypeStruct((len(rates) + 1, dtype.itemsize), np.uint8)
    raw = lax.bitcast_convert_type(rates, np.uint8)
    found = jax.pure_callback(on_host, result, raw, vmap_method="sequential")
    return lax.bitcast_convert_type(found, dtype)


@_with_slopes.defjvp
def _refuse_second_derivative(present: _SizeShares, primals: Any, tangents: Any) -> Any:
    raise InputError("action has first derivatives only. Take differences of its gradient.")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _action(present: _SizeShares, rates: Array) -> Array:
    return _with_slopes(present, rates)[0]


@_action.defjvp
def _action_jvp(present: _SizeShares, primals: Any, tangents: Any) -> tuple[Array, Array]:
    found = _with_slopes(present, *primals)
    return found[0], jnp.sum(found[1:] * tangents[0])
