"""Households visited more than once, as the tables that `forward` and `crowds` step through.

The model treats all members alike, so people need telling apart only where their results differ.
Between two visits the state is the number infected in each class of people who share either all
earlier results or all later ones, whichever gives fewer states. Members who were never tested are
one more class. This is exact, and far smaller than one bit for each person.

Tables are padded to a few standard shapes, so that most data run the same compiled program.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from hhjax.fitting.crowds import Crowds
from hhjax.fitting.data import MISSING, Accuracy, Household
from hhjax.fitting.forward import BLOCK, Moves, States, Visits

# The most states in a gap, and neighbours of a state. The first holds any 7 people.
_SHAPES = ((128, 7), (2048, 12))
_LEAST_ROWS, _LEAST_BLOCKS = 1024, 4096

# The number of people with each (class before a visit, class after it, result at it + 1).
_Joint = tuple[tuple[tuple[int, int, int], int], ...]


class Course(NamedTuple):
    """What `copies` households have in common. A history is a person's results, each plus 1."""

    histories: tuple[bytes, ...]
    gaps: tuple[float, ...]  # before each visit, so the first is 0
    copies: int


class Plan(NamedTuple):
    """How to follow a course exactly, visit by visit."""

    course: Course
    joints: list[_Joint]
    classes: list[tuple[int, ...]]  # their sizes, in the gap before each visit
    moves: int


def courses(households: Iterable[Household]) -> list[Course]:
    def signature(household: Household) -> tuple[tuple[bytes, ...], tuple[float, ...]]:
        own = [row.tobytes() for row in (household.results.T + 1).astype(np.uint8)]
        own += [bytes([MISSING + 1]) * len(household.times)] * (household.size - len(own))
        return tuple(sorted(own)), (0.0, *np.diff(household.times).tolist())

    return [Course(*key, n) for key, n in sorted(Counter(map(signature, households)).items())]


def plan(course: Course) -> Plan | None:
    """None if a gap has too many states."""
    labels, sizes = [], []
    for visit in range(len(course.gaps) + 1):
        # Classes by the past only split, and classes by the future only merge. So the choice
        # switches once, from past to future, which is the only switch that is exact.
        sides = [[h[:visit] for h in course.histories], [h[visit:] for h in course.histories]]
        parts = min(sides, key=lambda side: state_count(Counter(side).values()))
        names, counts = zip(*Counter(parts).most_common(), strict=True)
        if not _holds(_SHAPES[-1], counts):
            return None
        sizes.append(counts)
        labels.append(list(map(names.index, parts)))
    results = zip(*course.histories, strict=True)
    joints = [
        tuple(sorted(Counter(zip(*keys, strict=True)).items()))
        for keys in zip(labels, labels[1:], results, strict=False)
    ]
    moves = sum(max(state_count(count for _, count in joint), BLOCK) for joint in joints)
    return Plan(course, joints, sizes[:-1], moves)


def state_count(classes: Iterable[int]) -> int:
    return math.prod(count + 1 for count in classes)


def _holds(shape: tuple[int, int], classes: Sequence[int]) -> bool:
    return state_count(classes) <= shape[0] and sum(min(n, 2) for n in classes) <= shape[1]


def _result_chances(accuracy: Accuracy) -> np.ndarray:
    """[infected or not, result + 1]"""
    sensitivity, specificity = accuracy
    return np.array([[1, 1 - sensitivity, sensitivity], [1, specificity, 1 - specificity]])


def _states(most_neighbours: int, classes: tuple[int, ...]) -> States:
    people = np.array(classes)[:, None]
    state = np.arange(state_count(classes))
    counts = np.array(np.unravel_index(state, people.ravel() + 1, order="F"))
    stride = np.cumprod(people + 1, axis=0) // (people + 1)
    up, down = (counts > 0) * (people - counts + 1), (counts < people) * (counts + 1)
    ways = np.array([[up, 0 * up], [0 * down, down]], dtype=float).reshape(2, -1, len(state))
    neighbours = np.concatenate([state - stride, state + stride]) * ways.any(axis=0)
    order = np.argsort(~ways.any(axis=0), axis=0, kind="stable")[:most_neighbours]
    columns = (
        _blocks(_padded(np.take_along_axis(table, order, 0), most_neighbours).T).swapaxes(1, 2)
        for table in (neighbours.astype(np.int32), *ways)
    )
    return States(_blocks(counts.sum(axis=0).astype(float)), *columns)


