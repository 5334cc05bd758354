"""Groups that have some coordinates in common, and what each contributes at each value of those.

A contribution is the group's maximum over its own coordinates, and each value takes a search. Every
other group's intervals ask for hundreds of values, so near the joint maximum a polynomial stands in
for it, if one fits. The cost then grows with the number of groups, and not with its square.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from hhjax.inference.maximise import maximise
from hhjax.inference.objective import Box, Objective, Trial, positive_definite, rough_covariance

# For each number of shared parameters: the nodes along an axis, and the polynomial's degree.
DESIGNS = {1: (9, 12), 2: (7, 10), 3: (5, 7)}
_REACH = 4.5  # standard errors, over which contributions are approximated
_TOLERANCE = 0.01  # in the log-likelihood of all groups, anywhere in that reach


class _Polynomial(NamedTuple):
    """A Chebyshev series over a box. `powers` has a row for each term."""

    box: Box
    powers: np.ndarray
    coefficients: np.ndarray

    def holds(self, shared: np.ndarray) -> bool:
        return bool(((self.box.low <= shared) & (shared <= self.box.high)).all())

    def at(self, shared: np.ndarray) -> np.ndarray:
        half = (self.box.high - self.box.low) / 2
        return self.terms(shared) @ self.coefficients / np.append(1, half)

    def terms(self, shared: np.ndarray) -> np.ndarray:
        """Each term's value, and then a row of its slopes along each axis, in half-widths."""
        low, high = self.box
        x, degree = (2 * shared - low - high) / (high - low), self.powers.max()
        values = np.polynomial.chebyshev.chebvander(x, degree)
        slopes = values[:, :-1] @ _derivatives(degree)
        axes = np.arange(len(x))
        values, slopes = values[axes, self.powers], slopes[axes, self.powers]
        rows = (np.where(axes == axis, slopes, values) for axis in (-1, *axes))
        return np.array([row.prod(axis=1) for row in rows])


@cache
def _derivatives(degree: int) -> np.ndarray:
    return np.polynomial.chebyshev.chebder(np.eye(degree + 1))


class Contribution:
    """`axes` marks the shared coordinates. `rescue` may replace a poor start within a box."""

    def __init__(
        self,
        objective: Objective,
        axes: np.ndarray,
        guess: np.ndarray,
        rescue: Callable[[Trial, Box], Trial],
    ) -> None:
        self.objective = objective
        self.axes = axes
        self._rescue = rescue
        self.guess = guess
        self._solved: list[Trial] = []
        self._known: dict[bytes, tuple[float, Trial]] = {}  # with the tolerance of its search
        self._information: np.ndarray | None = None
        self.polynomial: _Polynomial | None = None

    def best(self, shared: np.ndarray, tolerance: float = 1e-11) -> Trial:
        """The group's highest point with these shared coordinates."""
        low, high = (bound.copy() for bound in self.objective.box)
        low[self.axes] = high[self.axes] = shared
        box = Box(low, high)
        if self.axes.all():
            return self.objective.at(shared)
        if (known := self._known.get(shared.tobytes())) and known[0] <= tolerance:
            return known[1]
        start = self._rescue(self.objective.at(box.clip(self._predict(shared))), box)
        point = maximise(
            self.objective, start.z, box, information=self._information, tolerance=tolerance
        )
        self._known[shared.tobytes()] = tolerance, point
        if np.isfinite(point.value):
            self._solved.append(point)
            if self._information is None:
                self._information = self.objective.information(point)
        return point

    def restart(self, point: Trial) -> None:
        """Later searches set out from this point."""
        self.guess, self._solved, self._known, self.polynomial = point.z, [], {}, None

    def curvature(self, maximum: Trial) -> np.ndarray:
        """The information on the shared coordinates, with the group's own at their best."""
        self._information = matrix = self.objective.information(maximum)
        return matrix[self.axes] @ self._ridge(maximum)

    def at(self, shared: np.ndarray) -> np.ndarray:
        """The value, and then its slope along each shared axis."""
        point = self.best(shared)
        return np.append(point.value, point.gradient[self.axes])

    def approximate(self, box: Box, tolerance: float) -> None:
        """Sets `polynomial`, if one meets the values and slopes at nodes all over the box."""
        if len(box.low) not in DESIGNS:
            return
        (count, degree), half = DESIGNS[len(box.low)], (box.high - box.low) / 2
        line = sorted(np.cos(np.linspace(0, np.pi, count)), key=abs)
        grid = itertools.product(line, repeat=len(half))
        nodes = [box.clip(box.low + half * (1 + np.array(x))) for x in grid]
        points = [self.best(node, tolerance**2 / 100) for node in nodes]
        known = np.concatenate([np.append(p.value, p.gradient[self.axes] * half) for p in points])
        if not np.isfinite(known).all():
            return
        powers = itertools.product(range(degree + 1), repeat=len(half))
        series = _Polynomial(box, np.array([p for p in powers if sum(p) <= degree]), np.empty(0))
        weights = np.tile([1] + [1 / count] * len(half), len(nodes))  # a slope, over a node's reach
        terms = np.concatenate(list(map(series.terms, nodes)))
        coefficients = np.linalg.lstsq(terms * weights[:, None], known * weights)[0]
        if np.abs((terms @ coefficients - known) * weights).max() < tolerance:
            self.polynomial = series._replace(coefficients=coefficients)

    def _predict(self, shared: np.ndarray) -> np.ndarray:
        if not self._solved:
            return self.guess
        moves = shared - np.array([point.z[self.axes] for point in self._solved])
        nearest = np.abs(moves).sum(axis=1).argmin()
        point = self._solved[nearest]
        return point.z + np.clip(self._ridge(point) @ moves[nearest], -1, 1)

    def _ridge(self, point: Trial) -> np.ndarray:
        """How the best point moves with each shared coordinate."""
        box, matrix = self.objective.box, self._information
        ridge = np.eye(len(point.z))[:, self.axes]
        loose = ~self.axes & (box.low < point.z) & (point.z < box.high)
        if matrix is not None and loose.any():
            own = positive_definite(matrix[np.ix_(loose, loose)], 0.01)
            ridge[loose] = -np.linalg.solve(own, matrix[np.ix_(loose, self.axes)])
        return ridge


