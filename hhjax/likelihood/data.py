"""The three kinds of data.

Covariates have a column for each effect, in which a class is 0 or 1.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

MISSING = -1
YEAR = 365.25


class Survey(NamedTuple):
    """A frequency table: `households[i]` of `size[i]` people had `positive[i]` of `tested[i]`."""

    size: np.ndarray
    tested: np.ndarray
    positive: np.ndarray
    households: np.ndarray
    covariates: np.ndarray  # (row, effect)


class Household(NamedTuple):
    """`results[visit, person]` is 1, 0 or MISSING.

    `times` count from `start`, and never fall: a person's second result at one time is a visit of
    its own. A visit has some result, or else a change of covariates. Those hold until the next
    visit, and have one row even if there is no visit.
    """

    name: str
    size: int
    times: np.ndarray
    results: np.ndarray
    start: float = 0.0
    covariates: np.ndarray | None = None  # (visit, person, effect)
    row: int = MISSING  # the number of its first row in the table


class PersonResults(NamedTuple):
    households: tuple[Household, ...]


class Series(NamedTuple):
    """Separate samples, at increasing times, of people who live in households of one size."""

    size: int
    time: np.ndarray
    tested: np.ndarray
    positive: np.ndarray


Data = Survey | PersonResults | Series


def tabulate(rows: Iterable[tuple[float, ...]]) -> Survey:
    """From rows of size, tested, positive, households and any covariates. Like rows add up."""
    totals: Counter[tuple[float, ...]] = Counter()
    for size, tested, positive, households, *covariates in rows:
        totals[size, tested, positive, *covariates] += int(households)
    table = [(*cell[:3], count, *cell[3:]) for cell, count in sorted(totals.items()) if count]
    columns = np.array(table, float).reshape(len(table), -1 if table else 4)
    size, tested, positive, households = columns[:, :4].T.astype(np.int64)
    return Survey(size, tested, positive, households, columns[:, 4:])


def covers(times: np.ndarray, period: float) -> bool:
    """Whether these times can show a season: no half of the period is without one."""
    phases = np.unique(np.round(times / period % 1, 9) % 1)
    return len(phases) >= 3 and bool(np.diff(phases, append=phases[0] + 1).max() <= 0.5 + 1e-9)


def totals(data: Data) -> tuple[int, int, int]:
    """Households or times; results; and positive results."""
    if isinstance(data, PersonResults):
        results = np.concatenate([household.results.ravel() for household in data.households])
        return len(data.households), int((results != MISSING).sum()), int((results == 1).sum())
    weights = np.ones_like(data.tested) if isinstance(data, Series) else data.households
    return int(weights.sum()), int(weights @ data.tested), int(weights @ data.positive)
