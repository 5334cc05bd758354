"""Choosing where to simulate, for how long and how often, until the fit no longer depends on it."""

import math
from typing import NamedTuple

import numpy as np

from hhjax.ensemble.resampling import jackknife_error
from hhjax.inference.maximise import maximise
from hhjax.inference.objective import Trial
from hhjax.inference.profile import DROP
from hhjax.likelihood.estimate import Fitted, estimate
from hhjax.likelihood.parameters import PARAMETERS
from hhjax.likelihood.problem import Problem
from hhjax.likelihood.ranged import TARGET
from hhjax.likelihood.ranged.corrected import (
    PLACE,
    Trusted,
    corrected,
    expected_covariance,
    mix_of,
    shifter,
)
from hhjax.likelihood.ranged.correction import POWERS, Correction, Mix, state
from hhjax.likelihood.ranged.nodes import EARLY, Simulator
from hhjax.likelihood.ranged.patches import Chart, Patch

_WANTED, _NEEDED = 3.3, 2.6  # standard errors that a new patch reaches, and that it must
_LAST_STAGE, _MOST_PATCHES = 2, 8
_MOST_ROUNDS = 32  # of a node at every place, at the first stage; a quarter as many at the next
_ROUND_SECONDS = 300.0  # estimated, on one core
_MOST_U, _MOST_Y = math.log(101), 6.0
_JUDGED = ("w", "b")  # the first two of any result


class Withheld(Exception):
    """Its one argument is the doubt."""


class Noise(NamedTuple):
    """Of the reported quantities and then the log-likelihood."""

    covariance: np.ndarray  # from the number of replicas
    transient: np.ndarray  # how far the earlier censuses give another fit, beyond their noise
    misfit: np.ndarray  # and how far a polynomial of higher degree does

    @property
    def total(self) -> np.ndarray:
        return self.covariance + np.diag(self.transient**2 + self.misfit**2)

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.total))


class RangeResult(NamedTuple):
    fit: Fitted
    mix: Mix
    correction: Correction
    chart: Chart
    noise: Noise
    ratio: float  # the larger for w and b, of the Monte Carlo error over the statistical one


