"""The log-likelihood around its maximum, on a mesh that follows its ridge."""

from collections.abc import Sequence

import numpy as np

from hhjax.inference.maximise import maximise
from hhjax.inference.objective import Trial, rough_covariance
from hhjax.inference.profile import Region

ROWS, COLUMNS = 13, 11
_SIGMAS = np.linspace(-4, 4, COLUMNS)
_DEPTH = 5.0  # that a row should reach, for the 99% joint region to close
_SMOOTH = 1.5  # the furthest that a coordinate may move between points that are interpolated


def surface(
    region: Region, along: int | None, across: int | None, names: Sequence[str], *, sparing: bool
) -> np.ndarray:
    """The named quantities and then the log-likelihood, as (quantity, ROWS, COLUMNS).

    Each row has one coordinate `along` the ridge, and goes `across` it with the other coordinates
    near their best. An axis of None repeats one point. A `sparing` mesh interpolates each row.
    """
    ridge = [region.maximum] * ROWS if along is None else _ridge(region, along)
    rows = region.objective.each(lambda x: _row(region, x, along, across, names, sparing), ridge)
    return np.moveaxis(np.array(list(rows)), 2, 0)


def _ridge(region: Region, axis: int) -> list[Trial]:
    objective, box, top = region.objective, region.objective.box, region.maximum
    inside = [point.z[axis] for point in region.points()]
    # The coordinate is a logarithm, so a narrow margin above covers as much as a wide one below.
    low, high = min(inside), max(inside)
    low, high = low - 0.4 * (high - low), high + min(0.4 * (high - low), 0.5)
    levels = np.linspace(max(low, box.low[axis]), min(high, box.high[axis]), ROWS)
    ridge = {top.z[axis]: top}
    for level in sorted(levels, key=lambda level: abs(level - top.z[axis])):
        near = [ridge[done].z for done in sorted(ridge, key=lambda done: abs(done - level))[:2]]
        start, apart = near[0], near[0] - near[-1]
        if abs(level - start[axis]) < 2 * abs(apart[axis]):
            start = start + apart * (level - start[axis]) / apart[axis]
        ridge[level] = maximise(
            objective,
            start,
            box.pinned(axis, level),
            information=region.information,
            tolerance=5e-3,
        )
    return [ridge[level] for level in levels]


def _row(
    region: Region,
    centre: Trial,
    along: int | None,
    across: int | None,
    names: Sequence[str],
    sparing: bool,
) -> np.ndarray:
    objective, top = region.objective, region.maximum

    def values(point: Trial) -> list[float]:
        joint = point.log_likelihood + (point.elsewhere - top.elsewhere)
        return [*(point.quantities[name] for name in names), joint]

    if across is None:
        return np.array([values(centre)] * COLUMNS)
    information = region.information if sparing else objective.information(centre, rough=True)
    moving = np.arange(len(centre.z)) != along
    covariance = np.zeros_like(information)
    block = np.ix_(moving, moving)
    covariance[block] = rough_covariance(information[block], centre.gradient[moving])
    step = covariance[across] / np.sqrt(covariance[across, across])  # one standard error
    if sparing:  # the curvature was the maximum's, and here the ridge may be wider
        ends = [objective.at(centre.z + sigmas * step).value for sigmas in _SIGMAS[[0, -1]]]
        step *= 1.4 if max(ends) > top.value - _DEPTH else 1
    row = [objective.box.clip(centre.z + sigmas * step) for sigmas in _SIGMAS]
    known = [0, 5, 10] if 4 * np.abs(step).max() < _SMOOTH else [0, 2, 5, 8, 10]
    points = [objective.at(row[i]) for i in known]
    is_smooth = all(np.isclose(p.value, p.log_likelihood + p.elsewhere, 1e-12) for p in points)
    if sparing and is_smooth and np.allclose(row[-1] - row[0], 8 * step):
        slopes = [np.array([*(p.slopes[n] for n in names), p.gradient]) @ step for p in points]
        if np.isfinite(data := np.array([*map(values, points), *slopes])).all():
            return _hermite(_SIGMAS[known], data)
    return np.array([values(objective.at(z)) for z in row])


def _hermite(nodes: np.ndarray, data: np.ndarray) -> np.ndarray:
    """At every column, the polynomial with these values and then these slopes at the nodes."""
    powers = np.arange(len(data))
    slopes = powers * nodes[:, None] ** np.maximum(powers - 1, 0)
    terms = np.vstack([nodes[:, None] ** powers, slopes])
    return _SIGMAS[:, None] ** powers @ np.linalg.solve(terms, data)
