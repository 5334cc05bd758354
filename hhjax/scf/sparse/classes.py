"""Each kind of household as classes of like people, and whether their states are few enough."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from hhjax.household import States, is_birth_death
from hhjax.household.transitions import log_choices
from hhjax.model.field import Field
from hhjax.model.programme import Programme
from hhjax.scf import kinds

MOST_STATES = 200_000  # over all kinds of household and nodes of the spread
MOST_CURES = 2_000_000  # pairs of a state and one that cures can take it to
_DIGITS = 17.0  # the natural log of the precision of the mean over the spread


class Classes(NamedTuple):
    """The arrays are (kind, class), but for the first two. A class may be empty."""

    shares: np.ndarray  # of all households
    exposure: np.ndarray
    people: np.ndarray
    susceptibility: np.ndarray
    recovery: np.ndarray
    group: np.ndarray  # as in `DistinctHouseholds`; with members, the type
    weight: np.ndarray  # as in `DistinctHouseholds`
    missed_from: np.ndarray  # the least `never` that leaves the class out

    @classmethod
    def of(cls, field: Field) -> "Classes":
        if field.members:
            people = np.array([field.members])
            ones = np.ones(people.shape)
            types = np.arange(people.size)[None]
            return cls(np.ones(1), np.ones(1), people, ones, ones, types, 1 / people, ones * np.inf)
        found, place = _places(field)
        table = found.people
        people = np.zeros(np.max(place, axis=1) + 1, int)
        np.add.at(people, place, 1)

        def by_class(values: np.ndarray) -> np.ndarray:
            placed = np.zeros(people.shape, values.dtype)
            placed[place] = values
            return placed

        return cls(
            shares=found.shares,
            exposure=table.exposure,
            people=people,
            susceptibility=by_class(table.susceptibility),
            recovery=by_class(table.recovery),
            group=by_class(found.group),
            weight=by_class(found.weight),
            missed_from=np.full(people.shape, np.inf),
        )

    @property
    def states(self) -> States:
        return _states(tuple(map(tuple, self.people.tolist())))

    def split(self, nevers: tuple[float, ...]) -> tuple["Classes", np.ndarray, np.ndarray]:
        """With each class split by where its people's uniform numbers lie among `nevers`.

        For each of the new states it also gives the old one, and the chance of the new given that.
        The uniform numbers have no effect until the first round, so they are independent of it.
        """
        bands = len(nevers) + 1
        widths = np.diff([0.0, *nevers, 1.0])
        rows = [
            (kind, parts)
            for kind, people in enumerate(self.people.tolist())
            for parts in itertools.product(*(_partitions(count, bands) for count in people))
        ]
        kind = np.array([row[0] for row in rows])
        people = np.array([row[1] for row in rows])  # (kind, class, band)
        ways = np.exp(log_choices(people.cumsum(axis=2), people).sum(axis=(1, 2)))
        chances = ways * (widths**people).prod(axis=(1, 2))
        # Without the empty classes, as far as the fullest kind allows.
        people = people.reshape(len(rows), -1)
        order = np.argsort(people == 0, axis=1, kind="stable")[:, : (people > 0).sum(axis=1).max()]
        old_class, band = np.divmod(order, bands)
        place = kind[:, None], old_class
        new = Classes(
            shares=self.shares[kind] * chances,
            exposure=self.exposure[kind],
            people=np.take_along_axis(people, order, axis=1),
            susceptibility=self.susceptibility[place],
            recovery=self.recovery[place],
            group=self.group[place],
            weight=self.weight[place] * chances[:, None],
            missed_from=np.array([*nevers, np.inf])[band],
        )
        old, states = self.states, new.states
        strides = np.cumprod(self.people[:, ::-1] + 1, axis=1)[:, ::-1] // (self.people + 1)
        firsts = np.flatnonzero(old.cases == 0)[kind]
        parent = firsts[states.kind] + (states.counts * strides[place][states.kind]).sum(axis=1)
        own, whole = (log_choices(s.people, s.counts).sum(axis=1) for s in (states, old))
        return new, parent, np.exp(own - whole[parent])


@functools.lru_cache(maxsize=4)
def _states(people: tuple[tuple[int, ...], ...]) -> States:
    return States.of(people)


def _partitions(count: int, parts: int) -> list[list[int]]:
    cuts = itertools.combinations_with_replacement(range(count + 1), parts - 1)
    return [np.diff([0, *each, count]).tolist() for each in cuts]


def _places(field: Field) -> tuple[kinds.DistinctHouseholds, tuple[np.ndarray, np.ndarray]]:
    """The kinds of household, and each of their people's kind and class."""
    table = field.people
    found = kinds.of_sizes(field.sizes, field.shares) if table is None else kinds.of_table(table)
    people = found.people
    return found, (people.homes, found.ranks(found.group, people.susceptibility, people.recovery))


def nevers_of(programme: Programme) -> tuple[float, ...]:
    return tuple(sorted({change.never for change in programme if change.treat} - {0.0}))


def node_count(spread: float) -> int:
    """Of `exposure_nodes`. A course in time is analytic within pi / 2 of the real log exposures."""
    if not spread:
        return 1
    reach = min(math.pi / 2 / spread, math.sqrt(2 * _DIGITS))
    step = 2 * math.pi * reach / (_DIGITS + reach**2 / 2)
    return math.ceil((2 * kinds.TAIL + spread) / step) + 1


def counted(field: Field, nevers: int = 0) -> tuple[float, float]:
    """The states and the cures that `MOST_STATES` and `MOST_CURES` bound, without listing them."""
    if field.members:
        people = np.array(field.members)
        kind = np.zeros_like(people)
    else:
        _, (homes, classes) = _places(field)
        starts = np.flatnonzero(np.diff(homes, prepend=-1) | np.diff(classes, prepend=-1))
        kind = homes[starts]
        people = np.diff(starts, append=len(homes))

    def count(fates: int) -> float:
        """The ways to share each class among so many fates in each band of the uniform numbers."""
        logs = log_choices(people + fates * (nevers + 1) - 1, people)
        return float(np.exp(np.bincount(kind, logs).clip(max=600)).sum().round())

    return count(2) * node_count(field.spread), count(3)


def why_too_many(field: Field, programme: Programme = ()) -> str | None:
    """Why the sparse system cannot be built, as a sentence with its remedy."""
    if not is_birth_death():
        return "It needs a household process of infection and recovery alone."
    nevers = len(nevers_of(programme))
    states, cures = counted(field, nevers)
    if states <= MOST_STATES and cures <= MOST_CURES:
        return None
    remedies = ["smaller households"]
    remedies += ["fewer distinct factors in the table of people"] * (field.people is not None)
    remedies += ["less spread"] * bool(field.spread) + ["fewer values of never"] * bool(nevers)
    excess = f"more than {MOST_STATES:,} states"
    if states <= MOST_STATES:
        excess = f"more than {MOST_CURES:,} ways to go from a state to one with fewer cases"
    return f"The households have {excess}. Use {' or '.join(remedies)}, or simulate."
