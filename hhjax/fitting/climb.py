"""Maximising the likelihood within a box, with optax's L-BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from hhjax.fitting.landscape import Box, Landscape, Point

_MOST_STEPS = 300
_MOST_POLISHES = 12
_LONGEST_STEP = 1.5  # so that a trial never lands on rates that are slow to evaluate
_NEAR_BOUND = 1e-3

# Only the direction is compiled. With its line search in the same program, optax would compile
# several more copies of the likelihood, which takes longer than the whole search.
_LBFGS = optax.scale_by_lbfgs()
_forget, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


class _Trial(NamedTuple):
    angles: np.ndarray
    point: Point
    gradient: np.ndarray  # along the angles


def climb(landscape: Landscape, start: np.ndarray, box: Box, tolerance: float = 1e-10) -> Point:
    """The highest point that steady ascent reaches, to about `tolerance` in height."""
    middle, half = (box.high + box.low) / 2, (box.high - box.low) / 2
    radius = np.where(half > 0, half, 1)

    # Each coordinate is a sine of its angle, so a maximum on a bound is an ordinary smooth one.
    def attempt(angles: np.ndarray) -> _Trial:
        point = landscape.at(middle + half * np.sin(angles / radius))
        return _Trial(angles, point, point.gradient * np.cos(angles / radius) * (half > 0))

    if not half.any():
        return landscape.at(middle)
    inside = np.clip((start - middle) / radius, -0.9999, 0.9999)
    best = _ascend(attempt, attempt(radius * np.arcsin(inside)), tolerance).point
    return _settle_on_bounds(landscape, best, box)


def polish(
    landscape: Landscape, start: np.ndarray, box: Box, information: np.ndarray, tolerance: float
) -> Point:
    """As `climb`, in far fewer steps, from a start near the top where the curvature is known."""
    curvatures, axes = np.linalg.eigh(information)
    matrix = (axes * (np.abs(curvatures) + 0.1)) @ axes.T
    here = landscape.at(box.clip(start))
    for _ in range(_MOST_POLISHES):
        loose = np.where(here.gradient > 0, here.z < box.high, here.z > box.low)
        step = np.zeros_like(here.z)
        step[loose] = np.linalg.solve(matrix[np.ix_(loose, loose)], here.gradient[loose])
        if here.gradient @ step / 2 < tolerance:
            return here
        there = landscape.at(box.clip(here.z + step * min(1, _LONGEST_STEP / np.abs(step).max())))
        moved, eased = there.z - here.z, here.gradient - there.gradient
        if not (np.isfinite(there.height) and moved @ eased > 0):
            break
        expected = matrix @ moved  # the update of BFGS
        matrix = matrix + np.outer(eased, eased) / (moved @ eased)
        matrix -= np.outer(expected, expected) / (moved @ expected)
        if there.height > here.height - 1e-13 * abs(here.height):
            here = there
    return climb(landscape, here.z, box, tolerance)


def has_converged(landscape: Landscape, point: Point, box: Box) -> bool:
    """Whether a Newton step within the box would gain next to nothing."""
    if not np.isfinite(point.height):
        return False
    loose = np.where(point.gradient > 0, point.z < box.high, point.z > box.low)
    curvatures, axes = np.linalg.eigh(landscape.information(point)[np.ix_(loose, loose)])
    gain = ((point.gradient[loose] @ axes) ** 2 / (np.abs(curvatures) + 0.1)).sum() / 2
    return bool(gain < 1e-4 + 1e-12 * abs(point.height))


def _ascend(attempt: Callable[[np.ndarray], _Trial], here: _Trial, tolerance: float) -> _Trial:
    memory: Any = _forget(here.angles)
    stalls = 0
    for _ in range(_MOST_STEPS):
        descent, memory = _direction(-here.gradient, memory, here.angles)
        there = _line_search(attempt, here, -np.asarray(descent))
        if there is here or (there.gradient - here.gradient) @ (there.angles - here.angles) >= 0:
            memory = _forget(here.angles)  # L-BFGS can only learn from downward curvature
        gain = there.point.height - here.point.height if there is not here else 0.0
        stalls = stalls + 1 if gain <= tolerance else 0
        here = there
        if stalls == 2:
            break
    return here


def _line_search(attempt: Callable[[np.ndarray], _Trial], here: _Trial, step: np.ndarray) -> _Trial:
    """A point along the step that is enough higher, or `here` if there is none."""
    if not here.gradient @ step > 0:
        return here
    step = step * min(1, _LONGEST_STEP / np.abs(step).max())
    noise = 1e-15 * abs(here.point.height)
    while (promise := here.gradient @ step) > noise:
        there = attempt(here.angles + step)
        gain = there.point.height - here.point.height
        if gain >= 1e-4 * promise:
            return _stretch(attempt, here, there)
        step = step * np.clip(promise / (2 * (promise - gain)), 0.1, 0.5)
    return here


def _stretch(attempt: Callable[[np.ndarray], _Trial], here: _Trial, there: _Trial) -> _Trial:
    """Goes further while the slope has hardly eased."""
    step = there.angles - here.angles
    while there.gradient @ step > 0.9 * (here.gradient @ step):
        step = 3 * step
        if np.abs(step).max() > _LONGEST_STEP:
            break
        further = attempt(here.angles + step)
        if further.point.height <= there.point.height:
            break
        there = further
    return there


def _settle_on_bounds(landscape: Landscape, point: Point, box: Box) -> Point:
    outward = np.where(point.gradient > 0, box.high, box.low)
    settled = landscape.at(np.where(np.abs(point.z - outward) < _NEAR_BOUND, outward, point.z))
    return settled if settled.height >= point.height - 1e-9 else point
