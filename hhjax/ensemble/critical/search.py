"""The threshold, by finite-time scaling.

From everyone infected, `f` falls as a pure power of time only at `b_c`: on log axes the curve bends
down below it, and up above it. The search finds the `b` with no bend across three windows of time,
whatever the power. Each stage runs four times as long as the last, on more households and a
narrower spread of `b`, until the bias from finite time is small; rounds are then added until the
noise is.

That bias is taken to fall as `1 / t`. Windows six times earlier, in the same replicas, then have
six times the bias, so a fifth of the difference between the two answers goes into the error.
"""

import math
from typing import NamedTuple

import numpy as np

from hhjax.ensemble.critical.rounds import SPREAD, CriticalScales, Curve, Rounds, excess, regress
from hhjax.ensemble.resampling import jackknife_error
from hhjax.ensemble.task import Protocol

FIRST_DURATION = 50  # in units of CriticalScales.time
LONGER = 4
_LEVER = 6  # between one window and the next
_STEPS = 16  # samples for each factor of _LEVER in time
_WINDOW = 7  # samples
_REACHES_IN_SIDE = 4  # a shorter side would change the decay
_MOST_ROUNDS = 32  # in a stage; a longer stage costs about the same for the same noise
_RESPONSE = 0.3  # of log f at the last time, between a round's centre and its edge
# The slope in log b of the earlier windows' bend, over the sensitivity. If each window responds r
# times as much as the next, it is r (1 - r)^2: from 0.12 to 0.15 for any r from 1/6 to 1/2.
# Measuring it gives mostly noise, and a false alarm costs a stage ten times as dear.
_EARLIER_SLOPE = 0.13


class Stage(NamedTuple):
    """Arrays have the estimate first, then its jackknife replicates."""

    duration: float
    m: int
    width: float
    log_b: np.ndarray
    delta: np.ndarray
    sensitivity: float  # of log f in the last window, to log b
    times: np.ndarray
    curves: np.ndarray  # f(side, replicate, time), a width below, at and above the estimate
    change: np.ndarray  # in log b, when the windows are earlier
    delta_change: np.ndarray

    @property
    def noise(self) -> float:
        return float(jackknife_error(self.log_b[1:]))

    @property
    def systematic(self) -> float:
        return excess(self.change) / (_LEVER - 1)

    @property
    def se(self) -> float:
        return math.hypot(self.noise, self.systematic)

    @property
    def delta_se(self) -> float:
        return math.hypot(jackknife_error(self.delta[1:]), excess(self.delta_change) / (_LEVER - 1))


def population_size(scales: CriticalScales, duration: float) -> int:
    return math.ceil(_REACHES_IN_SIDE * scales.reach(duration)) ** scales.dimensions


