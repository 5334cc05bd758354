"""A programme of interventions as a table. An *epoch* is the time between two of its changes."""

from typing import Any

import numpy as np

from hhjax.kernels.state import Rates
from hhjax.kernels.streams import threshold
from hhjax.model.programme import Factors, Programme

_FEWEST_ROWS = 256  # so that most programmes share a compiled program


def padded(values: Any, fewest: int) -> np.ndarray:
    """With the last row repeated up to a power of 2, so that similar tables have one shape."""
    values = np.asarray(values)
    rows = max(fewest, 1 << (len(values) - 1).bit_length())
    return np.concatenate([values, np.repeat(values[-1:], rows - len(values), 0)])


def factors(programme: Programme) -> Factors:
    """Each factor as an array, with a row for each epoch."""
    rows = [Factors(), *(change.factors for change in programme)]
    return Factors(*padded(np.array(rows, np.float64), _FEWEST_ROWS).T)


def timetable(programme: Programme, pace: float) -> Rates:
    """The tick at which each epoch ends, and the treatment that comes then."""
    rows = [(change.time * pace, change.treat, change.by_household) for change in programme]
    ends, share, by_household = padded(np.array([*rows, (np.inf, 0, 0)]), _FEWEST_ROWS).T
    return {"ends": ends, "treat": threshold(share), "by_household": by_household.astype(np.int32)}
