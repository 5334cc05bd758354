"""What the self-consistent field predicts for a simulated point."""

import functools
import math

import jax

from hhjax import scf
from hhjax.engines import Point
from hhjax.model import Model


@jax.jit
def _solve(model: Model) -> tuple[jax.Array, ...]:
    return (
        scf.endemic_level(model),
        scf.sigma_household(model),
        scf.lna_variance_per_household(model),
    )


@functools.lru_cache(maxsize=1024)
def _per_household(n: int, w: float, b: float, gamma: float) -> tuple[float, ...]:
    """One point at a time, so that its last digit does not depend on the rest of a sweep."""
    with jax.enable_x64(True):
        return tuple(map(float, _solve(Model(n, w, b, gamma))))


def predict(point: Point) -> dict[str, float]:
    f, sigma, variance = _per_household(point.n, point.w, point.b, point.gamma)
    return {
        "f_scf": f,
        "sigma_household_scf": sigma,
        "sigma_total_scf": sigma * math.sqrt(point.m),
        "sigma_total_lna": math.sqrt(variance * point.m),
    }
