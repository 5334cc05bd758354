"""The endemic level and its gradient over a grid, against a loop over SciPy's brentq."""

import json
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

from hhjax import Model, scf

N = 3
# A batch this small stays in the cache, and stops iterating as soon as its own points converge.
BATCH = 4_000


def excess(f: float, w: float, b: float) -> float:
    """The mean of k / n over f, less 1, in plain floats. Dividing by f removes the root at 0."""
    force, weight, total, infected = b * f, 1.0, 1.0, 1.0
    for k in range(1, N):
        weight *= (N - k) * (k * w + force) / (k + 1)
        total += weight
        infected += (k + 1) * weight
    return b * infected / (1.0 + N * force * total) - 1.0


def brentq_level(w: float, b: float) -> float:
    return brentq(excess, 0.0, 1.0, args=(w, b)) if excess(0.0, w, b) > 0 else 0.0


def level_and_gradient(point: tuple[jax.Array, jax.Array]) -> Any:
    return jax.value_and_grad(lambda w, b: scf.endemic_level(Model(N, w, b)), (0, 1))(*point)


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    seconds = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds = min(seconds, time.perf_counter() - start)
    return seconds, result


def measure(side: int = 1_000, sample: int = 20_000, repeats: int = 3) -> dict[str, float]:
    """Times in 64 bits on a square grid. The loop solves a random sample, without gradients."""
    w, b = (axis.ravel() for axis in np.meshgrid(*np.linspace((0, 0), (2, 3), side).T))
    with jax.enable_x64(True):
        grid = jax.device_put((w, b))
        solve = jax.jit(lambda grid: jax.lax.map(level_and_gradient, grid, batch_size=BATCH))
        compiling, compiled = best_of(1, lambda: solve.lower(grid).compile())
        solving, (levels, _) = best_of(repeats, lambda: jax.block_until_ready(compiled(grid)))
    picks = np.random.default_rng(0).choice(w.size, min(sample, w.size), replace=False)
    points = list(zip(w[picks].tolist(), b[picks].tolist(), strict=True))
    looping, expected = best_of(repeats, lambda: [brentq_level(*point) for point in points])
    return {
        "points": float(w.size),
        "compile_seconds": compiling,
        "hhjax_ns_per_point": 1e9 * solving / w.size,
        "brentq_ns_per_point": 1e9 * looping / len(points),
        "speedup": (looping / len(points)) / (solving / w.size),
        "largest_difference": float(np.abs(np.asarray(levels)[picks] - expected).max()),
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
