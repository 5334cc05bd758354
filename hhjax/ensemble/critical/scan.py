"""A coarse curve of `chi` over all the `b` at which it might peak, and where it seems to."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hhjax.ensemble.critical.curve import SETTLED_MEMORY, CurvePoint, Effort, Sampler, as_curve

STEP = math.log(2) / 6  # of log b
REACH = 256  # the factor on the predicted thresholds beyond which no peak is sought
_POINTS = 6  # in a round
_RETRIES = 3  # of a point that has not settled, each so many times longer:
_LONGER = 4
_FALL = 0.3  # of log chi, which shows that the curve has passed its peak
_MOSTLY_INFECTED = 0.6
_FAR_ABOVE = 4  # times the SCF's threshold, where nearly all that can be infected are
_LEAST_PROMINENCE = 0.08  # of a peak of log chi, over the valleys beside it
_RESOLVED = 0.5  # the most by which log chi may fall from a peak's point to the next
_MOST_HALVINGS = 12


class Candidate(NamedTuple):
    top: CurvePoint  # the highest point of the scan there
    low: float  # the log b of the valley on either side, or infinite where the curve only falls
    high: float


def _settled_readings(
    sampler: Sampler, log_b: np.ndarray, effort: Effort, budget: float
) -> list[CurvePoint]:
    readings = sampler.measure(log_b, effort)
    for _ in range(_RETRIES):
        again = [index for index, reading in enumerate(readings) if not reading.is_settled]
        cost = _LONGER * sum(readings[index].seconds for index in again)
        if not again or sampler.seconds + cost > budget:
            break
        effort = effort._replace(duration=_LONGER * effort.duration)
        for index, reading in zip(again, sampler.measure(log_b[again], effort), strict=True):
            readings[index] = reading
    return readings


def _goes_higher(curve: CurvePoint, mean_field: float) -> bool:
    heights = np.log(curve.chi)
    has_fallen = heights[-1] < heights.max() - _FALL and heights[-1] <= heights[-3:].min()
    is_far = curve.log_b[-1] >= math.log(_FAR_ABOVE * mean_field)
    return not (has_fallen and (curve.f[-1] > _MOSTLY_INFECTED or is_far))


def _goes_lower(curve: CurvePoint) -> bool:
    """Whether the curve has yet to show its rise to the first peak."""
    heights = np.log(curve.chi)
    return bool(heights[0] > min(heights.max() - _FALL, heights[1:3].max()))


def scan(
    sampler: Sampler, start: float, mean_field: float, effort: Effort, budget: float
) -> list[CurvePoint]:
    """Up from `start`, and then down if need be. `mean_field` is the SCF's threshold."""
    readings: list[CurvePoint] = []
    lowest = highest = math.log(start)
    steps = STEP * np.arange(_POINTS)
    while highest < math.log(REACH * max(start, mean_field)) and sampler.seconds < budget:
        readings += _settled_readings(sampler, highest + steps, effort, budget)
        highest += STEP * _POINTS
        if not _goes_higher(as_curve(readings), mean_field):
            break
    while lowest > math.log(start / REACH) + STEP and _goes_lower(as_curve(readings)):
        lowest -= STEP * _POINTS
        readings += _settled_readings(sampler, lowest + steps, effort, budget)
    return sorted(readings)


def duration_near(reading: CurvePoint) -> float:
    """Long enough for points beside this one to settle."""
    return reading.duration * float(np.clip(reading.memory / (0.6 * SETTLED_MEMORY), 0.25, 2))


def resolve(
    sampler: Sampler, readings: list[CurvePoint], top: CurvePoint, effort: Effort
) -> tuple[list[CurvePoint], CurvePoint]:
    """The readings with more beside a peak that is narrower than their steps, and its new top."""
    for _ in range(_MOST_HALVINGS):
        place = readings.index(top)
        sides = readings[place - 1], readings[place + 1]
        if all(math.log(top.chi / side.chi) < _RESOLVED for side in sides):
            break
        middles = np.array([(side.log_b + top.log_b) / 2 for side in sides])
        brief = effort._replace(duration=duration_near(top) / 2)  # rough heights will do
        added = sampler.measure(middles, brief)
        readings = sorted(readings + added)
        top = max(top, *added, key=lambda reading: reading.chi)
    return readings, top


def candidates(readings: list[CurvePoint]) -> list[Candidate]:
    """The peaks that stand out from the noise, the highest first."""
    from scipy.signal import find_peaks

    curve = as_curve(readings)
    heights = np.log(curve.chi)
    tops, found = find_peaks(heights, prominence=_LEAST_PROMINENCE)
    sides = np.stack([found["left_bases"], found["right_bases"]])
    noise = np.hypot(curve.noise[tops], curve.noise[sides])
    tops = tops[(heights[tops] - heights[sides] > 4 * noise).all(0)]
    between = (slice(*pair) for pair in itertools.pairwise(tops))
    valleys = [curve.log_b[part][heights[part].argmin()] for part in between]
    ends = [-math.inf, *valleys, math.inf]
    peaks = [Candidate(readings[top], *ends[index : index + 2]) for index, top in enumerate(tops)]
    return sorted(peaks, key=lambda peak: -peak.top.chi)
