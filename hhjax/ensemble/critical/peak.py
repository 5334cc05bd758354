"""The search for the `b` at which the susceptibility of a finite population peaks.

A scan finds the peaks roughly. Each round then runs a few points across one of them, and chooses
the next round's points and length. The result rests on the last round alone.
"""

import math
from typing import NamedTuple

import numpy as np

from hhjax.engines import engine_for
from hhjax.ensemble.critical import scan
from hhjax.ensemble.critical.curve import (
    SAMPLES,
    SETTLED_MEMORY,
    CurvePoint,
    Effort,
    Sampler,
    as_curve,
)
from hhjax.ensemble.critical.peak_fit import SHAPE_BIAS, PeakFit, fit_peak
from hhjax.ensemble.critical.rounds import Rounds, with_b
from hhjax.model.point import Point

_SPREAD = np.linspace(-1, 1, 12)  # a round's values of log b, in widths from its centre
_FIRST_DURATION = 48  # in lengths of a household's outbreak
_DEPTH = 0.3  # the most by which log chi is meant to fall across a round's width
_UNRESOLVED = 1.3  # a range of log chi that no polynomial should be fitted to
_OFF_CENTRE = 0.4  # in widths, for the peak of a last round
_WIDTH_OVER_ERROR = 6  # at least, or the error's first order would not hold
_MOST_GROWTH = 16  # of the work, from one round to the next
_MOST_ROUNDS = 30  # for one peak
_MOST_REPLICAS = 2**16
_LEAST_BUDGET = 300  # estimated seconds
_OVERRUN = 30  # the budget, over the likely cost
_DYNAMIC_EXPONENTS = {1: 1.58, 2: 1.76}


class Peak(NamedTuple):
    fit: PeakFit
    readings: list[CurvePoint]  # that it was fitted to


class Findings(NamedTuple):
    peaks: list[Peak]  # the highest first
    readings: list[CurvePoint]  # the settled ones, by rising b
    seen: int = 0  # the peaks that the scan showed, of which two at most are measured
    unsettled: int = 0  # points of the scan, away from any peak
    is_done: bool = True  # or else the budget ran out


class Bracket(NamedTuple):
    centre: float
    width: float

    def within(self, candidate: scan.Candidate) -> "Bracket":
        room = min(self.centre - candidate.low, candidate.high - self.centre)
        return self._replace(width=min(self.width, room))


def outbreak_time(point: Point, mean_field: float) -> float:
    """About how long one case keeps a household infected. `mean_field` is the SCF's threshold."""
    contacts = float(np.atleast_2d(with_b(point, mean_field).b).sum(1).max())
    return max(1 / float(np.min(point.gamma)), 1 / (contacts * point.households.mean_size))


def likely_seconds(point: Point, mean_field: float, precision: float) -> float:
    """A rough cost, from the scales of directed percolation or of random mixing."""
    shape = point.layout.shape
    memory = cases = math.sqrt(point.m)
    if shape:
        memory = max(memory, 0.3 * (shape[0] / point.L) ** _DYNAMIC_EXPONENTS[len(shape)])
        cases = max(cases, (point.m / point.neighbours) ** 0.7)
    errors_across = min(4 / math.sqrt(point.m), 1) / precision
    independent_samples = 3e4 + 30 * errors_across**2.4
    cases_in_time = 4 * independent_samples * memory * cases + 1e5 * point.m
    pace = with_b(point, 2 * mean_field).activity * outbreak_time(point, mean_field)
    return 6e-9 * cases_in_time * point.households.mean_size * pace


def _around(curve: CurvePoint, top: float) -> Bracket:
    """Where the curve, in straight lines, stays within `_DEPTH` below its point at this `log b`."""
    place = int(np.searchsorted(curve.log_b, top))
    falls = np.log(curve.chi[place] / curve.chi)
    ends = []
    for side in (slice(place, None, -1), slice(place, None)):
        ends.append(np.interp(_DEPTH, np.maximum.accumulate(falls[side]), curve.log_b[side]))
    return Bracket(top, float(ends[1] - ends[0]) / 2)


def _next_window(fit: PeakFit, window: Bracket, precision: float) -> Bracket:
    """As wide as the fit's bias allows, since a wider one has less noise."""
    if fit.depth <= 0:
        return Bracket(fit.log_b, 2 * window.width)
    unit_width = window.width / math.sqrt(fit.depth)
    depth = min((0.45 * precision / (SHAPE_BIAS * unit_width)) ** 0.4, _DEPTH)
    factor = float(np.clip(math.sqrt(depth / fit.depth), 1 / 3, 2))
    if fit.misfit > min(precision, fit.noise):
        factor = min(factor, 0.7)
    return Bracket(fit.log_b, factor * window.width)


def _memory(curve: CurvePoint) -> float:
    return float(np.sort(curve.memory)[-3:].mean())


def _longer(effort: Effort, factor: float, curve: CurvePoint) -> Effort:
    """With a sample for every few correlation times."""
    resolved = max(_memory(curve) - 2 / effort.samples, 0.5 / effort.samples)
    wanted = max(0.8 * factor / resolved, effort.samples)
    samples = next((count for count in SAMPLES if count >= wanted), SAMPLES[-1])
    return effort._replace(duration=factor * effort.duration, samples=samples)


