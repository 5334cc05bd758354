"""Rounds of an adaptive search: replicas at several `b`, saved so that a stopped search replays."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hhjax.ensemble.driver import run_tasks
from hhjax.ensemble.resampling import GROUPS, jackknife_error
from hhjax.ensemble.task import Protocol, Task
from hhjax.errors import RunError
from hhjax.household import Rates, States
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


def _outbreak_time(point: Point) -> float:
    """The mean time for which one case keeps a lone household infected, for the slowest type."""
    if len(point.households.members) < 2:
        w = np.mean(point.w)
        gamma = np.mean(point.gamma)
        k = np.arange(1, point.n + 1)
        with np.errstate(over="ignore"):
            visits = np.cumprod(np.r_[1, (point.n - k[:-1]) * w / gamma])
            return float(np.sum(visits / (k * gamma)))
    states = States.of(point.households.members)
    rates = Rates(w=np.array(point.w), force=0.0, gamma=np.array(point.gamma))
    leaving = -states.generator(rates)[1:, 1:]
    try:
        times = np.linalg.solve(leaving, np.ones(len(leaving)))
    except np.linalg.LinAlgError:
        return math.inf
    return float(times[states.cases[1:] == 1].max()) if times.min() > 0 else math.inf


@dataclass(frozen=True)
class CriticalScales:
    """Rough scales that size a search's populations and times. No result rests on them."""

    point: Point  # its m is the search's to set, and its b is the unit of the search's values

    @property
    def dimensions(self) -> int:
        return len(self.point.layout.shape)

    @property
    def space(self) -> Space:
        return _SPACES[self.dimensions]

    @property
    def links(self) -> float:
        """A household's links, over those that it has at the shortest range."""
        return self.point.layout.mean_link / (2 * self.dimensions)

    @property
    def crossover(self) -> float:
        """The generations for which the range makes the epidemic look mean-field."""
        return (self.point.n * self.links) ** self.space.crossover

    @functools.cached_property
    def time(self) -> float:
        return _outbreak_time(self.point) * self.crossover

    def reach(self, duration: float) -> float:
        """About how many households along an axis an outbreak at the threshold spreads over."""
        L = int(self.point.L)
        jump = math.sqrt((L + 1) * (2 * L + 1) / (6 * self.dimensions))
        return jump * math.sqrt(self.crossover) * (duration / self.time) ** self.space.spreading


def with_b(point: Point, factor: float) -> Point:
    if point.households.members:
        return point._replace(b=tuple(tuple(factor * rate for rate in row) for row in point.b))
    return point._replace(b=factor * point.b)


def rounded_b(log_b: float) -> float:
    """To 10 digits, so that the last bit of a machine's linear algebra cannot change a stream."""
    return float(f"{math.exp(log_b):.10g}")


class Rounds:
    def __init__(self, name: str, point: Point, seed: int, workspace: Workspace) -> None:
        self.name = name
        self.point = point
        self.seed = seed
        self.workspace = workspace
        self.count = 0
        self.saved: list[str] = []
        self._seconds_before = workspace.seconds_done

    def report(self, log_b: float, width: float, name: str = "") -> None:
        """Show where the threshold, or what has this name, seems to lie so far."""
        low, high = (math.exp(log_b + side * width) for side in (-1, 1))
        digits = max(math.ceil(-math.log10(width)), 0) + 2
        bracket = f"{low:.{digits}g} to {high:.{digits}g}"
        name = name or f"b_c at L = {self.point.L}"
        self.workspace.status = f"so far, {name} is about {bracket}"

    def finish(self, found: dict[str, Any], seconds: float) -> None:
        """Save the search's result in place of its rounds. `seconds` are its estimated cost."""
        workspace = self.workspace
        workspace.save(self.name, {name: np.asarray(value) for name, value in found.items()})
        workspace.credit(self._seconds_before + seconds - workspace.seconds_done)
        workspace.status = ""
        for name in self.saved:
            workspace.drop(name)

    def run(
        self, m: int, log_b: np.ndarray, protocol: Protocol, replicas: int = GROUPS
    ) -> list[Arrays]:
        """The arrays of these many new replicas at each `b`, among `m` households."""
        layout = self.point.layout.resized(m)
        assert layout  # as the study has checked
        sized = self.point._replace(
            households=replace(self.point.households, numbers=(m,)),
            layout=layout,
        )
        return self.run_on(sized, log_b, protocol, replicas, GROUPS)

    def run_on(
        self, unit: Point, log_b: np.ndarray, protocol: Protocol, replicas: int, streams: int
    ) -> list[Arrays]:
        """The `b` of `unit` is the unit of the others. Each round has `streams` of its own."""
        self.count += 1
        if self.count > _MOST_ROUNDS:
            raise RunError(
                f"the search for b_c at L = {self.point.L} has not settled in {_MOST_ROUNDS} "
                "rounds. Raise critical.precision."
            )
        first = self.count * streams
        points = [with_b(unit, rounded_b(x)) for x in log_b]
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
    centre = x.mean()
    scale = x.std()
    solver = np.linalg.pinv(np.vander((x - centre) / scale, degree + 1))
    coefficients = np.einsum("px,xfc->fpc", solver, means)

    def evaluate(at: np.ndarray) -> np.ndarray:
        powers = np.vander((np.broadcast_to(at, GROUPS + 1) - centre) / scale, degree + 1)
        return np.einsum("fp,fpc->fc", powers, coefficients)

    return evaluate


def excess(change: np.ndarray) -> float:
    """The part of a change, given with its replicates, that its noise does not account for."""
    return math.sqrt(max(change[0] ** 2 - jackknife_error(change[1:]) ** 2, 0))