def _moves(accuracy: Accuracy, joint: _Joint) -> Moves:
    keys, people = np.array([key for key, _ in joint]).T, np.array([[n] for _, n in joint])
    infected = np.indices(people.ravel() + 1).reshape(len(joint), -1)

    def merged(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        member = (np.arange(labels.max() + 1)[:, None] == labels).astype(int)
        totals, counts = member @ people, member @ infected
        return totals, counts, np.ravel_multi_index(tuple(counts), totals.ravel() + 1, order="F")

    totals, counts, source = merged(keys[0])
    split = comb(people, infected).prod(axis=0) / comb(totals, counts).prod(axis=0)
    if_infected, if_not = _result_chances(accuracy)[:, keys[2], None]
    weight = split * (if_infected**infected * if_not ** (people - infected)).prod(axis=0)
    moves = (source.astype(np.int32), merged(keys[1])[2].astype(np.int32), weight)
    return Moves(*(_blocks(column[weight > 0]) for column in moves))


def exact_table(plans: Sequence[Plan], accuracy: Accuracy, on_row: Callable[[], None]) -> Visits:
    classes = [sizes for one in plans for sizes in one.classes]
    shape = next(s for s in _SHAPES if all(_holds(s, sizes) for sizes in set(classes)))

    def moves_of(joint: _Joint) -> Moves:
        on_row()
        return _moves(accuracy, joint)

    state_blocks, states = _pooled(classes, partial(_states, shape[1]), _LEAST_ROWS)
    move_blocks, moves = _pooled([j for p in plans for j in p.joints], moves_of, _LEAST_BLOCKS)
    return Visits(
        **_by_row([one.course for one in plans]),
        state_blocks=state_blocks,
        move_blocks=move_blocks,
        states=States(*states),
        moves=Moves(*moves),
        blank=np.zeros((shape[0] // BLOCK, BLOCK)),
    )


def _pooled(
    keys: list[Any], build: Callable[[Any], Any], least: int
) -> tuple[np.ndarray, list[Any]]:
    """Each key's range of blocks, and the columns of blocks. Equal keys share theirs."""
    built = {key: build(key) for key in dict.fromkeys(keys)}
    ends = np.cumsum([0, *(len(columns[0]) for columns in built.values())])
    spans = dict(zip(built, pairwise(ends), strict=True))
    columns = [_standard(np.concatenate(c), least) for c in zip(*built.values(), strict=True)]
    return _standard(np.array([spans[key] for key in keys], dtype=np.int32)), columns


def approximate_table(crowds: Sequence[Course], accuracy: Accuracy) -> Crowds:
    width = -(-max(len(course.histories) for course in crowds) // 10) * 10
    results = np.concatenate(
        [_padded(np.array([list(h) for h in course.histories]), width).T for course in crowds]
    )
    if_infected, if_not = _result_chances(accuracy)[:, _standard(results)]
    return Crowds(**_by_row(crowds), if_infected=if_infected, if_not=if_not)


def _by_row(followed: Sequence[Course]) -> dict[str, Any]:
    visits = [len(course.gaps) for course in followed]
    columns = {
        "size": np.repeat([len(course.histories) for course in followed], visits).astype(np.int32),
        "copies": np.repeat([float(course.copies) for course in followed], visits),
        "gap": np.concatenate([course.gaps for course in followed]),
    }
    return {name: _standard(column) for name, column in columns.items()}


def _blocks(rows: np.ndarray) -> np.ndarray:
    return _padded(rows, -(-len(rows) // BLOCK) * BLOCK).reshape(-1, BLOCK, *rows.shape[1:])


def _standard(rows: np.ndarray, least: int = _LEAST_ROWS) -> np.ndarray:
    return _padded(rows, max(least, 1 << (len(rows) - 1).bit_length()))


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    table = np.zeros((length, *rows.shape[1:]), rows.dtype)
    table[: len(rows)] = rows
    return table
