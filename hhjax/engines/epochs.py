"""A programme of interventions as a table. An *epoch* is the time between two of its changes."""

import functools
from typing import Any

import numpy as np

from hhjax.kernels import buffers
from hhjax.kernels.state import LaneRates
from hhjax.kernels.streams import threshold
from hhjax.model.point import Point
from hhjax.model.programme import Factors, Programme

_FEWEST_ROWS = 256  # so that most programmes share a compiled program


def padded(values: Any, fewest: int) -> np.ndarray:
    """With the last row repeated up to a power of 2, so that similar tables have one shape."""
    values = np.asarray(values)
    rows = max(fewest, 1 << (len(values) - 1).bit_length())
    return np.concatenate([values, np.repeat(values[-1:], rows - len(values), 0)])


def table_bytes(programme: Programme) -> int:
    return 8 * len(buffers.EPOCH) * max(_FEWEST_ROWS, 2 * len(programme))


def effective(point: Point) -> Programme:
    """Its changes but for those that change nothing, at which a path would leave the baseline's."""
    rates = np.any(point.w) and point.n > 1, np.any(point.b), True, point.importation > 0
    return _effective(point.programme, tuple(map(bool, rates)))


@functools.lru_cache(maxsize=16)
def _effective(programme: Programme, has_rate: tuple[bool, ...]) -> Programme:
    kept = []
    in_force = Factors()
    for change in programme:
        pairs = zip(change.factors, has_rate, strict=True)
        acting = Factors(*(factor if is_there else 1.0 for factor, is_there in pairs))
        if change.treat > 0 or acting != in_force:
            kept.append(change._replace(factors=acting))
        in_force = acting
    return tuple(kept)


def factors(programme: Programme) -> Factors:
    """Each factor as an array, with a row for each epoch."""
    rows = [Factors(), *(change.factors for change in programme)]
    return Factors(*padded(np.array(rows, np.float64), _FEWEST_ROWS).T)


def timetable(programme: Programme, pace: float) -> LaneRates:
    """The tick at which each epoch ends, and the treatment that comes then."""
    rows = [(change.time * pace, change.treat, change.by_household) for change in programme]
    ends, share, by_household = padded(np.array([*rows, (np.inf, 0, 0)]), _FEWEST_ROWS).T
    return {"ends": ends, "treat": threshold(share), "by_household": by_household.astype(np.int32)}
