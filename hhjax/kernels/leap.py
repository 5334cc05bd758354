"""One leap of households that have places. `leap.h` has the same steps under the same names.

A *sweep* moves every household by the inverse of its propagator's distribution, under a frozen
force. At order 2 a second sweep starts from the same counts with the same random numbers, under the
mean of the forces before and after the first. So its table counts linked cases in halves.

With member types, a force has a part from each *source*: the types whose cases are alike to other
households. A sweep gives each source an equal share of the step, in which it alone acts, that much
more strongly. A household takes them forwards or backwards at random, which keeps the second order.
So does drawing each type's count from a random number of its own, given those of the types before.

A household's state counts within its own kind, and an outcome within the most of every type. They
are the same where there are several sources, as households are then of one kind.

A distribution is a tree of thresholds, in *nodes* of four that one load fetches.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels import linked
from hhjax.kernels.state import LaneRates, Structure, Table
from hhjax.kernels.streams import Stream, exceeds, halves
from hhjax.kernels.xla import by_platform, gather_of_point, once, once_on_cpu
from hhjax.model.links import Graph

# The top 16 bits of a float32 count 128 to an octave. This shift makes 256 fall on row 256.
WHOLE_ROWS = 256
_WHOLE_ROW_BITS = int(np.float32(WHOLE_ROWS).view(np.int32))
ROW_SHIFT = (_WHOLE_ROW_BITS >> 16) - WHOLE_ROWS


class MemberType(NamedTuple):
    people: int  # the most in one household
    source: int  # the force that its cases add to, or -1
    first_node: int  # of its trees, among those of one state
    nodes: int  # in one tree
    depth: int


class TableShape(NamedTuple):
    """A step's table has, for each source, force and state, the trees of every type."""

    order: int
    sources: int
    is_dithered: bool  # if not, it has a row for every number of linked cases
    states: int
    nodes: int  # for one state
    member_types: tuple[MemberType, ...]

    @property
    def draw_arrays(self) -> int:
        """A random half for each source and type, and then one to dither with."""
        return self.sources * len(self.member_types) + 1


class Homes(NamedTuple):
    counts: Array  # the census
    first_states: Any  # with several kinds: for each household, the first state of its kind
    sizes: Any  # the people in each unit, where kinds differ and a step needs them


def words_used(shape: TableShape, m: int) -> int:
    return shape.draw_arrays * -(-m // 2)


def draw_halves(stream: Stream, index: int, m: int) -> Array:
    """Two neighbouring households share a word."""
    pairs = -(-m // 2)

    words = once_on_cpu(stream.skip(index * pairs).grid(pairs))
    return once_on_cpu(jnp.stack(halves(words), 1).reshape(2 * pairs, -1)[:m])


def force_row(cases: Array, dither: Array) -> Array:
    """There is a row for each whole number below 256, and then 128 to an octave.

    A number between two rows takes one of them at random, in proportion.
    """
    bits = lax.bitcast_convert_type(cases, np.int32)
    is_small = bits < _WHOLE_ROW_BITS
    small = jnp.where(is_small, cases, 0)
    whole = small.astype(np.int32)
    share = ((small - whole.astype(np.float32)) * np.float32(2**31)).astype(np.int32)
    rounded = whole + ((dither >> np.uint32(1)).astype(np.int32) < share)
    large = ((bits + (dither >> np.uint32(16)).astype(np.int32)) >> 16) - ROW_SHIFT
    return jnp.where(is_small, rounded, large)


def passed(fuses: bool, node: Array, draw: Array) -> Array:
    """The number of a node's thresholds that the draw exceeds."""
    if fuses:  # from slices, XLA would copy the counts at every step
        return exceeds(draw[..., None], node).sum(-1, dtype=np.int32)
    node = once(node)
    return functools.reduce(
        jnp.add, (exceeds(draw, node[..., i]).astype(np.int32) for i in range(4))
    )


def invert(rates: LaneRates, table: Table, root: Array, own: MemberType, draw: Array) -> Array:
    """The same for a whole tree."""
    count = jnp.zeros_like(root)
    level_start = 0
    for _ in range(own.depth):
        index = once_on_cpu(root + level_start + count)
        node = gather_of_point(table["points"]["thresholds"], rates["point"][None], index)
        count = 5 * count + by_platform(passed, node, draw)
        level_start = 5 * level_start + 1
    return count


def find_rows(
    structure: Structure,
    shape: TableShape,
    rates: LaneRates,
    table: Table,
    cases: Array,
    dither: Any,
) -> Array:
    if structure.links is Graph:
        scale = rates["link_scale"].astype(np.float32)[None]
        return force_row(once(linked.on_graph(table, cases)) * scale, dither)
    found = linked.on_lattice(structure, rates, table, cases)
    return force_row(found.astype(np.float32), dither) if shape.is_dithered else found


def move_households(
    shape: TableShape,
    rates: LaneRates,
    table: Table,
    state: Array,
    rows: Sequence[Array],
    draws: Any,
) -> list[Array]:
    """The count of each type after a sweep. `rows` has the row of the table for each source."""
    types = len(shape.member_types)
    for stage, row in enumerate(rows):
        if len(rows) > 1:
            row = jnp.where(draws[-1] & np.uint32(1), rows[-1 - stage], row)
        trees = (row * shape.states + state) * shape.nodes
        state = jnp.zeros_like(trees)
        moved = []
        for member, own in enumerate(shape.member_types):
            root = trees + own.first_node + state * own.nodes
            moved.append(invert(rates, table, root, own, draws[stage * types + member]))
            state = state * (own.people + 1) + moved[-1]
    return moved


def leap(
    structure: Structure,
    shape: TableShape,
    homes: Homes,
    stream: Stream,
    rates: LaneRates,
    table: Table,
    step: Array,
) -> Array:
    """The census after a step, which is each lane's index into its point's tables."""
    m = structure.m
    types = shape.member_types
    counts = [homes.counts[member :: len(types)].astype(np.int32) for member in range(len(types))]
    draws = [draw_halves(stream, index, m) for index in range(shape.draw_arrays)]
    state = counts[0]
    for member, own in enumerate(types[1:], 1):
        people = own.people if homes.sizes is None else homes.sizes[member :: len(types)]
        state = state * (people + 1) + counts[member]
    if homes.first_states is not None:
        state += homes.first_states

    def rows_under(source: int, moved: list[Array]) -> Array:
        cases = jnp.zeros_like(state)
        for own, before, after in zip(types, counts, moved, strict=True):
            if own.source == source:
                cases += before + after if shape.order == 2 else before
        first_row = (step * shape.sources + source) * rates["forces"]
        return first_row[None] + find_rows(structure, shape, rates, table, cases, draws[-1])

    moved = counts
    for _ in range(shape.order):
        rows = [rows_under(source, moved) for source in range(shape.sources)]
        moved = move_households(shape, rates, table, state, rows, draws)
    census = moved[0] if len(types) == 1 else jnp.stack(moved, 1).reshape(homes.counts.shape)
    return census.astype(homes.counts.dtype)
