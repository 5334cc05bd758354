"""A table of people as a few kinds of household, so that a leap can count their states.

People with the same type and factors are a *class*, which takes the place of a member type.
Households with the same exposure and the same number of each class are a *kind*.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from hhjax import limits
from hhjax.errors import SettingError
from hhjax.model.households import Households
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.model.programme import Change, Programme

_MOST_CLASSES = 8  # as `leap_room.h` has
_MOST_KINDS = 1024  # that `initial.arrangement` can place
_REMEDY = "Round the factors to fewer values, or use `method: exact`."


@dataclasses.dataclass(frozen=True)
class Kinds(Households):
    """`sizes` and `numbers` have an entry for each kind, so a size may come more than once.

    With several classes, `members` has the most of each in one household. The factors are left
    out, so that tables which differ only in them share a compiled program.
    """

    rows: tuple[tuple[int, ...], ...] = ()  # for each kind, its people of each class
    types: tuple[int, ...] = ()  # of each class; empty for a table with no types
    type_count: int = 0  # with any that nobody has

    @property
    def groups(self) -> tuple[int, ...]:
        if not self.types:
            by_size = np.bincount(self.sizes, np.multiply(self.sizes, self.numbers)).astype(int)
            return tuple(by_size[by_size > 0].tolist()) if len(set(self.sizes)) > 1 else ()
        by_class = np.array(self.numbers) @ np.array(self.rows)
        return tuple(np.bincount(self.types, by_class, self.type_count).astype(int).tolist())


class Classified(NamedTuple):
    kinds: Kinds
    susceptibility: np.ndarray  # of each class
    recovery: np.ndarray
    exposure: np.ndarray  # of each kind
    kind: np.ndarray  # of each household


def _require(count: int, limit: int, what: str) -> None:
    if count > limit:
        problem = f"has {count:,} {what}, and `method: tau_leap` takes up to {limit:,}. {_REMEDY}"
        raise SettingError("model.people", problem)


@functools.lru_cache(maxsize=16)
def classified(people: People) -> Classified:
    traits = np.stack([people.type, people.susceptibility, people.recovery], 1)
    classes, own = np.unique(traits, axis=0, return_inverse=True)
    _require(len(classes), _MOST_CLASSES, "classes of people, by type and factors")
    places = people.homes.astype(np.int64) * len(classes) + own.ravel()
    counts = np.bincount(places, minlength=len(people.sizes) * len(classes))
    homes = np.c_[people.sizes, counts.reshape(-1, len(classes)), people.exposure]
    distinct, kind, numbers = np.unique(homes, axis=0, return_inverse=True, return_counts=True)
    _require(len(distinct), _MOST_KINDS, "kinds of household, by people and exposure")
    rows = distinct[:, 1:-1].astype(int)
    members = tuple(rows.max(0).tolist()) if len(classes) > 1 else ()
    outcomes = int(np.prod(np.add(members, 1.0)))
    _require(outcomes, limits.MEMBER_STATES, "states in a household with the most of every class")
    kinds = Kinds(
        sizes=tuple(rows.sum(1).tolist()),
        numbers=tuple(numbers.tolist()),
        members=members,
        rows=tuple(map(tuple, rows.tolist())),
        types=tuple(classes[:, 0].astype(int).tolist()) if len(people.type_names) else (),
        type_count=len(people.type_names),
    )
    return Classified(kinds, classes[:, 1], classes[:, 2], distinct[:, -1], kind.ravel())


def counted_households(point: Point) -> Households:
    """The point's households, as a leap counts them."""
    return point.households if point.people is None else classified(point.people).kinds


def kind_rows(households: Households) -> np.ndarray:
    """For each kind of household, its people of each type or class. A size is a kind."""
    if isinstance(households, Kinds):
        return np.array(households.rows)
    return np.array([households.members] if households.members else np.c_[list(households.sizes)])


def most_factors(point: Point) -> tuple[float, float]:
    """The greatest factor of any person on recovery, and that on the force from outside."""
    if point.people is None:
        return 1.0, 1.0
    found = classified(point.people)
    exposed = found.exposure[:, None] * found.susceptibility[None] * (kind_rows(found.kinds) > 0)
    return float(found.recovery.max()), float(exposed.max())


def with_classes(programme: Programme, households: Households) -> Programme:
    """With the classes that each round reaches, in place of the types."""
    if not isinstance(households, Kinds):
        return programme

    def in_classes(change: Change) -> Change:
        who = tuple(place for place, own in enumerate(households.types) if own in change.who)
        # A small population may lack a type that its table has.
        return change._replace(who=who, treat=change.treat if who else 0.0)

    return tuple(in_classes(change) if change.who else change for change in programme)
