"""Households visited more than once, as the tables that the forward algorithm steps through.

The model treats all members alike, so people need telling apart only where their results differ.
Between two visits the state is the number infected in each class of people who share either all
earlier results or all later ones, whichever gives fewer states. Members who were never tested are
one more class. This is exact, and far smaller than one bit for each person.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from hhjax.errors import InputError
from hhjax.fitting.data import MISSING, Accuracy, Household

MOST_STATES = 80_000  # just above 12 distinct histories among 30 people: 2^12 * 19
MOST_ENTRIES = 20_000_000

_History = tuple[int, ...]


class Visits(NamedTuple):
    """One row a visit, household after household.

    A state is a number whose digits count the infected in each of `classes`, which hold for the gap
    before the visit. The visit then moves state `source` to `target`, with a `weight` that includes
    the chance of its results.
    """

    size_index: np.ndarray
    copies: np.ndarray
    gap: np.ndarray  # 0 at a household's first visit
    classes: np.ndarray
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    states: np.ndarray  # not by row: 0, 1, ... up to the most states that any gap has


class _Plan(NamedTuple):
    histories: Counter[_History]
    gaps: tuple[float, ...]
    copies: int
    parts: list[slice]  # of a history, that define the classes before each visit and after the last


def tabulate_visits(
    households: Iterable[Household], sizes: Sequence[int], accuracy: Accuracy
) -> tuple[Visits, ...]:
    """Tables of households of like cost, since each is padded to its largest."""
    alike = Counter(map(_signature, households))
    batches = defaultdict(list)
    for (histories, gaps), copies in alike.items():
        plan = _Plan(Counter(histories), gaps, copies, _parts(Counter(histories)))
        states, entries = _extent(plan)
        batches[math.ceil(math.log(max(states, entries / 8, 32) / 2, 4))].append(plan)
    padded = sum(
        sum(len(plan.gaps) for plan in plans) * max(_extent(plan)[1] for plan in plans)
        for plans in batches.values()
    )
    if padded > MOST_ENTRIES:
        raise InputError(
            f"Following these people takes tables of {padded:,} entries, and the limit is "
            f"{MOST_ENTRIES:,}. Fit fewer households or visits, or split them with `group_by`."
        )
    return tuple(_stack(batches[key], sizes, accuracy) for key in sorted(batches))


def _signature(household: Household) -> tuple[tuple[_History, ...], tuple[float, ...]]:
    histories = [tuple(own) for own in household.results.T.tolist()]
    histories += [(MISSING,) * len(household.times)] * (household.size - len(histories))
    if _states(Counter(histories)) > MOST_STATES:
        raise InputError(
            f"Household {household.name!r} has too many people with different test histories to "
            f"follow exactly ({_states(Counter(histories)):,} states, and the limit is "
            f"{MOST_STATES:,}). Any 12 people in a household of up to 30 can be followed: leave "
            "out the others' rows, chosen without regard to their results, and state the size."
        )
    return tuple(sorted(histories)), (0.0, *np.diff(household.times).tolist())


def _states(classes: Counter) -> int:
    return math.prod(count + 1 for count in classes.values())


def _classes(histories: Counter[_History], *parts: slice) -> Counter:
    classes: Counter[Hashable] = Counter()
    for history, count in histories.items():
        classes[tuple(history[part] for part in parts)] += count
    return classes


def _parts(histories: Counter[_History]) -> list[slice]:
    # Classes by the past only split, and classes by the future only merge. So the choice switches
    # once, from past to future, which is the only switch that is exact.
    return [
        min(slice(0, visit), slice(visit, None), key=lambda p: _states(_classes(histories, p)))
        for visit in range(len(next(iter(histories))) + 1)
    ]


def _joint_classes(plan: _Plan, visit: int) -> Counter:
    """Counts by (class before the visit, class after it, result at it)."""
    return _classes(plan.histories, *plan.parts[visit : visit + 2], slice(visit, visit + 1))


def _extent(plan: _Plan) -> tuple[int, int]:
    """The most states in a gap, and the most entries for a visit."""
    return (
        max(_states(_classes(plan.histories, part)) for part in plan.parts),
        max(_states(_joint_classes(plan, visit)) for visit in range(len(plan.gaps))),
    )


def _visit(plan: _Plan, visit: int, accuracy: Accuracy) -> tuple[np.ndarray, ...]:
    """The classes, sources, targets and weights of one visit."""
    joint = _joint_classes(plan, visit)
    people = np.array(list(joint.values()))[:, None]
    infected = np.indices(people.ravel() + 1).reshape(len(joint), -1)

    def merged(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        classes = sorted({key[side] for key in joint})
        member = np.array([[key[side] == one for key in joint] for one in classes], dtype=int)
        totals, counts = member @ people, member @ infected
        return totals, counts, np.ravel_multi_index(tuple(counts), totals.ravel() + 1, order="F")

    totals, counts, source = merged(0)
    split = comb(people, infected).prod(axis=0) / comb(totals, counts).prod(axis=0)
    sensitivity, specificity = accuracy
    chances = {
        1: (sensitivity, 1 - specificity),
        0: (1 - sensitivity, specificity),
        MISSING: (1, 1),
    }
    if_infected, if_not = np.array([chances[key[2][0]] for key in joint]).T[:, :, None]
    weight = split * (if_infected**infected * if_not ** (people - infected)).prod(axis=0)
    possible = weight > 0
    return totals.ravel(), source[possible], merged(1)[2][possible], weight[possible]


def _stack(plans: list[_Plan], sizes: Sequence[int], accuracy: Accuracy) -> Visits:
    rows = [(plan, visit) for plan in plans for visit in range(len(plan.gaps))]
    tables = zip(*(_visit(plan, visit, accuracy) for plan, visit in rows), strict=True)
    classes, source, target, weight = map(_padded, tables)
    return Visits(
        size_index=np.searchsorted(sizes, classes.sum(axis=1)),
        copies=np.array([plan.copies for plan, _ in rows], dtype=float),
        gap=np.array([plan.gaps[visit] for plan, visit in rows]),
        classes=classes.astype(np.int32),
        source=source.astype(np.int32),
        target=target.astype(np.int32),
        weight=weight,
        states=np.arange((classes + 1).prod(axis=1).max(), dtype=np.int32),
    )


def _padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    table = np.zeros((len(rows), max(map(len, rows))), dtype=rows[0].dtype)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
