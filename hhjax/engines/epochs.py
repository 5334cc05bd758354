"""A programme of interventions as a table. An *epoch* is the time between two of its changes."""

import functools
from typing import Any

import numpy as np

from hhjax.kernels import buffers
from hhjax.kernels.state import LaneRates
from hhjax.kernels.streams import threshold
from hhjax.model.point import Point
from hhjax.model.programme import Change, Detection, Factors, Programme, Screen

_FEWEST_ROWS = 256  # so that most programmes share a compiled program


def padded(values: Any, fewest: int) -> np.ndarray:
    """With the last row repeated up to a power of 2, so that similar tables have one shape."""
    values = np.asarray(values)
    rows = max(fewest, 1 << (len(values) - 1).bit_length())
    return np.concatenate([values, np.repeat(values[-1:], rows - len(values), 0)])


def table_bytes(point: Point) -> int:
    parts = len(point.season.parts) if point.season else 1
    states = len({(change.factors, change.detection) for change in point.programme}) + 1
    timetable = len(buffers.EPOCH) * max(_FEWEST_ROWS, 2 * len(point.programme))
    return 8 * (timetable + len(buffers.ODDS) * max(_FEWEST_ROWS, 2 * states * parts))


def effective(point: Point) -> Programme:
    """Its changes but for those that change nothing, at which a path would leave the baseline's."""
    rates = np.any(point.w) and point.n > 1, np.any(point.b), True, point.importation > 0
    return _effective(point.programme, tuple(map(bool, rates)))


@functools.lru_cache(maxsize=16)
def _effective(programme: Programme, has_rate: tuple[bool, ...]) -> Programme:
    kept = []
    in_force = Factors(), Detection()
    for change in programme:
        pairs = zip(change.factors, has_rate, strict=True)
        acting = Factors(*(factor if is_there else 1.0 for factor, is_there in pairs))
        if change.treat > 0 or (acting, change.detection) != in_force:
            kept.append(change._replace(factors=acting))
        in_force = acting, change.detection
    return tuple(kept)


def factors(programme: Programme) -> Factors:
    """Each factor as an array, with a row for each epoch."""
    rows = [Factors(), *(change.factors for change in programme)]
    return Factors(*padded(np.array(rows, np.float64), _FEWEST_ROWS).T)


def conditions(point: Point) -> tuple[np.ndarray, Factors, Detection]:
    """Each epoch's first row of the other two, which have a row for each part of a season.

    Epochs under the same factors and detection share their rows.
    """
    changes = Change(0.0, Factors()), *effective(point)
    planned = np.array([(*change.factors, *change.detection) for change in changes])
    distinct, found = np.unique(planned, axis=0, return_inverse=True)
    parts = np.array(point.season.parts if point.season else [Factors()])
    scaled = (distinct[:, None, :4] * parts).reshape(-1, 4)
    detections = np.repeat(distinct[:, 4:], len(parts), 0)
    return (
        padded(found.ravel() * len(parts), _FEWEST_ROWS).astype(np.int32),
        Factors(*padded(scaled, _FEWEST_ROWS).T),
        Detection(*padded(detections, _FEWEST_ROWS).T),
    )


def timetable(programme: Programme, pace: float) -> LaneRates:
    """The tick at which each epoch ends, and the round that comes then, as `kernels.rounds` has."""
    changes = *programme, Change(np.inf, Factors())
    tests = [change.screen or Screen(sensitivity=1.0, specificity=0.0) for change in changes]
    chances = {
        "treat": [change.treat for change in changes],
        "efficacy": [change.efficacy for change in changes],
        "never": [change.never for change in changes],
        "sensitivity": [test.sensitivity for test in tests],
        "false_positives": [1 - test.specificity for test in tests],
    }
    switches = {
        "by_household": [change.by_household for change in changes],
        "screens": [change.screen is not None for change in changes],
        "then_household": [test.then_household for test in tests],
    }
    columns = {name: threshold(values) for name, values in chances.items()}
    columns |= {name: np.array(values, np.int32) for name, values in switches.items()}
    who = [sum(1 << index for index in change.who) or -1 for change in changes]
    columns["who"] = np.array(who, np.int64)
    columns["ends"] = np.array([change.time for change in changes], np.float64) * pace
    return {name: padded(values, _FEWEST_ROWS) for name, values in columns.items()}
