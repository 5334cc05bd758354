"""Simulated steady states at one range, each reduced to its correction to the SCF."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hhjax.ensemble import exposure
from hhjax.ensemble.resampling import jackknife_error, leave_one_out
from hhjax.ensemble.task import Task
from hhjax.likelihood.ranged.correction import Mix
from hhjax.model.households import Households
from hhjax.model.layouts import description
from hhjax.model.point import Point
from hhjax.workspace import Arrays, Workspace

EARLY, LATE = 0, 1
_PEOPLE = 3_000
_MOST_RING, _MOST_SIDE = 8192, 96  # so large that even random mixing is as in an endless population
_PRIOR = 2.0  # households' worth, so that a count which never came up has a sane correction
_TINY = 1e-9
# At the threshold log f falls by 0.11 or more from one window to the next, and above it by less.
_DRIFT = 0.1
_SPREAD = 0.05  # of var(f) / f^2, beyond which the population is too small for its level


class Node(NamedTuple):
    """`y` and `log_factors` have the axes window and sample. The first sample has all replicas,
    and each of the others leaves one out."""

    w: float
    log_excess: float  # log of b over the SCF's b at the same w and y
    y: np.ndarray
    log_factors: np.ndarray  # [..., size - 1, count < size]
    non_stationarity: float  # above 1, it is far from a steady state of a large population

    @property
    def late_y(self) -> float:
        return float(self.y[LATE, 0])


def population(shares: np.ndarray, layout: str, L: int) -> Point:
    """One that is large beside the range and holds every size. Its rates are yet to be set."""
    present = {size + 1: float(share) for size, share in enumerate(shares) if share}
    enough = max(_PEOPLE / sum(size * share for size, share in present.items()), 512)
    if layout == "ring":
        m = 1 << math.ceil(math.log2(max(enough, min(128 * L, _MOST_RING))))
    else:
        m = (16 * math.ceil(max(math.sqrt(enough), min(24 * L, _MOST_SIDE)) / 16)) ** 2
    households = Households.from_shares({n: max(s, 1.2 / m) for n, s in present.items()}, m)
    return Point(households, description(layout).layout(m, L), 0.0, 1.0, 1.0)


@dataclass
class Simulator:
    """Runs nodes, and keeps their tallies in the workspace so that a stopped search replays."""

    name: str
    shares: np.ndarray
    exponent: float
    layout: str
    L: int
    seed: int
    workspace: Workspace
    credit: Callable[[float], None] = lambda seconds: None
    saved: set[str] = field(default_factory=set)

    @cached_property
    def mix(self) -> Mix:
        """With no padding beyond the largest size."""
        return Mix.of(np.trim_zeros(self.shares, "b"), self.exponent)

    @cached_property
    def population(self) -> Point:
        return population(self.shares, self.layout, self.L)

    def point(self, w: float, b: float) -> Point:
        # To 6 digits, so that the last bits of a machine's arithmetic do not change a stream.
        w, b = float(f"{w:.6g}"), float(f"{b:.6g}")
        if len(self.population.households.sizes) > 1:
            return self.population._replace(w=w, b=b, exponent=self.exponent or None)
        return self.population._replace(w=w * float(self.mix.pairs[-1]), b=b)

    def seconds(self, w: float, b: float, duration: float) -> float:
        return exposure.REPLICAS * exposure.protocol(self.seed, duration).seconds(self.point(w, b))

    def run(
        self, label: str, rates: Sequence[tuple[float, float]], duration: float, turn: int
    ) -> list[Node]:
        """A node at each (w, b). Each turn has replicas of its own."""
        first = turn * exposure.REPLICAS
        tasks = [
            Task(
                f"{self.name}.{label}-{turn}-{i}", self.point(*at), first, first + exposure.REPLICAS
            )
            for i, at in enumerate(rates)
        ]
        self.saved.update(task.name for task in tasks)
        how = exposure.protocol(self.seed, duration)
        found = exposure.tallies(tasks, how, self.workspace, self.credit)
        return [self._node(*at, arrays) for at, arrays in zip(rates, found, strict=True)]

    def _node(self, w: float, b: float, arrays: Arrays) -> Node:
        households, near = (
            np.concatenate([rows.sum(0, keepdims=True), leave_one_out(rows)]).swapaxes(0, 1)
            for rows in (arrays["households"], arrays["exposure"])
        )
        counts, sizes = np.arange(households.shape[-1]), self.mix.sizes[:, None]
        cases, people = ((households * each).sum((2, 3), keepdims=True) for each in (counts, sizes))
        f = np.maximum(cases / people, _TINY)
        with_cases = [each[..., 1:].sum((2, 3), keepdims=True) for each in (near, households)]
        prior = np.where(counts > 0, (with_cases[0] + f) / (with_cases[1] + 1), f)
        factors = (near + _PRIOR * prior) / (households + _PRIOR) / f
        y = self.mix.y(np, w, b * f)
        early, late = f[:, :, 0, 0]
        fall, late = np.log(early / late), late[0]
        drift = fall[0] - jackknife_error(fall[1:])
        spread = arrays["squares"].mean() / late**2 - 1
        non_stationarity = max(float(drift) / _DRIFT, abs(spread) / _SPREAD)
        log_excess = -float(np.logaddexp(0, -y[LATE, 0])) - math.log(late)
        return Node(w, log_excess, y, np.log(factors[..., :-1]), non_stationarity)
