"""Run repeats in ever longer stages, until the rate of extinction is steady and precise enough.

The estimate comes from the later half of the time so far. It counts as steady if the quarter before
agrees with it, and is precise enough for that to mean something.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hhjax.engines import engine_for
from hhjax.ensemble.lifetime import scales
from hhjax.ensemble.lifetime.repeat import Repeat, StagePlan
from hhjax.ensemble.lifetime.scales import FEWEST_WALKERS, REPEATS, LifetimeScales
from hhjax.ensemble.lifetime.window import RateWindow
from hhjax.ensemble.localisation import has_parts
from hhjax.model.point import Point
from hhjax.workspace import Arrays

FEW_REPEATS = 5  # effective ones, below which their scatter says nothing
_FEWEST_STAGES = 5  # the start, and two windows
_GROWTH = math.sqrt(2) - 1  # so two stages double the time
_FEWEST_STEPS = 4
_NOISY = 0.25  # an error at which a repeat's scatter is as large as its mean
_WALKER_BYTES = 2**25  # in one repeat, past which noise no longer adds walkers
_SEEDED = 100  # households
# A rougher search tends to stop when it has missed the rare paths that carry much of the rate.
_ROUGHEST = 0.1
# Two lasting parts with no link die out at a rate that grows with time. A search must be this
# precise to tell that from a steady one.
_NETWORK_NOISE = 0.05


class LifetimeEstimate(NamedTuple):
    log_lifetime: float
    se: float  # from the noise alone
    selection_bias: float  # the most that is likely
    effective_repeats: float
    is_steady: bool


def has_arrangements(point: Point) -> bool:
    return engine_for(point).is_arranged and (point.spread > 0 or not point.layout.is_mixing)


def wanted_noise(point: Point, precision: float) -> float:
    """For one search, of which a point with arrangements has many."""
    if not point.layout.is_homogeneous:
        return min(precision, _NETWORK_NOISE)
    return min(2 * precision if has_arrangements(point) else precision, _ROUGHEST)


def walker_bytes(point: Point) -> tuple[int, int]:
    """What one walker keeps, and what its resampling takes besides."""
    rows, kind = engine_for(point).census_shape
    kept = rows * np.dtype(kind).itemsize + 8
    return kept, 4 * kept + 12 * rows + 256


def most_walkers(point: Point) -> int:
    fitting = _WALKER_BYTES // (walker_bytes(point)[0] + 128)
    return max(fitting // FEWEST_WALKERS * FEWEST_WALKERS, scales.expected(point).walkers)


def _first_census(point: Point, sizes: np.ndarray) -> np.ndarray:
    """Everyone is infected, which leaves out no place where the infection could last."""
    engine = engine_for(point)
    if engine.has_positions:
        rows, kind = engine.census_shape
        return np.pad(sizes, (0, rows - len(sizes)), constant_values=1).astype(kind)
    # Below the threshold of random mixing there is no such place, and a billion cases are slow.
    seeded = point.m if scales.expected(point).infected else min(point.m, _SEEDED)
    return np.array([point.m - seeded, *[0] * (point.n - 1), seeded], engine.census_shape[1])


class LifetimeSearch:
    """`sizes` has the people in each unit, or one size for a population without positions."""

    def __init__(self, point: Point, sizes: np.ndarray, precision: float) -> None:
        self.point = point
        self.sizes = sizes
        self.precision = precision
        self.noise = wanted_noise(point, precision)
        self.has_parts = has_parts(point)
        first = _first_census(point, sizes)[None]
        expected = scales.expected(point)
        self.repeats = [Repeat(first, np.zeros(1)) for _ in range(REPEATS)]
        self.levels = np.full(len(sizes), expected.infected / point.households.people)
        self.log_deaths = self.log_exposure = np.zeros((0, REPEATS))
        self.elapsed = 0.0
        duration = min(4 / np.min(point.gamma), 32 * expected.span)
        self.stage = self._stage(expected.walkers, expected.span, duration, 0.0)

    @staticmethod
    def _stage(walkers: int, span: float, duration: float, decay: float) -> StagePlan:
        steps = max(math.ceil(duration / span), _FEWEST_STEPS)
        return StagePlan(walkers, duration / steps, steps, decay)

    @property
    def number(self) -> int:
        return len(self.log_deaths)

    def _window(self, back: int, stages: int = 2) -> RateWindow:
        """The first stage, which holds the start, is in none."""
        end = max(self.number - back, 0)
        rows = slice(max(end - stages, 1), end)
        return RateWindow.of(self.log_deaths[rows], self.log_exposure[rows])

    @property
    def selection_bias(self) -> float:
        """What parts of the population that last less long than another may still add to the rate.

        They fade only as paths die out, so the rate first overshoots, and then falls too slowly for
        two windows to differ. Whatever their lifetimes, the excess is below about half a lifetime
        over the time so far. Before one lifetime has passed, their share only grows, which shows.
        """
        lifetimes = 0.75 * self.elapsed * math.exp(self._window(0).log_rate)
        return 1 / lifetimes if self.has_parts and lifetimes > 0.75 else 0.0

    @property
    def estimate(self) -> LifetimeEstimate:
        now = self._window(0)
        bias = self.selection_bias
        is_steady = self.number >= _FEWEST_STAGES and now.agrees_with(self._window(2), 3, bias)
        return LifetimeEstimate(-now.log_rate, now.se, bias, now.effective, is_steady)

    @property
    def is_done(self) -> bool:
        now = self._window(0)
        before = self._window(2)
        bias = self.selection_bias
        # The noise of many arrangements averages out, and their bias does not.
        error = bias / 0.8 if has_arrangements(self.point) else math.hypot(now.se, bias)
        return (
            self.number >= _FEWEST_STAGES
            and now.se <= self.noise
            and before.se <= 2 * self.noise
            and error <= self.precision
            and now.effective >= FEW_REPEATS
            and now.agrees_with(before, 2, bias)
        )

    @property
    def scales(self) -> LifetimeScales:
        point = self.point
        rate = self._window(0).log_rate
        people = self.sizes * (point.m if len(self.sizes) == 1 else 1)
        cases = people * self.levels + 1e-300
        recovery = float(np.average(np.resize(point.gamma, len(cases)), weights=cases))
        recovery *= scales.mean_recovery_factor(point)
        # Until the start is forgotten, extinction is far rarer than it will be.
        most = 1.3 * scales.barrier_of(people, self.levels) + 2
        # Among like people in like places, the SCF's barrier is the highest.
        if point.layout.is_homogeneous and point.are_alike:
            most = min(most, 1.05 * scales.expected(point).barrier + 4)
        return LifetimeScales(float(cases.sum()), recovery, min(math.log(recovery) - rate, most))

    @property
    def step_seconds(self) -> float:
        return self.stage.walkers * self.scales.step_seconds(self.point, self.stage.span)

    def _measure_levels(self) -> None:
        top = max(repeat.log_weights.max() for repeat in self.repeats)
        weights = [np.exp(repeat.log_weights - top) for repeat in self.repeats]
        sums = (
            np.einsum("i,ij", w, r.censuses) for w, r in zip(weights, self.repeats, strict=True)
        )
        mean = sum(sums, np.zeros(1)) / sum(each.sum() for each in weights)
        if len(self.sizes) == 1:
            mean = np.sum(mean * np.arange(len(mean))) / self.point.m
        self.levels = np.atleast_1d(mean)[: len(self.sizes)] / self.sizes

    def close_stage(self) -> None:
        """Tally the stage that every repeat has finished, and choose the next."""
        stage = self.stage
        repeats = self.repeats
        deaths, exposure = np.array([(r.log_deaths, r.log_exposure) for r in repeats]).T
        # A stage counts in proportion to its work.
        work = math.log(stage.walkers * stage.span * stage.steps)
        scale = work - np.logaddexp.reduce(exposure)
        self.log_deaths = np.vstack([self.log_deaths, deaths + scale])
        self.log_exposure = np.vstack([self.log_exposure, exposure + scale])
        self.elapsed += stage.span * stage.steps
        self._measure_levels()
        self.repeats = [Repeat(r.censuses, r.log_weights) for r in repeats]

        now = self._window(0)
        before = self._window(2)
        found = self.scales
        decay = math.exp(RateWindow.of(deaths[None], exposure[None]).log_rate)
        # Where many die, the total weights of the repeats drift apart unless the walkers grow.
        wanted = max(found.walkers, stage.walkers, 30 * decay * self.elapsed)
        if now.se > _NOISY and before.effective and now.log_rate < before.log_rate + 1:
            wanted = max(wanted, 1.5 * stage.walkers)
        walkers = min(math.ceil(wanted / FEWEST_WALKERS) * FEWEST_WALKERS, most_walkers(self.point))
        span = min(found.span, 0.5 / decay) if decay else found.span
        self.stage = self._stage(walkers, span, _GROWTH * self.elapsed, decay)

    def saved(self) -> Arrays:
        arrays = {name: np.asarray(getattr(self, name)) for name in _SAVED}
        for index, repeat in enumerate(self.repeats):
            arrays |= {f"{name}{index}": np.asarray(value) for name, value in vars(repeat).items()}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        vars(self).update({name: arrays[name][()] for name in _SAVED})
        walkers, span, steps, decay = arrays["stage"].tolist()
        self.stage = StagePlan(int(walkers), span, int(steps), decay)
        self.repeats = [
            Repeat(*(arrays[f"{field.name}{index}"][()] for field in dataclasses.fields(Repeat)))
            for index in range(REPEATS)
        ]


_SAVED = "levels", "log_deaths", "log_exposure", "elapsed", "stage"
