"""People who differ: a table with a row for each person."""

import dataclasses
import functools

import numpy as np

from hhjax.model.households import Households
from hhjax.model.links import ComparedByContent


@dataclasses.dataclass(frozen=True, eq=False)
class People(ComparedByContent):
    """The rows go household after household. The factors are those of `household.Rates`."""

    sizes: np.ndarray  # int32, for each household
    exposure: np.ndarray  # float64, for each household
    susceptibility: np.ndarray  # float64, for each person
    recovery: np.ndarray  # float64, for each person
    type: np.ndarray  # int32, for each person: a place in `type_names`, or 0 if there are none
    type_names: np.ndarray  # text, and empty for a table with no types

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

    def filling(self, m: int) -> "People":
        """`m` households: whole copies of the table, and the rest at even steps through it."""
        order = np.lexsort((self.exposure, self.sizes))
        copies, rest = divmod(m, len(order))
        times = np.full(len(order), copies)
        times[(2 * np.arange(rest) + 1) * len(order) // (2 * max(rest, 1))] += 1
        return self.taken(np.repeat(order, times))
