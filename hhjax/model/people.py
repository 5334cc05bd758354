"""People who differ: a table with a row for each person."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hhjax.errors import SettingError
from hhjax.model.checks import shown
from hhjax.model.households import Households
from hhjax.model.links import ComparedByContent, digest_of
from hhjax.text import printable

_COLUMNS = ("sizes", "exposure", "susceptibility", "recovery", "type", "type_names")


class Listing(NamedTuple):
    """What a user's table says besides its numbers, as arrays of text."""

    names: np.ndarray  # of each household
    rows: np.ndarray  # where each household is first listed
    warnings: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class People(ComparedByContent):
    """The rows go household after household. The factors are those of `household.Rates`."""

    sizes: np.ndarray  # int32, for each household
    exposure: np.ndarray  # float64, for each household
    susceptibility: np.ndarray  # float64, for each person
    recovery: np.ndarray  # float64, for each person
    type: np.ndarray  # int32, for each person: a place in `type_names`, or 0 if there are none
    type_names: np.ndarray  # text, and empty for a table with no types
    listing: Listing | None = None  # it is not compared

    @functools.cached_property
    def digest(self) -> str:
        return digest_of(*(getattr(self, name) for name in _COLUMNS))

    @classmethod
    def of(cls, table: Any) -> "People":
        """From a path, a DataFrame or a mapping of columns."""
        if isinstance(table, People):
            return table
        from hhjax.tables.people import read_people

        return read_people(table)

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "People":
        listing = Listing(*(arrays[k] for k in Listing._fields)) if "names" in arrays else None
        return cls(**{name: arrays[name] for name in _COLUMNS}, listing=listing)

    def arrays(self) -> dict[str, np.ndarray]:
        listing = self.listing._asdict() if self.listing else {}
        return {name: getattr(self, name) for name in _COLUMNS} | listing

    @classmethod
    def alike(cls, sizes: np.ndarray) -> "People":
        """Households of these sizes, in which every factor is 1."""
        ones = np.ones(int(sizes.sum()))
        types = np.zeros(len(ones), np.int32)
        return cls(sizes.astype(np.int32), np.ones(len(sizes)), ones, ones, types, np.zeros(0, str))

    @functools.cached_property
    def firsts(self) -> np.ndarray:
        """Each household's first row."""
        return (np.cumsum(self.sizes) - self.sizes).astype(np.int32)

    @functools.cached_property
    def homes(self) -> np.ndarray:
        """Each person's household."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)

    @functools.cached_property
    def households(self) -> Households:
        return Households.counted(self.sizes)

    @functools.cached_property
    def type_counts(self) -> tuple[int, ...]:
        """The people of each type. It is empty for a table with no types."""
        types = len(self.type_names)
        return tuple(np.bincount(self.type, minlength=types).tolist()) if types else ()

    def taken(self, households: np.ndarray) -> "People":
        """The table of these households, in this order. One may be taken more than once."""
        sizes = self.sizes[households]
        shifts = self.firsts[households] - (np.cumsum(sizes) - sizes)
        rows = np.arange(sizes.sum()) + np.repeat(shifts, sizes)
        return People(
            sizes=sizes,
            exposure=self.exposure[households],
            susceptibility=self.susceptibility[rows],
            recovery=self.recovery[rows],
            type=self.type[rows],
            type_names=self.type_names,
        )

    def in_order_of(self, names: np.ndarray, sizes: np.ndarray | None) -> "People":
        """The table of a network's households. It must list each of them, and no other."""

        def refusal(problem: str) -> SettingError:
            return SettingError("model.people", printable(problem))

        if self.listing is None:
            raise refusal("has no names of households, which a network needs. Give a table.")
        own, rows, _ = self.listing
        for home in np.flatnonzero(~np.isin(own, names))[:1]:
            raise refusal(
                f"row {rows[home]}: household {shown(own[home])} is not in the network. Spell it "
                "alike in both, or if it has no link, list it in `network.households`."
            )
        for name in names[~np.isin(names, own)][:1]:
            raise refusal(
                f"has nobody in the network's household {shown(name)}. List the people of each."
            )
        by_name = np.argsort(own)
        order = by_name[np.searchsorted(own, names, sorter=by_name)]
        for home in () if sizes is None else order[self.sizes[order] != sizes][:1]:
            raise refusal(
                f"row {rows[home]}: household {shown(own[home])} has {self.sizes[home]} people, "
                "but another size in `network.households`. Correct one, or remove that column."
            )
        return self.taken(order)

    def filling(self, m: int) -> "People":
        """`m` households: whole copies of the table, and the rest at even steps through it."""
        order = np.lexsort((self.exposure, self.sizes))
        copies, rest = divmod(m, len(order))
        times = np.full(len(order), copies)
        times[(2 * np.arange(rest) + 1) * len(order) // (2 * max(rest, 1))] += 1
        return self.taken(np.repeat(order, times))
