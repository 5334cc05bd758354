"""Rough sizes of a point's barrier and times. They set the effort, and never enter an estimate."""

import functools
import math
from typing import NamedTuple

import numpy as np

from hhjax.engines import engine_for
from hhjax.model.point import Point
from hhjax.model.rates import pair_rate
from hhjax.scf.size_mix import SizeMix

REPEATS = 16
FEWEST_WALKERS = 512
_CLIMB = 0.8  # the part of the barrier that a path to extinction climbs between resamplings


def barrier_of(sizes: np.ndarray, levels: np.ndarray) -> float:
    """The action of people who live alone, at these levels. It is close to that of households."""
    levels = np.minimum(levels, 1 - 1e-9)
    return float(np.sum(sizes * (-np.log1p(-levels) - levels)))


class LifetimeScales(NamedTuple):
    infected: float
    recovery: float  # of a typical case
    barrier: float  # about the log of the lifetime

    @property
    def odds(self) -> float:
        """Of an infection against a recovery, less 1, on the way to extinction."""
        per_case = max(self.barrier, 2) / max(self.infected, 1)
        return math.expm1(min(per_case, 30 if self.barrier > 2 else 0.7))

    @property
    def span(self) -> float:
        """The time between resamplings.

        At long odds, a walker that takes several steps toward extinction in one span outweighs its
        whole bin. The rate then comes in rare bursts, which the scatter among repeats misses.
        """
        usual = _CLIMB / (0.6 * self.recovery * max(self.barrier, 2) * self.odds)
        return usual / min(max(self.odds / 3, 1), 8)

    @property
    def walkers(self) -> int:
        """Enough that the weights in one bin are alike."""
        return FEWEST_WALKERS * max(round(16 * self.barrier / FEWEST_WALKERS), 1)

    def step_seconds(self, point: Point, span: float) -> float:
        """The cost on one core of moving and resampling one walker."""
        engine = engine_for(point)
        moves = engine.seconds(point) * max(self.infected, 1) / point.typical_infected
        return 1.2e-6 + 1e-8 * engine.census_shape[0] + span * moves


@functools.lru_cache(maxsize=4096)
def _field(sizes: tuple[int, ...], shares: tuple[float, ...], *rates: float) -> tuple[float, float]:
    population = SizeMix(sizes, np.array(shares), np.array(rates[1:]), rates[0])
    return population.level(), population.log_reproduction_number


def mean_recovery_factor(point: Point) -> float:
    """Among cases, who are mostly those that recover slowly."""
    if point.people is None:
        return 1.0
    return float(1 / np.mean(1 / np.maximum(point.people.recovery, 1e-6)))


def _mean_field(point: Point) -> tuple[float, float, float]:
    """The level, log R* and the rate of recovery, with any types averaged into one."""
    households = point.households
    w = point.w
    b = point.b
    gamma = point.gamma
    if households.members:
        shares = np.array(households.members) / point.n
        w, b = shares @ np.array(w) @ shares, np.sum(shares @ np.array(b))
        gamma = 1 / np.sum(shares / np.array(gamma))
    if (people := point.people) is not None:
        w = w * people.susceptibility.mean()
        b = b * np.mean(people.susceptibility * people.exposure[people.homes])
        gamma = gamma * mean_recovery_factor(point)
    rates = (b, *(pair_rate(w, n, point.exponent) for n in households.sizes))
    numbers = tuple(number / point.m for number in households.numbers)
    return *_field(households.sizes, numbers, *(float(x / gamma) for x in rates)), float(gamma)


def expected(point: Point) -> LifetimeScales:
    level, _, recovery = _mean_field(point)
    people = point.households.people
    return LifetimeScales(level * people, recovery, barrier_of(np.array(people), np.array(level)))


def expected_seconds(point: Point, precision: float) -> float:
    """On one core, from the time to forget the start and the noise in runs that were measured."""
    scales = expected(point)
    level, log_gain, _ = _mean_field(point)
    people = point.households.people
    shape = point.layout.shape
    rate = max(-math.expm1(-abs(log_gain)), people**-0.5)
    scales = scales._replace(infected=max(scales.infected, 1 / rate))
    settling = math.log(people) / rate
    noise = 20 * scales.infected
    if shape and level and not point.layout.is_mixing:  # a gap must open across the population
        settling = settling + shape[0] / (2 * point.L * rate)
        noise = 10 * noise
    time = 4 * settling + 2 * noise / (REPEATS * scales.walkers * precision**2)
    span = min(scales.span, settling / scales.recovery / 16)
    steps = time / scales.recovery / span
    return REPEATS * scales.walkers * steps * scales.step_seconds(point, span)
