"""The coverage at which the chance of elimination reaches a target, from a sweep of `treat`.

Elimination needs every chain of infection to end, so its chance is about `exp(-chains)`. Each
round multiplies `chains` by about `1 - treat`, so the sweep is interpolated in the logs of both.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import ndtri

CHANCES = (0.5, 0.9)
_BLOCKS = 1024  # of replicas, which the bootstrap draws whole
_RESAMPLES = 400
_CURED = 0.95  # of those reached, for the scale of interpolation, which must be finite at 1


def _linearised(chance: np.ndarray | float) -> np.ndarray:
    return -np.log(-np.log(chance))


@functools.lru_cache(maxsize=1)
def _weights(blocks: int) -> np.ndarray:
    """How often each resample takes each block. The first row is the sample itself."""
    counts = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _RESAMPLES)
    return np.vstack([np.ones(blocks), counts])


def _curves(is_clear: np.ndarray) -> np.ndarray:
    """The chances in each resample. Sorting takes out dips, which only noise can make."""
    replicas = len(is_clear)
    edges = np.linspace(0, replicas, min(replicas, _BLOCKS) + 1).astype(int)
    weights = _weights(len(edges) - 1)
    cleared = weights @ np.add.reduceat(is_clear, edges[:-1], dtype=np.float64)
    return np.sort(cleared / (weights @ np.diff(edges))[:, None])


def _crossings(x: np.ndarray, curves: np.ndarray, target: Any) -> np.ndarray:
    """Where each rising curve meets the target. One that does not is carried on by a step."""
    upper = np.clip((curves < target).sum(1), 1, len(x) - 1)
    low, high = (curves[np.arange(len(curves)), index] for index in (upper - 1, upper))
    share = np.clip((target - low) / np.maximum(high - low, 1e-12), -1, 2)
    return x[upper - 1] + share * (x[upper] - x[upper - 1])


def _bias(x: np.ndarray, curves: np.ndarray, least: float, chance: float, at: float) -> float:
    """What a straight line between the two neighbouring coverages may miss."""
    upper = int((curves[0] < chance).sum())
    below = at - x[upper - 1]
    above = x[upper] - at
    is_informative = (curves[0] > least) & (curves[0] < 1 - least)
    # If all replicas agree at one end, the curve may be steeper there than it can show.
    if not is_informative[upper - 1 : upper + 1].all():
        most = math.hypot(above * ~is_informative[upper - 1], below * ~is_informative[upper]) / 2
        first = upper - 2 if is_informative[upper - 1] else upper
        beside = slice(max(first, 0), first + 2)
        if is_informative[beside].sum() < 2:
            return most
        carried_on = _crossings(x[beside], _linearised(curves[:1, beside]), _linearised(chance))
        return min(abs(carried_on[0] - at), most)
    thirds = [j for j in (upper - 2, upper + 1) if 0 <= j < len(x) and is_informative[j]]
    if not thirds:
        return abs(_crossings(x, ndtri(curves[:1]), ndtri(chance))[0] - at)
    three = sorted([upper - 1, upper, min(thirds, key=lambda j: abs(x[j] - at))])
    line = _linearised(curves)
    slopes = np.diff(line[:, three]) / np.diff(x[three])
    bend = np.diff(slopes)[:, 0] / np.ptp(x[three])
    slope = (line[0, upper] - line[0, upper - 1]) / (below + above)
    shifts = bend * below * above / slope
    return math.sqrt(max(shifts[0] ** 2 - shifts[1:].var(), 0))


def coverage_needed(treat: np.ndarray, is_clear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `CHANCES`, the coverage and its error, or NaN if the sweep does not bracket it.

    `is_clear` has a row for each replica and a column for each `treat`. Rows are resampled whole,
    since a replica shares its random numbers along the sweep.
    """
    order = np.argsort(treat)
    x = -np.log1p(-_CURED * treat[order])
    least = 0.5 / (len(is_clear) + 9)  # so that a chance of 0 or 1 is finite, and beyond CHANCES
    curves = _curves(is_clear[:, order]).clip(least, 1 - least)
    values, errors = np.full((2, len(CHANCES)), math.nan)
    for index, chance in enumerate(CHANCES):
        if curves[0, 0] < chance <= curves[0, -1]:
            found = _crossings(x, _linearised(curves), float(_linearised(chance)))
            noise = found[1:].std() if len(is_clear) > 1 else math.nan
            error = math.hypot(noise, _bias(x, curves, least, chance, found[0]))
            values[index] = -math.expm1(-found[0]) / _CURED
            errors[index] = error * math.exp(-found[0]) / _CURED
    return values, errors
