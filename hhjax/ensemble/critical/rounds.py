"""Rounds of an adaptive search: replicas at several `b`, saved so that a stopped search replays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hhjax.ensemble.driver import run_tasks
from hhjax.ensemble.resampling import GROUPS, jackknife_error
from hhjax.ensemble.task import Protocol, Task
from hhjax.errors import RunError
from hhjax.model.layouts import description
from hhjax.model.point import Point
from hhjax.workspace import Arrays, Workspace

SPREAD = np.linspace(-1, 1, 8)  # a round's values of log b, in widths from its centre
_MOST_ROUNDS = 500

Curve = Callable[[np.ndarray], np.ndarray]


class Space(NamedTuple):
    """Rough powers of directed percolation in one number of dimensions."""

    crossover: float  # of the people within range
    spreading: float  # of time, in the distance that an outbreak covers
    response: float  # of time, in the effect of b on log f
    decay: float  # a fall of f that is slower than this power of time is near the threshold


_SPACES = {1: Space(2 / 3, 2 / 3, 0.6, 0.3), 2: Space(1.0, 0.6, 0.8, 0.6)}


@dataclass(frozen=True)
class Scales:
    """Rough scales that size a search's populations and times. No result rests on them."""

    point: Point  # its m is the search's to set, and its b is the unit of the search's values

    @property
    def dimensions(self) -> int:
        return len(self.point.layout.shape)

    @property
    def space(self) -> Space:
        return _SPACES[self.dimensions]

    def _outbreak_times(self) -> np.ndarray:
        """The mean time that a lone household spends at each count, from one case."""
        n, w, gamma = self.point.n, np.mean(self.point.w), np.mean(self.point.gamma)
        k = np.arange(1, n + 1)
        with np.errstate(over="ignore"):
            return np.cumprod(np.r_[1, (n - k[:-1]) * w / gamma]) / (k * gamma)

    @property
    def links(self) -> float:
        """A household's links, over those that it has at the shortest range."""
        return self.point.layout.mean_link / (2 * self.dimensions)

    @property
    def crossover(self) -> float:
        """The generations for which the range makes the epidemic look mean-field."""
        return (self.point.n * self.links) ** self.space.crossover

    @property
    def time(self) -> float:
        return float(self._outbreak_times().sum()) * self.crossover

    def reach(self, duration: float) -> float:
        """About how many households along an axis an outbreak at the threshold spreads over."""
        L = int(self.point.L)
        jump = math.sqrt((L + 1) * (2 * L + 1) / (6 * self.dimensions))
        return jump * math.sqrt(self.crossover) * (duration / self.time) ** self.space.spreading


def with_b(point: Point, factor: float) -> Point:
    if point.households.members:
        return point._replace(b=tuple(tuple(factor * rate for rate in row) for row in point.b))
    return point._replace(b=factor * point.b)


class Rounds:
    def __init__(self, name: str, point: Point, seed: int, workspace: Workspace) -> None:
        self.name, self.point, self.seed, self.workspace = name, point, seed, workspace
        self.count = 0
        self.saved: list[str] = []

    def run(
        self, m: int, log_b: np.ndarray, protocol: Protocol, replicas: int = GROUPS
    ) -> list[Arrays]:
        """The arrays of these many new replicas at each `b`."""
        self.count += 1
        if self.count > _MOST_ROUNDS:
            raise RunError(
                f"the search for b_c at L = {self.point.L} has not settled in {_MOST_ROUNDS} "
                "rounds. Raise critical.precision."
            )
        first = self.count * GROUPS  # so that no two rounds share a random stream
        # To 10 digits, so that the last bit of a machine's linear algebra cannot change a stream.
        sized = self.point._replace(
            households=replace(self.point.households, numbers=(m,)),
            layout=description(self.point.layout.key).layout(m, self.point.L),
        )
        points = [with_b(sized, float(f"{math.exp(x):.10g}")) for x in log_b]
        tasks = [
            Task(f"{self.name}.round{self.count}-{index}", point, first, first + replicas)
            for index, point in enumerate(points)
        ]
        self.saved += [task.name for task in tasks]
        while missing := [task for task in tasks if self.workspace.load(task.name) is None]:
            run_tasks(missing, protocol, self.workspace)
        return [self.workspace.load(task.name) or {} for task in tasks]


def regress(x: np.ndarray, values: np.ndarray, degree: int) -> Curve:
    """A polynomial in `x` for each column of `values`, whose axes are x, replica and column.

    The result maps one `x` for each of 1 + GROUPS fits to their columns. The first fit has all
    replicas, and each of the others leaves one group out, for the jackknife.
    """
    means = values.mean(1, keepdims=True)
    means = np.concatenate([means, (GROUPS * means - values) / (GROUPS - 1)], axis=1)
    centre, scale = x.mean(), x.std()
    solver = np.linalg.pinv(np.vander((x - centre) / scale, degree + 1))
    coefficients = np.einsum("px,xfc->fpc", solver, means)

    def evaluate(at: np.ndarray) -> np.ndarray:
        powers = np.vander((np.broadcast_to(at, GROUPS + 1) - centre) / scale, degree + 1)
        return np.einsum("fp,fpc->fc", powers, coefficients)

    return evaluate


def excess(change: np.ndarray) -> float:
    """The part of a change, given with its replicates, that its noise does not account for."""
    return math.sqrt(max(change[0] ** 2 - jackknife_error(change[1:]) ** 2, 0))