def added(groups: Sequence[Contribution]) -> Callable[[np.ndarray], np.ndarray]:
    """The sum of the groups' `at`, with their polynomials in place of it where they hold."""
    series = [group.polynomial for group in groups if group.polynomial]
    rest = [group for group in groups if not group.polynomial]
    coefficients = np.sum([one.coefficients for one in series], axis=0)
    total = series[0]._replace(coefficients=coefficients) if series else None

    def at(shared: np.ndarray) -> np.ndarray:
        if total and total.holds(shared):
            return sum((group.at(shared) for group in rest), total.at(shared))
        return np.sum([group.at(shared) for group in groups], axis=0)

    return at


def joint_maximum(groups: Sequence[Contribution], starts: np.ndarray) -> list[Trial]:
    """Each group's point at the maximum of their sum. It also fits their polynomials."""
    total = added(groups)

    def evaluate(shared: np.ndarray) -> Trial:
        value, *slopes = total(shared)
        return Trial(shared, value, np.array(slopes), value, {}, {})

    joint = Objective(evaluate, Box(*(bound[groups[0].axes] for bound in groups[0].objective.box)))
    start = max(map(joint.at, starts), key=lambda point: point.value)
    top = maximise(joint, start.z, tolerance=1e-9)
    bests = [group.best(top.z) for group in groups]
    if np.isfinite(top.value):
        information = np.sum(list(map(Contribution.curvature, groups, bests)), axis=0)
        reach = _reach(joint, top, (information + information.T) / 2)
        for group in groups:
            group.approximate(reach, _TOLERANCE / len(groups) ** 0.5)
    return bests


def joint_profile(own: Contribution, groups: Sequence[Contribution]) -> Objective:
    """One group's objective plus what the others contribute, for intervals as of a group alone."""
    others = added([group for group in groups if group is not own])

    def evaluate(z: np.ndarray) -> Trial:
        point = own.objective.at(z)
        elsewhere, *slopes = others(z[own.axes])
        gradient = point.gradient.copy()
        gradient[own.axes] += slopes
        return point._replace(value=point.value + elsewhere, gradient=gradient, elsewhere=elsewhere)

    return Objective(evaluate, own.objective.box, own.objective.true_bounds)


def _reach(joint: Objective, top: Trial, information: np.ndarray) -> Box:
    """A box that holds the shared parameters' intervals with room to spare."""
    covariance = rough_covariance(information, top.gradient)
    ends = np.array([top.z, top.z])
    for axis, side in np.ndindex(len(top.z), 2):
        step = (2 * side - 1) * _REACH * covariance[axis] / covariance[axis, axis] ** 0.5
        for stretch in (1, 1.5, 2.25):
            end = joint.at(top.z + stretch * step)
            if top.value - end.value > _REACH**2 / 4:
                break
        ends[side, axis] = end.z[axis]
    return Box(*ends)
