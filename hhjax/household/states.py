"""A household's states, the edges between them, and its generator.

The tables are NumPy. A function of rates returns JAX arrays if any rate is one, and else NumPy.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hhjax.household.transitions import TRANSITIONS, Rates, Transition


class Edges(NamedTuple):
    """One entry for each transition that each type can make from each state."""

    source: np.ndarray
    target: np.ndarray
    transition: np.ndarray  # its place in the transitions
    member: np.ndarray  # the type that it befalls
    ways: np.ndarray


class States(NamedTuple):
    """The states of some kinds of household, kind after kind.

    A kind's states are in the order of `np.ndindex(people + 1)`, so its first has nobody infected.
    """

    counts: np.ndarray  # (state, type): the infected
    people: np.ndarray  # (state, type)
    kind: np.ndarray  # (state,)
    edges: Edges
    transitions: tuple[Transition, ...]

    @classmethod
    def of(cls, people: Any, transitions: Sequence[Transition] = TRANSITIONS) -> "States":
        """`people` is a size, a count for each type, or a row of such counts for each kind."""
        kinds = np.atleast_2d(np.asarray(people, int))
        counts = [np.indices(row + 1).reshape(len(row), -1).T for row in kinds]
        lengths = [len(part) for part in counts]
        edges = [
            columns
            for row, part, first in zip(kinds, counts, np.cumsum([0, *lengths]), strict=False)
            for columns in _edges(row, part, first, transitions)
        ]
        kind = np.repeat(np.arange(len(kinds)), lengths)
        joined = Edges(*map(np.concatenate, zip(*edges, strict=True)))
        return cls(np.concatenate(counts), kinds[kind], kind, joined, tuple(transitions))

    @property
    def cases(self) -> np.ndarray:
        """The number infected in each state."""
        return self.counts.sum(axis=1)

    def edge_rates(self, rates: Rates) -> Any:
        """The rate of each edge, on the last axis.

        `rates.w` broadcasts against (..., target type, source type), and the others against
        (..., type). Every rate of an edge is linear in the rates.
        """
        xp, edges, types = array_module(rates), self.edges, self.counts.shape[1]
        others = jax.tree.leaves(rates._replace(w=0.0))
        batch = np.broadcast_shapes(np.shape(rates.w)[:-2], *(np.shape(x)[:-1] for x in others))
        dtype = xp.result_type(float, *rates)

        def of_member(rate: Any, *shape: int) -> Any:
            full = xp.broadcast_to(xp.asarray(rate, dtype), (*batch, *shape))
            return xp.take(full, edges.member, axis=len(batch))

        def table(values: np.ndarray, dtype: Any = dtype) -> np.ndarray:
            return values.astype(dtype).reshape((1,) * len(batch) + values.shape)

        cases = self.cases[edges.source]
        sources = self.counts[edges.source] / np.maximum(cases, 1)[:, None]
        mean_w = (of_member(rates.w, types, types) * table(sources)).sum(axis=-1)
        own = jax.tree.map(lambda rate: of_member(rate, types), rates._replace(w=None))
        each = rate_by_transition(
            own._replace(w=mean_w), table(cases), table(edges.transition, int), self.transitions
        )
        return table(edges.ways) * each

    def rate_matrix(self, rates: Rates) -> Any:
        """The rate from each state (the last axis but one) to each other. The diagonal is 0."""
        values, size = self.edge_rates(rates), len(self.kind)
        shape = (*values.shape[:-1], size, size)
        place: Any = (..., self.edges.source, self.edges.target)
        if isinstance(values, jax.Array):
            return jnp.zeros(shape, values.dtype).at[place].add(values)
        matrix = np.zeros(shape, values.dtype)
        np.add.at(matrix, place, values)
        return matrix

    def generator(self, rates: Rates) -> Any:
        """`rate_matrix`, with the diagonal that makes each row sum to 0."""
        matrix = self.rate_matrix(rates)
        diagonal = np.broadcast_to(np.eye(len(self.kind), dtype=matrix.dtype), matrix.shape)
        return matrix - diagonal * matrix.sum(axis=-1, keepdims=True)


def array_module(rates: Rates) -> ModuleType:
    return jnp if any(isinstance(rate, jax.Array) for rate in rates) else np


def rate_by_transition(
    rates: Rates, cases: Any, which: Any, transitions: Sequence[Transition] = TRANSITIONS
) -> Any:
    """Elementwise, the rate for one member of the transition numbered `which`."""
    xp, found = array_module(rates), transitions[0].rate(rates, cases)
    for number, transition in enumerate(transitions[1:], 1):
        found = xp.where(which == number, transition.rate(rates, cases), found)
    return found


def _edges(
    people: np.ndarray, counts: np.ndarray, first: int, transitions: Sequence[Transition]
) -> list[Edges]:
    """Of one kind of household, whose states are numbered from `first`."""
    found = []
    for number, transition in enumerate(transitions):
        ways = transition.ways(counts, people[None]) * (people[None] > 0)
        source, member = np.nonzero(ways)
        after = transition.after(counts[source], np.eye(len(people), dtype=int)[member])
        target = np.ravel_multi_index(tuple(after.T), people + 1)
        columns = (first + source, first + target, np.full(len(source), number), member)
        moves = source != target
        found.append(Edges(*(column[moves] for column in (*columns, ways[source, member]))))
    return found
