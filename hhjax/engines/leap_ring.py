"""Tau-leap on the ring: for each household, one random word and one table entry, all in parallel.

The table has a row for each number of infected neighbours below 256, then 128 rows to an octave.
A number between two rows takes one of them at random, in proportion. That is linear interpolation,
whose relative error is below 1e-5 of the chance of a second infection from outside in the step.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines.leaps import LeapEngine, propagators
from hhjax.kernels.state import Rates, State, Table
from hhjax.kernels.streams import halves
from hhjax.kernels.xla import gather, sums_before
from hhjax.model.point import Point

# The top 16 bits of a float32 count 128 to an octave. This shift makes 256 fall on row 256.
_WHOLE_ROWS = 256
_ROW_SHIFT = int(np.float32(_WHOLE_ROWS).view(np.int32) >> 16) - _WHOLE_ROWS


def _row_values(most: int) -> np.ndarray:
    """The number of infected neighbours that each row stands for, up to one past `most`."""
    rows = np.arange(_WHOLE_ROWS, _WHOLE_ROWS + 128 * 24, dtype=np.int32)
    values = np.r_[np.arange(_WHOLE_ROWS), ((rows + _ROW_SHIFT) << 16).view(np.float32)]
    return values[: np.searchsorted(values, most) + 2]


def _row(neighbours: Array, dither: Array) -> Array:
    bits = lax.bitcast_convert_type(neighbours.astype(np.float32), np.int32)
    rounded = (bits + (dither >> np.uint32(16)).astype(np.int32)) >> 16
    return jnp.where(neighbours < _WHOLE_ROWS, neighbours, rounded - _ROW_SHIFT)


def _alias_table(chances: np.ndarray, bits: int) -> np.ndarray:
    """Walker's tables, in whole 2^-32ths. An entry is a column's own share above its alias."""
    columns, full = 1 << bits, 1 << (32 - bits)
    rows = np.arange(len(chances))
    left = np.zeros((len(chances), columns), np.int64)
    left[:, : chances.shape[1]] = np.rint(chances * 2.0**32)
    left[rows, left.argmax(1)] += 2**32 - left.sum(1)
    table = np.empty(left.shape, np.uint32)
    is_open = np.ones(left.shape, bool)
    for _ in range(columns):
        poor, rich = np.where(is_open, left, 2**33).argmin(1), left.argmax(1)
        share = left[rows, poor]
        table[rows, poor] = np.where(share == full, poor, (share << bits) | rich)
        left[rows, rich] -= full - share
        left[rows, poor], is_open[rows, poor] = 0, False
    return table


class LeapRing(LeapEngine):
    has_positions = True

    @property
    def _bits(self) -> int:
        return self.n.bit_length()

    @property
    def cpu_lanes(self) -> int:
        return 128 if self.m > 128 else 512

    @property
    def spare_bytes(self) -> int:
        return self.m * (64 + 8 * self.n)

    def rates(self, point: Point) -> Rates:
        assert point.tau is not None
        return {"pace": np.float64(1 / point.tau), "L": np.int32(point.L)}

    def table(self, point: Point) -> Table:
        n, contacts = self.n, int(point.neighbours) * self.n
        chances = propagators(point, point.b * _row_values(contacts) / contacts)
        used = _alias_table(chances.reshape(-1, n + 1), self._bits).ravel()
        # One length for every L, so that a sweep compiles once.
        length = (len(_row_values(n * self.m)) * (n + 1)) << self._bits
        return {"propagators": np.pad(used, (0, length - used.size))}

    def seconds(self, point: Point) -> float:
        assert point.tau is not None
        return 2.5e-9 * point.m / point.tau

    def rarest_chance(self, point: Point) -> float:
        assert point.tau is not None
        rates = point.gamma, (point.n - 1) * point.w, point.b / point.neighbours
        return point.tau * min(rate for rate in rates if rate > 0)

    def _infected_neighbours(self, state: State, L: Array) -> Array:
        before, home = sums_before(state.population), jnp.arange(self.m, dtype=np.int32)
        first, end = home - L, home + L + 1
        wraps = ((first < 0) | (end >= self.m)).astype(np.int32)
        first, end, wraps = lax.optimization_barrier((first % self.m, end % self.m, wraps))
        window = gather(before, end) - gather(before, first) + wraps[:, None] * state.infected[None]
        return window - state.population

    def advance(self, state: State, rates: Rates, table: Table, until: Array) -> State:
        counts, bits = state.population, self._bits
        draw, dither = halves(lax.optimization_barrier(state.stream.grid(self.m)))
        row = _row(self._infected_neighbours(state, rates["L"][0]), dither)
        mask = np.uint32((1 << bits) - 1)
        column = draw & mask
        place = ((row * (self.n + 1) + counts) << bits) + column.astype(np.int32)
        entry = lax.optimization_barrier(
            gather(table["propagators"], lax.optimization_barrier(place))
        )
        moved = jnp.where((draw | mask) < (entry & ~mask), column, entry & mask)
        due = self.is_due(state, until)
        counts = jnp.where(due[None], moved.astype(counts.dtype), counts)
        return self.stepped(state, due, counts, self.m)