def _decay(
    rounds: Rounds, duration: float, log_b: np.ndarray, **size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sample times, and `f` by b, replica and time. A dead replica counts as 0."""
    m = population_size(CriticalScales(rounds.point), duration)
    times = duration * _LEVER ** (np.arange(1 - 4 * _STEPS, 1) / _STEPS)
    found = rounds.run(m, log_b, Protocol(rounds.seed, times, duration), **size)
    return times, np.stack([arrays["infected"] for arrays in found]) / (m * rounds.point.n)


def _log_windows(f: np.ndarray) -> np.ndarray:
    """Log `f` in the last three windows, on a new first axis."""
    means = f.reshape(*f.shape[:-1], -1, _STEPS)[..., -3:, -_WINDOW:].mean(-1)
    return np.log(np.moveaxis(means, -1, 0).clip(1e-30))


def _bend(f: np.ndarray) -> np.ndarray:
    early, middle, late = _log_windows(f)
    return late - 2 * middle + early


def _power(f: np.ndarray) -> np.ndarray:
    early, _, late = _log_windows(f)
    return (early - late) / (2 * math.log(_LEVER))


def _first_guess(
    rounds: Rounds, scales: CriticalScales, scf_threshold: float
) -> tuple[float, float]:
    """A centre and a width, where the late decay first becomes slow."""
    widest = min(6, 30 / scales.links**scales.space.crossover)
    margins = np.geomspace(0.2 / scales.crossover, widest, 32)
    log_b = math.log(scf_threshold) + np.log1p(margins)
    _, f = _decay(rounds, FIRST_DURATION * scales.time, log_b, replicas=8)
    _, middle, late = _log_windows(f.mean(1))
    is_slow = (late - middle > -scales.space.decay * math.log(_LEVER)) & (late > -20)
    index = int(np.argmax(is_slow)) if is_slow.any() else -1
    return log_b[index], 0.1 * margins[index] / (1 + margins[index])


class _StageRun:
    """Rounds of one duration, pooled."""

    def __init__(self, rounds: Rounds, duration: float, centre: float, width: float) -> None:
        self.rounds = rounds
        self.duration = duration
        self.centre = centre
        self.width = width
        self.x: list[np.ndarray] = []
        self.f: list[np.ndarray] = []

    def _move(self, widths: float) -> None:
        self.centre += widths * self.width
        self.x = []
        self.f = []

    def refine(self) -> Stage:
        """Add a round; or several, if the threshold turns out to lie elsewhere."""
        while True:
            self.x.append(self.centre + self.width * SPREAD)
            times, f = _decay(self.rounds, self.duration, self.x[-1])
            self.f.append(f)
            if stage := self._estimate(times):
                self.rounds.report(stage.log_b[0], 2 * stage.se)
                return stage

    def _estimate(self, times: np.ndarray) -> Stage | None:
        curve = regress(np.concatenate(self.x), np.concatenate(self.f), degree=2)
        low, high = np.array(self.centre - self.width), np.array(self.centre + self.width)
        below, above = curve(low)[0], curve(high)[0]
        _, middle, late = _log_windows(below)
        # Far above the threshold f is flat, and so has no bend either.
        if late > -20 and (_bend(below) > 0 or late - middle > -0.05):
            self._move(-1.2)
            return None
        if _bend(above) < 0 or _log_windows(above)[2] < -20:
            self._move(1.4)
            return None
        sensitivity = float(_log_windows(above)[2] - max(late, -20)) / (2 * self.width)
        if sensitivity * self.width > 2.5 * _RESPONSE:  # too wide for a parabola
            self.width /= 2
            self._move(0)
            return None
        low, high = low - self.width / 2, high + self.width / 2
        for _ in range(40):
            root = (low + high) / 2
            bends_up = _bend(curve(root)) > 0
            low, high = np.where(bends_up, low, root), np.where(bends_up, root, high)
        self.centre = root[0]
        return self._stage(curve, root, sensitivity, times)

    def _stage(
        self, curve: Curve, root: np.ndarray, sensitivity: float, times: np.ndarray
    ) -> Stage:
        below, at, above = (curve(root + side * self.width)[:, :-_STEPS] for side in (-1, 0, 1))
        # The earlier windows' own root may be out of range, so it is found by one Newton step.
        steps = -_bend(at) / (_EARLIER_SLOPE * sensitivity * self.width)
        delta, earlier = (
            _power(curve(root)),
            _power(at) + steps * (_power(above) - _power(below)) / 2,
        )
        curves = np.stack([curve(root[0] + side * self.width) for side in (-1, 0, 1)])
        m = population_size(CriticalScales(self.rounds.point), self.duration)
        changes = steps * self.width, earlier - delta
        return Stage(
            self.duration, m, self.width, root, delta, sensitivity, times, curves, *changes
        )


def _needs_longer(stage: Stage, rounds: int, precision: float) -> bool:
    surely = (abs(stage.change[0]) - 2 * jackknife_error(stage.change[1:])) / (_LEVER - 1)
    is_biased = surely > precision / 2 or stage.noise < 0.8 * precision
    return is_biased or rounds * (stage.noise / precision) ** 2 > _MOST_ROUNDS


def find_threshold(rounds: Rounds, scf_threshold: float, precision: float) -> Stage:
    """The first stage that reaches this relative standard error."""
    scales = CriticalScales(rounds.point)
    centre, width = _first_guess(rounds, scales, scf_threshold)
    rounds.report(centre, 3 * width)
    stage = _StageRun(rounds, FIRST_DURATION * scales.time, centre, width).refine()
    while True:
        width = _RESPONSE / (stage.sensitivity * LONGER**scales.space.response)
        run = _StageRun(rounds, LONGER * stage.duration, stage.log_b[0], width)
        while True:
            stage = run.refine()
            if stage.se <= precision:
                return stage
            if _needs_longer(stage, len(run.x), precision):
                break
