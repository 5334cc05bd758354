"""A log-likelihood as a function of coordinates in a box."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

Wall = tuple[int, float]  # an axis, and the coordinate of one of its bounds


class Transform(NamedTuple):
    """A rising function of a quantity, in which its log-likelihood is nearer to a parabola."""

    coordinate: Callable[[Any], Any]
    value: Callable[[Any], Any]  # the inverse
    slope: Callable[[Any], Any]  # of the coordinate


class Trial(NamedTuple):
    """`value` is the log-likelihood, less any penalty, plus `elsewhere`.

    `elsewhere` is the most that other groups add, if parameters are shared. `quantities` are the
    parameters and what follows from them, and `slopes` are their gradients.
    """

    z: np.ndarray
    value: float
    gradient: np.ndarray
    log_likelihood: float
    quantities: dict[str, float]
    slopes: dict[str, np.ndarray]
    elsewhere: float = 0.0


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def clip(self, z: np.ndarray) -> np.ndarray:
        """The nearest point of the box; on a bound if only rounding keeps it off."""
        inside = np.where(z > self.high - 1e-10, self.high, z)
        return np.where(z < self.low + 1e-10, self.low, inside)

    def pinned(self, axis: int, value: float) -> "Box":
        here = np.arange(len(self.low)) == axis
        return Box(np.where(here, value, self.low), np.where(here, value, self.high))

    def allows(self, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Which coordinates can move that way."""
        return np.where(direction > 0, z < self.high, z > self.low) & (self.low < self.high)


class Objective:
    """Evaluates points, and remembers them, so that each search gains from the others.

    `true_bounds` are the walls at which a parameter's range ends. The rest only limit the search.
    `each` is the `map` for searches that do not depend on each other, and may use threads.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Trial],
        box: Box,
        true_bounds: Collection[Wall] = (),
        each: Callable[..., Iterable[Any]] = map,
    ) -> None:
        self.box = box
        self.each = each
        self.true_bounds = true_bounds
        self._evaluate = evaluate
        self._visited: dict[bytes, Trial] = {}

    @property
    def visited(self) -> list[Trial]:
        """In an order that does not depend on which thread came first."""
        return [self._visited[key] for key in sorted(self._visited)]

    def at(self, z: np.ndarray) -> Trial:
        """A point where the likelihood is 0 or cannot be computed has the value -inf."""
        z = self.box.clip(z)
        if z.tobytes() not in self._visited:
            point = self._evaluate(z)
            if not (np.isfinite(point.value) and np.isfinite(point.gradient).all()):
                point = point._replace(value=-np.inf, gradient=np.zeros_like(z))
            self._visited[z.tobytes()] = point
        return self._visited[z.tobytes()]

    def neighbours(self, z: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Two points for a finite difference along one axis."""
        step = 1e-4 * np.eye(len(z))[axis]
        return self.box.clip(z - step), self.box.clip(z + step)

    def information(self, point: Trial, *, rough: bool = False) -> np.ndarray:
        """Minus the Hessian. Differences of exact gradients spare compiling a second program.

        A `rough` one takes half as many points.
        """

        def row(axis: int) -> np.ndarray:
            low, high = self.neighbours(point.z, axis)
            if rough and high[axis] > point.z[axis]:
                low = point.z
            before, after = self.at(low), self.at(high)
            if not np.isfinite([before.value, after.value]).all():
                return np.zeros(len(point.z))
            return (before.gradient - after.gradient) / (high - low)[axis]

        matrix = np.reshape(list(self.each(row, range(len(point.z)))), (len(point.z),) * 2)
        return (matrix + matrix.T) / 2


def best_of(points: Collection[Trial]) -> Trial:
    return max(points, key=lambda point: point.value)


def positive_definite(information: np.ndarray, least: float) -> np.ndarray:
    """With the size of each curvature, plus `least`, in place of the curvature."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes * (np.abs(curvatures) + least)) @ axes.T


def rough_covariance(information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """With no standard error above about 1. On a bound, the gradient rather sets the scale."""
    return np.linalg.pinv(positive_definite(information, 1.0) + np.diag(gradient**2), rtol=1e-15)
