"""A survey, or people's results, as the histories of distinct households."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from hhjax.likelihood.data import MISSING, Household, PersonResults, Survey

UNTESTED = MISSING + 1


class Member(NamedTuple):
    rows: tuple[int, ...]  # of the sample's covariates, at each visit
    results: bytes  # at each visit, plus 1


class History(NamedTuple):
    """What `copies` households have in common. One that has no result has one visit with none."""

    members: tuple[Member, ...]  # sorted, and with those who are not listed
    gaps: tuple[float, ...]  # before each visit, so the first is 0
    start: float
    copies: int

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def times(self) -> np.ndarray:
        return self.start + np.cumsum(self.gaps)

    @property
    def results(self) -> np.ndarray:
        """(visit, person), each plus 1."""
        joined = b"".join(member.results for member in self.members)
        return np.frombuffer(joined, np.uint8).reshape(self.size, -1).T

    @property
    def first_rows(self) -> tuple[int, ...]:
        return tuple(member.rows[0] for member in self.members)


class Sample(NamedTuple):
    histories: list[History]
    covariates: np.ndarray  # (distinct row, effect)
    effects: tuple[str, ...]
    period: float | None  # of the season
    constant: float  # the log of the number of ways to choose who a survey's positives are
    rows: list[int]  # of people: for each history, the first row of a household that has it

    @property
    def copies(self) -> np.ndarray:
        return np.array([history.copies for history in self.histories], float)

    @property
    def sizes(self) -> np.ndarray:
        return np.array([history.size for history in self.histories])

    @property
    def shares(self) -> np.ndarray:
        """Of households of size 1, 2, ..."""
        return np.bincount(self.sizes - 1, self.copies) / self.copies.sum()

    @property
    def has_visits(self) -> bool:
        return any(len(history.gaps) > 1 for history in self.histories)


def sample_of(
    data: Survey | PersonResults, effects: tuple[str, ...] = (), period: float | None = None
) -> Sample:
    known: dict[tuple[float, ...], int] = {}

    def row_of(values: list[float]) -> int:
        return known.setdefault(tuple(values), len(known))

    def of_cell(size: int, tested: int, positive: int, covariates: np.ndarray) -> History:
        results = [UNTESTED] * (size - tested) + [1] * (tested - positive) + [2] * positive
        rows = (row_of(covariates.tolist()),)
        return History(tuple(Member(rows, bytes([r])) for r in results), (0.0,), 0.0, 1)

    def of_household(household: Household) -> History:
        visits = max(len(household.times), 1)
        results = [own.tobytes() or bytes(1) for own in (household.results.T + 1).astype(np.uint8)]
        unlisted = household.size - len(results)
        if household.covariates is None:
            rows = [(row_of([]),) * visits] * household.size
        else:
            rows = [tuple(map(row_of, own)) for own in household.covariates.swapaxes(0, 1).tolist()]
            if unlisted:
                rows += [tuple(map(row_of, household.covariates.mean(axis=1).tolist()))] * unlisted
        members = sorted(map(Member, rows, results + [bytes(visits)] * unlisted))
        return History(
            tuple(members), (0.0, *np.diff(household.times).tolist()), household.start, 1
        )

    copies: Counter[History] = Counter()
    firsts: dict[History, int] = {}
    constant = 0.0
    if isinstance(data, Survey):
        constant = float(data.households @ np.log(comb(data.tested, data.positive)))
        for size, tested, positive, households, covariates in zip(*data, strict=True):
            copies[of_cell(size, tested, positive, covariates)] += int(households)
    else:
        for household in data.households:
            copies[history := of_household(household)] += 1
            firsts.setdefault(history, household.row)
    histories = [history._replace(copies=count) for history, count in sorted(copies.items())]
    covariates = np.array(list(known), float).reshape(len(known), len(effects))
    return Sample(
        histories, covariates, effects, period, constant, [firsts[h] for h in sorted(firsts)]
    )
