"""The cases in the households that each is linked to. `linked.h` has the same steps.

Arrays have a row for each household, and lanes last.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels.state import LaneRates, Structure, Table
from hhjax.kernels.xla import by_platform, gather, once_on_cpu, rows_of_points, sums_before
from hhjax.model.links import Stencil


def _running_sums(fuses: bool, cases: Array) -> Array:
    """The sum of the rows before each row, and then that of all."""
    padded = jnp.pad(cases, ((0, 1), (0, 0)))
    return jnp.cumsum(padded, 0, np.int32) - padded if fuses else sums_before(padded)[: len(padded)]


def _at(sums: Array, index: Array) -> Array:
    """`index` has a column for each lane, or one for all."""
    if index.shape[1] == 1:
        return gather(sums, index[:, 0])
    return jnp.take_along_axis(sums, index, 0, mode="promise_in_bounds")


def on_lattice(structure: Structure, rates: LaneRates, table: Table, cases: Array) -> Array:
    """A neighbourhood is some *chords*: runs of households on a line. A ring has one of each.

    A chord's cases are a difference of two running sums, at one cost for any length.
    """
    lines = structure.side if structure.links is Stencil else 1
    columns = structure.m // lines
    line, column = jnp.divmod(jnp.arange(structure.m, dtype=np.int32)[:, None], np.int32(columns))
    chords = rows_of_points(table["points"]["chords"], rates["point"])
    sums = by_platform(_running_sums, cases)

    def in_chord(index: Any) -> Array:
        offset, first, end = chords[:, index].T[:, None]
        start = (line + offset) % lines * columns if lines > 1 else jnp.zeros((1, 1), np.int32)
        turns = (column + end) // columns - (column + first) // columns
        edges = start + (column + first) % columns, start + (column + end) % columns
        turns, (first, end) = once_on_cpu((turns, edges))
        total = _at(sums, start + columns) - _at(sums, start)
        return _at(sums, end) - _at(sums, first) + turns * total

    def add(index: Array, linked: Array) -> Array:
        return linked + jnp.where(index < rates["neighbours"][None], in_chord(index), 0)

    linked = in_chord(0) - cases
    if structure.links is not Stencil:
        return linked
    return lax.fori_loop(np.int32(1), rates["neighbours"].max(), add, linked)


def on_graph(table: Table, cases: Array) -> Array:
    """Weights are whole multiples of a unit for each household, so any order gives the same sum."""
    household, weight = table["links"].T
    weighted = weight.astype(np.int64)[:, None] * gather(cases, household)
    linked = jax.ops.segment_sum(weighted, table["link_homes"], len(cases), indices_are_sorted=True)
    unit = lax.bitcast_convert_type(table["neighbourhoods"][:-1, 1], np.float32)
    return linked.astype(np.float32) * unit[:, None]
