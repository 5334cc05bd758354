"""The fewest states in which a household can be followed exactly, and the moves between them.

People need telling apart only where their results or covariates differ. Between two visits the
state is the number infected in each class of people who share either their whole past or their
whole future, whichever gives fewer states. This is exact, and far smaller than a bit for each.
"""

import math
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from hhjax.likelihood.sample import Member

MOST_STATES, _MOST_NEIGHBOURS = 2048, 12

# The number of people with each (class before a visit, class after it, result at it + 1).
Joint = tuple[tuple[tuple[int, int, int], int], ...]


class Lumping(NamedTuple):
    """A gap, and the visit that ends it."""

    classes: tuple[int, ...]  # their sizes
    rows: tuple[int, ...]  # their covariates
    joint: Joint

    @property
    def moves(self) -> int:
        return state_count(count for _, count in self.joint)


class Moves(NamedTuple):
    """From the states before a visit to those after it."""

    source: np.ndarray
    target: np.ndarray
    share: np.ndarray  # of the ways to choose who the infected of the source are
    outcomes: np.ndarray  # (move, 4): true and false negatives, and false and true positives


def state_count(classes: Iterable[int]) -> int:
    return math.prod(count + 1 for count in classes)


@lru_cache(maxsize=4096)
def stages(members: tuple[Member, ...]) -> tuple[Lumping, ...] | None:
    """None if a gap has too many states. The first stage's classes go by their rows."""
    visits = len(members[0].results)
    labels, classes = [], []
    for visit in range(visits):
        # Classes by the past only split, and classes by the future only merge. So the choice
        # switches once, from past to future, which is the only switch that is exact.
        held = max(visit - 1, 0)  # the visit whose covariates hold in this gap
        past = [(m.rows[held], m.rows[:held], m.results[:visit]) for m in members]
        future = [(m.rows[held], m.rows[held:-1], m.results[visit:]) for m in members]
        parts = min(past, future, key=lambda side: state_count(Counter(side).values()))
        names, sizes = zip(*sorted(Counter(parts).items()), strict=True)
        if state_count(sizes) > MOST_STATES or sum(min(n, 2) for n in sizes) > _MOST_NEIGHBOURS:
            return None
        classes.append((sizes, tuple(name[0] for name in names)))
        labels.append(list(map(names.index, parts)))
    labels.append([0] * len(members))
    results = zip(*(member.results for member in members), strict=True)
    joints = (
        tuple(sorted(Counter(zip(*keys, strict=True)).items()))
        for keys in zip(labels, labels[1:], results, strict=False)
    )
    return tuple(Lumping(*own, joint) for own, joint in zip(classes, joints, strict=True))


def moves(joint: Joint, possible: tuple[bool, ...]) -> Moves:
    """Only those whose outcomes are all `possible`."""
    before, after, result = np.array([key for key, _ in joint]).T
    people = np.array([[n] for _, n in joint])
    infected = np.indices(people.ravel() + 1).reshape(len(joint), -1)

    def merged(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        member = (np.arange(labels.max() + 1)[:, None] == labels).astype(int)
        totals, counts = member @ people, member @ infected
        return totals, counts, np.ravel_multi_index(tuple(counts), totals.ravel() + 1)

    totals, counts, source = merged(before)
    share = comb(people, infected).prod(axis=0) / comb(totals, counts).prod(axis=0)
    outcomes = [(result == r) @ who for r in (1, 2) for who in (people - infected, infected)]
    found = Moves(source, merged(after)[2], share, np.array(outcomes, np.uint8).T)
    kept = ~found.outcomes[:, ~np.array(possible)].any(axis=1)
    return Moves(*(column[kept] for column in found))
