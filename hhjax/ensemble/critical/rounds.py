"""Rounds of an adaptive search: replicas at several `b`, saved so that a stopped search replays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hhjax.engines import Point
from hhjax.ensemble.driver import run_tasks
from hhjax.ensemble.resampling import GROUPS, jackknife_error
from hhjax.ensemble.task import Protocol, Task
from hhjax.errors import RunError
from hhjax.workspace import Arrays, Workspace

SPREAD = np.linspace(-1, 1, 8)  # a round's values of log b, in widths from its centre
_MOST_ROUNDS = 500

Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Scales:
    """Rough scales that size a search's rings and times. No result rests on them."""

    point: Point  # its m and b are the search's to set

    def _outbreak_times(self) -> np.ndarray:
        """The mean time that a lone household spends at each count, from one case."""
        n, w, gamma = self.point.n, self.point.w, self.point.gamma
        k = np.arange(1, n + 1)
        with np.errstate(over="ignore"):
            return np.cumprod(np.r_[1, (n - k[:-1]) * w / gamma]) / (k * gamma)

    @property
    def crossover(self) -> float:
        """The generations for which the range makes the epidemic look mean-field."""
        return (self.point.n * int(self.point.L)) ** (2 / 3)

    @property
    def time(self) -> float:
        return float(self._outbreak_times().sum()) * self.crossover

    def reach(self, duration: float) -> float:
        """About how many households an outbreak at the threshold spreads over in this time."""
        L = int(self.point.L)
        jump = math.sqrt((L + 1) * (2 * L + 1) / 6)
        return jump * math.sqrt(self.crossover) * (duration / self.time) ** (2 / 3)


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
            layout=replace(self.point.layout, m=m),
        )
        points = [sized._replace(b=float(f"{math.exp(x):.10g}")) for x in log_b]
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
