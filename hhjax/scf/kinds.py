"""The distinct kinds of household in a table of people or a mix of sizes, and their exposures."""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from hhjax.model.people import People

TAIL = 6.2  # standard deviations, beyond which lie 3 households in 1e10


class DistinctHouseholds(NamedTuple):
    """One household of each kind, by rising size. Its people go by group, like with like."""

    people: People
    shares: np.ndarray  # of all households
    group: np.ndarray  # for each person: the type, or else the place of the size among the sizes
    weight: np.ndarray  # for each person: the share of the group for which the person stands

    @property
    def groups(self) -> int:
        return len(self.people.type_names) or int(self.group.max()) + 1

    def ranks(self, *columns: np.ndarray) -> np.ndarray:
        """For each person, how often these columns have changed since the household's first row."""
        changes = np.any([np.diff(column, prepend=column[0]) != 0 for column in columns], axis=0)
        counted = np.cumsum(changes)
        return counted - counted[self.people.firsts][self.people.homes]


@functools.lru_cache(maxsize=4)
def of_sizes(sizes: tuple[int, ...], shares: tuple[float, ...]) -> DistinctHouseholds:
    people = People.alike(np.array(sizes))
    return DistinctHouseholds(
        people, np.divide(shares, sum(shares)), people.homes, 1 / people.sizes[people.homes]
    )


@functools.lru_cache(maxsize=4)
def of_table(table: People) -> DistinctHouseholds:
    columns = np.array([table.recovery, table.susceptibility, table.type])
    order = np.lexsort((*columns, table.homes))
    recovery, susceptibility, _ = columns = columns[:, order]
    chosen = []
    copies = []
    for size in table.households.sizes:
        homes = np.flatnonzero(table.sizes == size)
        people = columns[:, table.firsts[homes] + np.arange(size)[:, None]]
        rows = np.column_stack([table.exposure[homes], *people.transpose(0, 2, 1)]).copy("C")
        as_bytes = rows.view(f"V{rows[0].nbytes}").ravel()
        _, first, count = np.unique(as_bytes, return_index=True, return_counts=True)
        # In the table's order, so that tables which differ in their factors list the same states.
        chosen.append(homes[np.sort(first)])
        copies.append(count[np.argsort(first)])
    ordered = People(
        table.sizes, table.exposure, susceptibility, recovery, table.type[order], table.type_names
    )
    kinds = ordered.taken(np.concatenate(chosen))
    counts = np.concatenate(copies)
    group = np.unique(kinds.sizes, return_inverse=True)[1][kinds.homes]
    group = kinds.type if len(table.type_names) else group
    weight = counts[kinds.homes] / np.bincount(group, counts[kinds.homes])[group]
    return DistinctHouseholds(kinds, counts / counts.sum(), group, weight)


def exposure_nodes(spread: Any, count: int, xp: ModuleType = np) -> tuple[Any, Any]:
    """Factors on the exposure, with a mean of exactly 1, and the share of households with each.

    It is the trapezoidal rule in the normal variable, whose error falls exponentially with `count`.
    At a large spread it needs fewer nodes than Gauss-Hermite, which wastes most in the far tails.
    It reaches as far beyond `z = spread`, where most cases are when the force is faint.
    """
    z = xp.linspace(0, 1, count, dtype=xp.result_type(spread)) * (2 * TAIL + spread) - TAIL
    weights = xp.exp(-(z**2) / 2)
    weights /= weights.sum()
    factors = xp.exp(spread * z - spread**2 / 2)
    return factors / (weights * factors).sum(), weights