class RangeSearch:
    def __init__(self, mixing: Problem, simulator: Simulator) -> None:
        self.mixing = problem = mixing
        self.simulator = simulator
        self.gamma = problem.fixed["gamma"]
        self.width = len(mix_of(problem).shares)
        self.held = None if "w" in problem.free else problem.defaults["w"] / self.gamma
        self.stage = 0
        self.tried: list[Patch] = []

    def run(self, mixing: Fitted) -> RangeResult:
        """From the fit under random mixing. Raises Withheld."""
        if mixing.doubt:
            raise Withheld(mixing.doubt)
        self.maximum = mixing.maximum
        if not (np.isfinite(self.maximum.value) and 0 < self.maximum.quantities["f"] < 1):
            raise Withheld("out_of_reach")
        plain = Correction(np.zeros(2), np.ones(2), np.zeros((len(POWERS), self.width, self.width)))
        self._refit(plain)
        # One column is enough to find out roughly where the range moves the fit to.
        middle, (low, high) = _place(self.maximum), self._span(_WANTED)
        low, high = (np.array([middle[0], y]) for y in (low[1] - 0.25, high[1] + 0.25))
        scout = self._chart(low, high)
        if scout.begin(0):
            self._refit(scout.corrections(self.width)[0])
        low, high = self._span(_WANTED)
        for _ in range(_MOST_PATCHES):
            outcome = self._refine(self._chart(low, high))
            if isinstance(outcome, RangeResult):
                return outcome
            low, high = outcome
        raise Withheld("unsettled")

    def _refit(self, correction: Correction) -> None:
        self.correction = correction
        self.problem = corrected(self.mixing, correction)
        self.objective = self.problem.objective()
        self.maximum = maximise(self.objective, self.maximum.z)

    def _errors(self, names: tuple[str, ...]) -> np.ndarray:
        slopes = np.array([self.maximum.slopes[name] for name in names])
        return np.sqrt((slopes @ expected_covariance(self.problem, self.maximum) * slopes).sum(1))

    def _span(self, errors: float) -> tuple[np.ndarray, np.ndarray]:
        middle = _place(self.maximum)
        reach = errors * np.minimum(self._errors(PLACE), 0.5)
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

    def _refine(self, chart: Chart) -> RangeResult | tuple[np.ndarray, np.ndarray]:
        """The fit, or the corners of the box to try next."""
        if not chart.begin(self.stage):
            self._lengthen(chart)
        while True:
            corrections = chart.corrections(self.width)
            self._refit(corrections[0])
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
            is_unsettled = chart.non_stationarity(_place(self.maximum)) > (
                0.5 if self.stage else 0.2
            )
            has_room = chart.rounds * 4**self.stage < _MOST_ROUNDS
            if is_unsettled or (transient > 0.7 * TARGET and self._may_lengthen(chart)):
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
    ) -> RangeResult | tuple[np.ndarray, np.ndarray] | None:
        """None if the intervals reach levels at which the runs had not settled."""
        fit = estimate(self.problem, self.objective)
        if fit.doubt:
            raise Withheld(fit.doubt)
        if fit.region is not None:
            places = np.array([_place(point) for point in fit.region.points()])
            low, high = places.min(axis=0), places.max(axis=0)
            if not self._covers(chart, low, high):
                margin = 0.1 * (high - low)
                wanted = self._span(_WANTED)
                return np.minimum(low - margin, wanted[0]), np.maximum(high + margin, wanted[1])
            if max(map(chart.non_stationarity, places)) > 1:
                return None
        return RangeResult(
            _widened(fit, noise), mix_of(self.mixing), self.correction, chart, noise, ratio
        )

    def _ratio(self, errors: np.ndarray) -> float:
        pairs = zip(errors, self._errors(_JUDGED), strict=False)
        return max(error / statistical for error, statistical in pairs if statistical > 0)

    def _noise(self, chart: Chart, corrections: list[Correction]) -> Noise:
        shift = shifter(self.problem, self.maximum)
        main, early, finer = (
            np.array(list(map(shift, samples)))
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


def _place(point: Trial) -> np.ndarray:
    return np.array([point.quantities[name] for name in PLACE])


def _widened(fit: Fitted, noise: Noise) -> Fitted:
    """With the Monte Carlo error added in quadrature to each arm of each interval."""
    fit.covariance = fit.covariance + noise.total[:-1, :-1]
    for (name, one), error in zip(fit.estimates.items(), noise.errors[:-1], strict=True):
        if one.status in ("estimated", "boundary"):
            arms = np.hypot(np.array([one.lower, one.upper]) - one.value, (2 * DROP) ** 0.5 * error)
            lower, upper = np.clip(one.value + arms * [-1, 1], *PARAMETERS[name].range).tolist()
            fit.estimates[name] = one._replace(lower=lower, upper=upper)
    return fit


def trusted(found: RangeResult) -> Trusted:
    """The patch, less the rows at its foot where the runs had not settled or `b` is flat."""
    chart, mix, correction = found.chart, found.mix, found.correction
    low, high = chart.patch.low, chart.patch.high
    if len(chart.ws) == 1:
        low[0] = high[0] = math.log1p(chart.ws[0] / mix.w_scale)
    us, above = np.linspace(low[0], high[0], 7), np.full(7, np.inf)
    floor = high[1]
    for y in np.linspace(high[1], low[1], 33):
        ws = mix.w_scale * np.expm1(us)
        bs = np.array([state(np, mix, correction, w, mix.force(w, y)).b for w in ws])
        if (bs >= above).any() or max(chart.non_stationarity(np.array([u, y])) for u in us) > 1:
            break
        floor, above = y, bs
    return Trusted(np.array([low[0], floor]), high)
