"""The states of a population's households, kind after kind, by which a census may count them.

A kind is a size, or one of the `kinds` of a table of people.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines.kinds import kind_rows
from hhjax.household import States
from hhjax.model.households import Households


class CensusStates(NamedTuple):
    counts: np.ndarray  # (state, type): the infected
    people: np.ndarray  # (state, type)
    rank: np.ndarray  # for each state, that of its kind
    firsts: np.ndarray  # for each kind, the state with nobody infected

    @staticmethod
    @functools.lru_cache(maxsize=32)
    def of(households: Households) -> "CensusStates":
        states = States.of(kind_rows(households))
        firsts = np.flatnonzero(states.cases == 0)
        columns = states.counts, states.people, states.kind, firsts
        return CensusStates(*(column.astype(np.int32) for column in columns))

    @property
    def total(self) -> int:
        return len(self.rank)

    @property
    def cases(self) -> np.ndarray:
        return self.counts.sum(1)

    @property
    def within(self) -> np.ndarray:
        """Each state's place among the `outcomes`."""
        return np.ravel_multi_index(tuple(self.counts.T), self.people.max(0) + 1)

    @property
    def outcomes(self) -> np.ndarray:
        """The counts of the states of a household with the most people of every type."""
        lengths = self.people.max(0) + 1
        return np.indices(lengths, np.int32).reshape(len(lengths), -1).T

    @property
    def strides(self) -> np.ndarray:
        """(state, type): how far one more case of that type moves the state."""
        lengths = np.c_[self.people[:, 1:] + 1, np.ones(self.total, np.int32)]
        return lengths[:, ::-1].cumprod(1)[:, ::-1]

    @property
    def spans(self) -> list[slice]:
        """The states of each kind."""
        edges = [*self.firsts.tolist(), self.total]
        return list(map(slice, edges, edges[1:]))

    def arrivals(self, moved: Array) -> Array:
        """The households in each state, from those that go to an outcome (axis 0) from a state."""
        totals = [moved[:, span].sum(1, dtype=moved.dtype) for span in self.spans]
        return jnp.stack(totals)[self.rank, self.within]
