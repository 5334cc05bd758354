"""Choosing where to simulate, for how long and how often, until the fit no longer depends on it."""

import math
from typing import NamedTuple

import numpy as np

from hhjax.ensemble.resampling import jackknife_error
from hhjax.fitting.climb import climb
from hhjax.fitting.correction import POWERS, Correction, state
from hhjax.fitting.estimate import Estimate, Fit, estimate
from hhjax.fitting.landscape import QUANTITIES, Point, Problem, Runner
from hhjax.fitting.profile import DROP, RANGES
from hhjax.fitting.simulated import RangeLandscape, Trusted, mix_of
from hhjax.studies.fit.ranged.nodes import EARLY, Simulator
from hhjax.studies.fit.ranged.patches import Chart, Patch
from hhjax.studies.fit.ranged.report import TARGET

_WANTED, _NEEDED = 3.3, 2.6  # standard errors that a new patch reaches, and that it must
_LAST_STAGE, _MOST_PATCHES = 2, 8
_MOST_ROUNDS = 32  # of a node at every place, at the first stage; a quarter as many at the next
_ROUND_SECONDS = 300.0  # estimated, on one core
_MOST_U, _MOST_Y = math.log(101), 6.0
_JUDGED = [QUANTITIES.index(name) for name in ("w", "b")]


class Withheld(Exception):
    """Its one argument is the doubt."""


class Noise(NamedTuple):
    """Of QUANTITIES and then the log-likelihood."""

    covariance: np.ndarray  # from the number of replicas
    transient: np.ndarray  # how far the earlier censuses give another fit, beyond their noise
    misfit: np.ndarray  # and how far a polynomial of higher degree does

    @property
    def total(self) -> np.ndarray:
        return self.covariance + np.diag(self.transient**2 + self.misfit**2)

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.total))


class Found(NamedTuple):
    landscape: RangeLandscape
    fit: Fit
    chart: Chart
    noise: Noise
    ratio: float  # the larger for w and b, of the Monte Carlo error over the statistical one


