"""The three kinds of data."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

MISSING = -1


class Survey(NamedTuple):
    """A frequency table: `households[i]` of `size[i]` people had `positive[i]` of `tested[i]`."""

    size: np.ndarray
    tested: np.ndarray
    positive: np.ndarray
    households: np.ndarray


class Household(NamedTuple):
    """`results[visit, person]` is 1, 0 or MISSING. `times` increase, and each has some result."""

    name: str
    size: int
    times: np.ndarray
    results: np.ndarray


class People(NamedTuple):
    households: tuple[Household, ...]


class Series(NamedTuple):
    """Separate samples, at increasing times, of people who live in households of one size."""

    size: int
    time: np.ndarray
    tested: np.ndarray
    positive: np.ndarray


Data = Survey | People | Series


class Accuracy(NamedTuple):
    sensitivity: float = 1.0
    specificity: float = 1.0


def tabulate(rows: Iterable[tuple[int, int, int, int]]) -> Survey:
    """The survey with these rows of (size, tested, positive, households), like rows added up."""
    totals: Counter[tuple[int, int, int]] = Counter()
    for size, tested, positive, households in rows:
        totals[size, tested, positive] += households
    table = [(*cell, count) for cell, count in sorted(totals.items()) if count]
    return Survey(*np.array(table, dtype=np.int64).reshape(-1, 4).T)


def fullest_visits(households: Iterable[Household]) -> Survey:
    """The survey made of each household's earliest visit among those with the most results."""

    def row(household: Household) -> tuple[int, int, int, int]:
        visits = household.results.tolist() or [[]]
        fullest = min(visits, key=lambda visit: visit.count(MISSING))
        return household.size, len(fullest) - fullest.count(MISSING), fullest.count(1), 1

    return tabulate(map(row, households))


def consecutive_results(people: People) -> np.ndarray:
    """A row of (household size, gap, earlier result, later result) for each repeat of a test."""
    rows = [
        (household.size, household.times[later] - household.times[earlier], *own[[earlier, later]])
        for household in people.households
        if len(household.times) > 1
        for own in household.results.T
        for earlier, later in pairwise(np.flatnonzero(own != MISSING))
    ]
    return np.array(rows, dtype=float).reshape(-1, 4)
