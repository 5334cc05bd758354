"""What one group adds to the log-likelihood at each value of the shared parameters.

That is its maximum over its own parameters, and each value takes a search. Every other group's
intervals ask for hundreds of values, so near the joint peak a polynomial stands in for it, if one
fits. The cost of a fit then grows with the number of groups, and not with its square.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from hhjax.fitting.climb import climb, polish
from hhjax.fitting.landscape import Box, Landscape, Point
from hhjax.fitting.likelihood import Steady

# For each number of shared parameters: the nodes along an axis, and the polynomial's degree.
DESIGNS = {1: (9, 12), 2: (7, 10), 3: (5, 7)}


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
    def __init__(self, landscape: Landscape, guess: np.ndarray) -> None:
        self.landscape = landscape
        self.axes = np.array([name in landscape.problem.shared for name in landscape.free])
        self.guess = guess
        self._solved: list[Point] = []
        self._known: dict[bytes, tuple[float, Point]] = {}  # with the tolerance of its search
        self._information: np.ndarray | None = None
        self.polynomial: _Polynomial | None = None

    def best(self, shared: np.ndarray, tolerance: float = 1e-11) -> Point:
        """The group's highest point with these shared coordinates."""
        low, high = (bound.copy() for bound in self.landscape.box)
        low[self.axes] = high[self.axes] = shared
        box = Box(low, high)
        if self.axes.all():
            return self.landscape.at(shared)
        if (known := self._known.get(shared.tobytes())) and known[0] <= tolerance:
            return known[1]
        start = self.landscape.at(box.clip(self._predict(shared)))
        is_steady = isinstance(self.landscape.problem.likelihood, Steady)
        if not np.isfinite(start.height) or (is_steady and start.quantity("f") == 0):
            start = max(start, self.landscape.starts(box)[0], key=lambda point: point.height)
        if self._information is None:
            point = climb(self.landscape, start.z, box, tolerance)
        else:
            point = polish(self.landscape, start.z, box, self._information, tolerance)
        self._known[shared.tobytes()] = tolerance, point
        if np.isfinite(point.height):
            self._solved.append(point)
            if self._information is None:
                self._information = self.landscape.information(point)
        return point

    def restart(self, point: Point) -> None:
        """Later searches set out from this point."""
        self.guess, self._solved, self._known, self.polynomial = point.z, [], {}, None

    def curvature(self, peak: Point) -> np.ndarray:
        """The information on the shared coordinates, with the group's own at their best."""
        self._information = matrix = self.landscape.information(peak)
        return matrix[self.axes] @ self._ridge(peak)

    def at(self, shared: np.ndarray) -> np.ndarray:
        """The height, and then its slope along each shared axis."""
        point = self.best(shared)
        return np.append(point.height, point.gradient[self.axes])

    def approximate(self, box: Box, tolerance: float) -> None:
        """Sets `polynomial`, if one meets the values and slopes at nodes all over the box."""
        if len(box.low) not in DESIGNS:
            return
        (count, degree), half = DESIGNS[len(box.low)], (box.high - box.low) / 2
        line = sorted(np.cos(np.linspace(0, np.pi, count)), key=abs)
        grid = itertools.product(line, repeat=len(half))
        nodes = [box.clip(box.low + half * (1 + np.array(x))) for x in grid]
        points = [self.best(node, tolerance**2 / 100) for node in nodes]
        known = np.concatenate([np.append(p.height, p.gradient[self.axes] * half) for p in points])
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

    def _ridge(self, point: Point) -> np.ndarray:
        """How the best point moves with each shared coordinate."""
        box, matrix = self.landscape.box, self._information
        ridge = np.eye(len(point.z))[:, self.axes]
        loose = ~self.axes & (box.low < point.z) & (point.z < box.high)
        if matrix is not None and loose.any():
            curvatures, axes = np.linalg.eigh(matrix[np.ix_(loose, loose)])
            inverse = (axes / (np.abs(curvatures) + 0.01)) @ axes.T
            ridge[loose] = -inverse @ matrix[np.ix_(loose, self.axes)]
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