class Search:
    def __init__(self, problem: Problem, simulator: Simulator, runner: Runner) -> None:
        self.problem, self.simulator, self.runner = problem, simulator, runner
        self.gamma, self.width = problem.fixed["gamma"], len(mix_of(problem).shares)
        self.held = None if "w" in problem.free else problem.fixed["w"] / self.gamma
        self.stage = 0
        self.tried: list[Patch] = []

    def run(self, mixing: Fit) -> Found:
        """From the fit under random mixing. Raises Withheld."""
        if mixing.doubt:
            raise Withheld(mixing.doubt)
        self.rates = self._rates(mixing.peak)
        if not (np.isfinite(mixing.peak.height) and 0 < mixing.peak.quantity("f") < 1):
            raise Withheld("out_of_reach")
        plain = Correction(np.zeros(2), np.ones(2), np.zeros((len(POWERS), self.width, self.width)))
        self._climb(plain)
        # One column is enough to find out roughly where the range moves the fit to.
        middle, (low, high) = self.landscape.place(self.peak.z), self._span(_WANTED)
        low, high = (np.array([middle[0], y]) for y in (low[1] - 0.25, high[1] + 0.25))
        scout = self._chart(low, high)
        if scout.begin(0):
            self._climb(scout.corrections(self.width)[0])
        low, high = self._span(_WANTED)
        for _ in range(_MOST_PATCHES):
            outcome = self._refine(self._chart(low, high))
            if isinstance(outcome, Found):
                return outcome
            low, high = outcome
        raise Withheld("unsettled")

    def _rates(self, point: Point) -> tuple[float, float]:
        return point.quantity("w") / self.gamma, point.quantity("outside_force") / self.gamma

    def _climb(self, correction: Correction) -> None:
        self.landscape = RangeLandscape(self.problem, correction, self.runner)
        self.peak = climb(self.landscape, self.landscape.z(*self.rates), self.landscape.box)
        self.rates = self._rates(self.peak)

    def _span(self, errors: float) -> tuple[np.ndarray, np.ndarray]:
        middle = self.landscape.place(self.peak.z)
        reach = errors * np.minimum(self.landscape.errors(self.peak)[1], 0.5)
        return np.maximum(middle - reach, [0, -np.inf]), middle + reach

    def _chart(self, low: np.ndarray, high: np.ndarray) -> Chart:
        if not (high[0] < _MOST_U and high[1] < _MOST_Y):
            raise Withheld("out_of_reach")
        if not low[1] > -_MOST_Y:
            raise Withheld("unsettled")
        chart = Chart(self.simulator, Patch.around(low, high), self.held)
        if chart.round_seconds > _ROUND_SECONDS:
            raise Withheld("out_of_reach")
        self.tried.append(chart.patch)
        return chart

    def _covers(self, chart: Chart, low: np.ndarray, high: np.ndarray) -> bool:
        inside = (chart.patch.low - 1e-9 <= low) & (high <= chart.patch.high + 1e-9)
        return bool(inside[1] and (inside[0] or self.held is not None))

    def _may_lengthen(self, chart: Chart) -> bool:
        cost = chart.round_seconds * 4 ** (self.stage + 1)
        return self.stage < _LAST_STAGE and cost <= _ROUND_SECONDS

    def _lengthen(self, chart: Chart) -> None:
        while self._may_lengthen(chart):
            self.stage += 1
            if chart.begin(self.stage):
                return
        raise Withheld("unsettled")

    def _refine(self, chart: Chart) -> Found | tuple[np.ndarray, np.ndarray]:
        """The fit, or the corners of the box to try next."""
        if not chart.begin(self.stage):
            self._lengthen(chart)
        while True:
            corrections = chart.corrections(self.width)
            self._climb(corrections[0])
            wanted = self._span(_WANTED)
            if not self._covers(chart, *self._span(_NEEDED)):
                return wanted
            noise = self._noise(chart, corrections)
            ratio, scatter, transient, misfit = map(
                self._ratio,
                (noise.errors, np.diag(noise.covariance) ** 0.5, noise.transient, noise.misfit),
            )
            if misfit > 0.7 * TARGET and self._may_shrink(chart, Patch.around(*wanted)):
                return wanted
            # Short runs cost little to replace, and their censuses hide a transient in noise.
            is_restless = chart.unrest(self.landscape.place(self.peak.z)) > (
                0.5 if self.stage else 0.2
            )
            has_room = chart.rounds * 4**self.stage < _MOST_ROUNDS
            if is_restless or (transient > 0.7 * TARGET and self._may_lengthen(chart)):
                self._lengthen(chart)
            elif ratio > TARGET and scatter > TARGET / 2 and has_room:
                for _ in range(max(chart.rounds // 2, 1)):
                    chart.add_round()
            elif transient > 5 * TARGET:
                raise Withheld("unsettled")
            elif (outcome := self._finish(chart, noise, ratio)) is not None:
                return outcome
            else:
                self._lengthen(chart)

    def _may_shrink(self, chart: Chart, patch: Patch) -> bool:
        """A polynomial fits better over less. No patch is tried twice, so the search ends."""
        is_smaller = (patch.high - patch.low < 0.8 * (chart.patch.high - chart.patch.low)).any()
        return bool(is_smaller) and patch not in self.tried and len(self.tried) < _MOST_PATCHES / 2

    def _finish(
        self, chart: Chart, noise: Noise, ratio: float
    ) -> Found | tuple[np.ndarray, np.ndarray] | None:
        """None if the intervals reach levels at which the runs had not settled."""
        fit = estimate(self.landscape)
        if fit.doubt:
            raise Withheld(fit.doubt)
        if fit.region is not None:
            places = np.array([self.landscape.place(point.z) for point in fit.region.points()])
            low, high = places.min(axis=0), places.max(axis=0)
            if not self._covers(chart, low, high):
                margin = 0.1 * (high - low)
                wanted = self._span(_WANTED)
                return np.minimum(low - margin, wanted[0]), np.maximum(high + margin, wanted[1])
            if max(map(chart.unrest, places)) > 1:
                return None
        return Found(self.landscape, _widened(fit, noise), chart, noise, ratio)

    def _ratio(self, errors: np.ndarray) -> float:
        statistical = self.landscape.errors(self.peak)[0]
        return max(errors[i] / statistical[i] for i in _JUDGED if statistical[i] > 0)

    def _noise(self, chart: Chart, corrections: list[Correction]) -> Noise:
        shift = self.landscape.shifter(self.peak)
        main, early, finer = (
            np.array([np.append(*shift(one)) for one in samples])
            for samples in (
                corrections,
                chart.corrections(self.width, EARLY),
                chart.corrections(self.width, finer=True),
            )
        )
        covariance = (len(main) - 2) * np.cov(main[1:].T, ddof=0)
        # Two standard errors are taken off, so that noise is seldom mistaken for a bias.
        transient, misfit = (
            np.sqrt(np.maximum(change[0] ** 2 - 4 * jackknife_error(change[1:]) ** 2, 0))
            for change in (early - main, finer - main)
        )
        return Noise(covariance, transient, misfit)


def _widened(fit: Fit, noise: Noise) -> Fit:
    """With the Monte Carlo error added in quadrature to each arm of each interval."""
    rows = [QUANTITIES.index(name) for name in fit.estimates]
    fit.covariance = fit.covariance + noise.total[np.ix_(rows, rows)]
    for (name, one), error in zip(fit.estimates.items(), noise.errors[rows], strict=True):
        if one.status in ("estimated", "boundary"):
            arms = np.hypot(np.array([one.lower, one.upper]) - one.value, (2 * DROP) ** 0.5 * error)
            one.lower, one.upper = np.clip(one.value + arms * [-1, 1], *RANGES[name]).tolist()
    fit.estimates["R_star"] = Estimate(np.nan, status="withheld")
    row = list(fit.estimates).index("R_star")
    fit.covariance[row] = fit.covariance[:, row] = np.nan
    return fit


def trusted(found: Found) -> Trusted:
    """The patch, less the rows at its foot where the runs had not settled or `b` is flat."""
    chart, mix, correction = found.chart, found.landscape.mix, found.landscape.correction
    low, high = chart.patch.low, chart.patch.high
    if len(chart.ws) == 1:
        low[0] = high[0] = math.log1p(chart.ws[0] / mix.w_scale)
    us, above = np.linspace(low[0], high[0], 7), np.full(7, np.inf)
    floor = high[1]
    for y in np.linspace(high[1], low[1], 33):
        ws = mix.w_scale * np.expm1(us)
        bs = np.array([state(np, mix, correction, w, mix.force(w, y)).b for w in ws])
        if (bs >= above).any() or max(chart.unrest(np.array([u, y])) for u in us) > 1:
            break
        floor, above = y, bs
    return Trusted(mix, correction, np.array([low[0], floor]), high)