def _next_effort(
    effort: Effort, curve: CurvePoint, noise_ratio: float, bias_ratio: float, is_arranged: bool
) -> Effort:
    """The ratios are of the errors that this effort would leave to those wanted."""
    longer = max(_memory(curve) / (0.7 * SETTLED_MEMORY), 1)
    longer = min(max(longer, bias_ratio**2), _MOST_GROWTH / 2)
    growth = min(noise_ratio**2, _MOST_GROWTH)
    if is_arranged and growth > longer:  # no length of time averages over the arrangements
        more = 4 if growth > 4 * longer else 2
        replicas = min(more * effort.replicas, _MOST_REPLICAS)
        growth *= effort.replicas / replicas
        effort = effort._replace(replicas=replicas)
    return _longer(effort, max(longer, growth), curve)


def _refine(
    sampler: Sampler,
    candidate: scan.Candidate,
    window: Bracket,
    effort: Effort,
    precision: float,
    budget: float,
) -> tuple[Peak | None, bool]:
    """The peak, unless it is not confirmed, and whether the search ended within its budget."""
    effort = effort._replace(duration=scan.duration_near(candidate.top))
    is_arranged = engine_for(sampler.point).is_arranged
    found = None
    for _ in range(_MOST_ROUNDS):
        sampler.rounds.report(*window, "a peak's b")
        readings = sampler.measure(window.centre + window.width * _SPREAD, effort)
        curve = as_curve(readings)
        fit = fit_peak(curve)
        last = window
        noise_ratio = bias_ratio = 0.0
        if np.ptp(np.log(curve.chi)) > _UNRESOLVED:
            centre, width = _around(curve, curve.log_b[curve.chi.argmax()])
            window = Bracket(centre, max(width, window.width / 6)).within(candidate)
        else:
            is_central = abs(fit.log_b - window.centre) < _OFF_CENTRE * window.width
            goal = min(precision, window.width / _WIDTH_OVER_ERROR)
            found = Peak(fit, readings) if math.isfinite(fit.noise) else found
            if is_central and fit.se <= goal and _memory(curve) < SETTLED_MEMORY:
                return found, True
            window = _next_window(fit, window, precision).within(candidate)
            if window.width < last.width / 20:  # the curve is highest where a valley seemed to be
                return None, True
            goal = min(precision, window.width / _WIDTH_OVER_ERROR)
            if math.isfinite(fit.noise):
                noise_ratio = fit.noise * last.width / window.width / (0.7 * goal)
                bias_ratio = fit.sampling_bias / (0.4 * goal)
            elif is_central or window.width < 1.5 * last.width:  # noise hides the bend
                noise_ratio = 1.5
        if window.width <= 0 or abs(window.centre - candidate.top.log_b) > math.log(4):
            return None, True
        before, effort = effort, _next_effort(effort, curve, noise_ratio, bias_ratio, is_arranged)
        growth = effort.duration * effort.replicas / (before.duration * before.replicas)
        if sampler.seconds + growth * curve.seconds.sum() > budget:
            break
    return found, False


def _is_near(reading: CurvePoint, peak: Peak, margin: float = 0.0) -> bool:
    return peak.readings[0].log_b - margin <= reading.log_b <= peak.readings[-1].log_b + margin


def find_peaks(rounds: Rounds, start: float, mean_field: float, precision: float) -> Findings:
    """`start` is the lowest predicted threshold, and `mean_field` the SCF's."""
    point = rounds.point
    sampler = Sampler(rounds)
    budget = max(_OVERRUN * likely_seconds(point, mean_field, precision), _LEAST_BUDGET)
    effort = Effort.first(point, _FIRST_DURATION * outbreak_time(point, mean_field))
    scanned = scan.scan(sampler, start, mean_field, effort, budget)
    candidates = scan.candidates(scanned)
    outcomes = []
    for rough in candidates[:2]:
        scanned, top = scan.resolve(sampler, scanned, rough.top, effort)
        candidate = rough._replace(top=top)
        window = _around(as_curve(scanned), top.log_b).within(candidate)
        allowed = sampler.seconds + budget
        outcomes.append(_refine(sampler, candidate, window, effort, precision, allowed))
    peaks = [peak for peak, _ in outcomes if peak]
    away = [r for r in scanned if not any(_is_near(r, peak, scan.STEP) for peak in peaks)]
    kept = [r for r in scanned if r.is_settled and not any(_is_near(r, peak) for peak in peaks)]
    peaks.sort(key=lambda peak: -peak.fit.chi)
    readings = sorted(kept + [reading for peak in peaks for reading in peak.readings])
    if peaks and any(r.chi - 4 * r.chi_se > peaks[0].fit.chi for r in away if r.is_settled):
        peaks = []  # the curve is greatest elsewhere, such as at an end of the scan
    unsettled = sum(not reading.is_settled for reading in away)
    is_done = all(is_done for _, is_done in outcomes)
    return Findings(peaks, readings, len(candidates), unsettled, is_done)
