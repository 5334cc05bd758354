"""The log-likelihood around its maximum, on a mesh that follows its ridge."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import KroghInterpolator

from hhjax.fitting.climb import polish
from hhjax.fitting.landscape import QUANTITIES, Point, standard_steps
from hhjax.fitting.profile import Region

ROWS, COLUMNS = 13, 11
_SIGMAS = np.linspace(-4, 4, COLUMNS)
_RATES = [QUANTITIES.index(name) for name in ("w", "b", "gamma")]
_DEPTH = 5.0  # that a row should reach, for the 99% joint region to close
_SMOOTH = 1.5  # the furthest that a coordinate may move between points that are interpolated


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
    information = region.landscape.information(region.peak)
    mesh = [_across(region, centre, information) for centre in _ridge(region, information)]
    w, b, gamma, log_likelihood = np.moveaxis(np.array(mesh), 2, 0)
    return Surface(w / gamma, b / gamma, log_likelihood)


def _ridge(region: Region, information: np.ndarray) -> list[Point]:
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
        near = [ridge[done].z for done in sorted(ridge, key=lambda done: abs(done - level))[:2]]
        start, apart = near[0], near[0] - near[-1]
        if abs(level - start[axis]) < 2 * abs(apart[axis]):
            start = start + apart * (level - start[axis]) / apart[axis]
        ridge[level] = polish(landscape, start, box.pinned(axis, level), information, 0.005)
    return [ridge[level] for level in levels]


def _across(region: Region, centre: Point, information: np.ndarray) -> list[tuple[float, ...]]:
    """The rates and the log-likelihood along one row."""
    landscape = region.landscape

    def value(point: Point) -> float:
        return point.log_likelihood + (point.elsewhere - region.peak.elsewhere)

    if "b" not in landscape.free:
        return [(*centre.quantities[_RATES], value(centre))] * COLUMNS
    is_costly = bool(landscape.problem.followed)
    step = _step(region, centre, information if is_costly else landscape.information(centre))
    if is_costly:  # the curvature was the peak's, and here the ridge may be wider
        ends = [landscape.at(centre.z + sigmas * step).height for sigmas in _SIGMAS[[0, -1]]]
        step *= 1.4 if max(ends) > region.peak.height - _DEPTH else 1
    row = [landscape.box.clip(centre.z + sigmas * step) for sigmas in _SIGMAS]
    if is_costly and np.allclose(row[-1] - row[0], 8 * step):
        # Values and slopes at a few points give the rest.
        known = [0, 5, 10] if 4 * np.abs(step).max() < _SMOOTH else [0, 2, 5, 8, 10]
        data = [(value(p), p.gradient @ step) for p in (landscape.at(row[i]) for i in known)]
        if np.isfinite(data).all() and "b" not in landscape.problem.shared:
            curve = KroghInterpolator(np.repeat(_SIGMAS[known], 2), np.ravel(data))(_SIGMAS)
            return [(*landscape.quantities(z)[_RATES], y) for z, y in zip(row, curve, strict=True)]
    return [(*point.quantities[_RATES], value(point)) for point in map(landscape.at, row)]


def _step(region: Region, centre: Point, information: np.ndarray) -> np.ndarray:
    """One standard error of b at this w, with the other parameters following it."""
    free = region.landscape.free
    moving = np.array([name != "w" for name in free])
    steps = standard_steps(information, centre.gradient * moving)
    covariance = np.zeros_like(steps)
    precision = np.linalg.inv(steps @ steps.T)
    covariance[np.ix_(moving, moving)] = np.linalg.inv(precision[np.ix_(moving, moving)])
    axis = free.index("b")
    return covariance[axis] / np.sqrt(covariance[axis, axis])
