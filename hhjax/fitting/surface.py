"""The log-likelihood around its maximum, on a mesh that follows its ridge."""

from typing import NamedTuple

import numpy as np

from hhjax.fitting.climb import climb
from hhjax.fitting.landscape import Point
from hhjax.fitting.profile import Region

ROWS, COLUMNS = 13, 11


class Surface(NamedTuple):
    """Arrays of shape (ROWS, COLUMNS). The rates are in units of gamma."""

    w: np.ndarray
    b: np.ndarray
    log_likelihood: np.ndarray


def surface(region: Region | None) -> Surface:
    """Each row has one w / gamma, and crosses the ridge with the other parameters near their best.

    If w or b is fixed, that direction repeats one point.
    """
    if region is None or not {"w", "b"} & set(region.landscape.free):
        return Surface(*np.full((3, ROWS, COLUMNS), np.nan))
    mesh = [_across(region, centre) for centre in _ridge(region)]
    values = [
        [(p.quantity("w"), p.quantity("b"), p.quantity("gamma"), p.log_likelihood) for p in row]
        for row in mesh
    ]
    w, b, gamma, log_likelihood = np.moveaxis(np.array(values), 2, 0)
    return Surface(w / gamma, b / gamma, log_likelihood)


def _ridge(region: Region) -> list[Point]:
    landscape, box = region.landscape, region.box
    if "w" not in landscape.free:
        return [region.peak] * ROWS
    axis = landscape.free.index("w")
    inside = [point.z[axis] for point in region.points()]
    # The coordinate is a logarithm, so a narrow margin above covers as much as a wide one below.
    low, high = min(inside), max(inside)
    low, high = low - 0.4 * (high - low), high + min(0.4 * (high - low), 0.5)
    levels = np.linspace(max(low, box.low[axis]), min(high, box.high[axis]), ROWS)
    ridge = {region.peak.z[axis]: region.peak}
    for level in sorted(levels, key=lambda level: abs(level - region.peak.z[axis])):
        nearest = ridge[min(ridge, key=lambda done: abs(done - level))]
        ridge[level] = climb(landscape, nearest.z, box.pinned(axis, level), tolerance=0.02)
    return [ridge[level] for level in levels]


def _across(region: Region, centre: Point) -> list[Point]:
    landscape = region.landscape
    if "b" not in landscape.free:
        return [centre] * COLUMNS
    moving = np.array([name != "w" for name in landscape.free])
    steps = landscape.standard_steps(centre)
    covariance = np.zeros_like(steps)
    precision = np.linalg.inv(steps @ steps.T)
    covariance[np.ix_(moving, moving)] = np.linalg.inv(precision[np.ix_(moving, moving)])
    axis = landscape.free.index("b")
    step = covariance[axis] / np.sqrt(covariance[axis, axis])
    return [landscape.at(centre.z + sigmas * step) for sigmas in np.linspace(-4, 4, COLUMNS)]
