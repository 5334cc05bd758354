"""Tau-leap where households have places: for each, one random word and one table entry.

The table has a row for each number of infected neighbours below 256, then 128 rows to an octave.
A number between two rows takes one of them at random, in proportion. That is linear interpolation,
whose relative error is below 1e-5 of the chance of a second infection from outside in the step.
"""

import functools
from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines.leap_steps import Step
from hhjax.engines.leaps import LeapEngine, by_platform, lengthened, propagators
from hhjax.kernels.state import Rates, State, Table
from hhjax.kernels.streams import halves
from hhjax.kernels.xla import gather, once, sums_before
from hhjax.model import pair_rate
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


def _rows_of(point: Point) -> np.ndarray:
    return _row_values(min(int(point.neighbours) * point.n, point.households.people))


@functools.lru_cache(maxsize=1)  # for a sweep over `treat`, and for a point's other workers
def _entries(point: Point, steps: tuple[Step, ...]) -> np.ndarray:
    rows, n = _rows_of(point), point.n
    chances = (propagators(point, step, rows).reshape(-1, n + 1) for step in steps)
    return np.concatenate([_alias_table(each, n.bit_length()).ravel() for each in chances])


def prefix_sums(fuses: bool, counts: Array) -> Array:
    """The sum of the rows before each row, and perhaps some rows past the end."""
    return jnp.cumsum(counts, 0, np.int32) - counts if fuses else sums_before(counts)


class Homes(NamedTuple):
    counts: Array  # (m, lanes)
    firsts: Any  # with several sizes: for each household, the first of its size's `States`


class PlacedLeap(LeapEngine):
    has_positions = True

    @abstractmethod
    def reach(self, point: Point) -> Table:
        """What `infected_neighbours` needs of the layout."""

    @abstractmethod
    def infected_neighbours(self, fuses: bool, state: State, table: Table) -> Array: ...

    @property
    def _bits(self) -> int:
        return self.n.bit_length()

    @property
    def cpu_lanes(self) -> int:
        return 128 if self.m > 128 else 512

    @property
    def spare_bytes(self) -> int:
        return self.m * (64 + 8 * self.n)

    def step_bytes(self, point: Point) -> int:
        return (4 * len(_rows_of(point)) * self.states.total) << self._bits

    def step_tables(self, point: Point, steps: tuple[Step, ...]) -> tuple[Table, Table]:
        # One length for every L, so that a sweep compiles once.
        length = (len(_row_values(self.people)) * self.states.total) << self._bits
        first_rows = len(_rows_of(point)) * np.arange(len(steps), dtype=np.int32)
        table = {"propagators": lengthened(_entries(point, steps), length)}
        return {"first_row": first_rows}, table | self.reach(point)

    def seconds(self, point: Point) -> float:
        assert point.tau is not None
        return 2.5e-9 * point.m / point.tau

    def rarest_chance(self, point: Point) -> float:
        assert point.tau is not None
        home = ((n - 1) * pair_rate(point.w, n, point.exponent) for n in self.households.sizes)
        rates = point.gamma, *home, point.b / point.neighbours, point.importation
        return point.tau * min(rate for rate in rates if rate > 0)

    def enrol(self, census: Array, rates: Rates, table: Table) -> Homes:
        if self.is_uniform:
            return Homes(census, None)
        firsts = np.zeros(self.kinds, np.min_scalar_type(self.states.total))
        firsts[list(self.households.sizes)] = self.states.firsts
        return Homes(census, gather(jnp.asarray(firsts), table["sizes"].T.astype(np.int32)))

    def take_census(self, population: Homes) -> Array:
        return population.counts

    def infected_by_size(self, population: Homes) -> Array:
        def totals(fuses: bool, counts: Array, firsts: Array) -> Array:
            def of_size(first: Array) -> Array:
                return jnp.where(firsts == first, counts, 0).sum(0, dtype=np.int32)

            wanted = jnp.asarray(self.states.firsts, firsts.dtype)
            return jax.vmap(of_size)(wanted) if fuses else lax.map(of_size, wanted)

        return by_platform(totals, *population)

    def _counts(self, fuses: bool, state: State, step: Rates, table: Table, due: Array) -> Array:
        (counts, firsts), bits = state.population, self._bits
        apart = (lambda value: value) if fuses else once
        draw, dither = halves(apart(state.stream.grid(self.m)))
        row = _row(self.infected_neighbours(fuses, state, table), dither)
        if self.is_driven:
            row += step["first_row"][None]
        before = row * self.states.total + counts + (0 if firsts is None else firsts)
        mask = np.uint32((1 << bits) - 1)
        column = draw & mask
        place = (before << bits) + column.astype(np.int32)
        entry = apart(gather(table["propagators"], apart(place)))
        moved = jnp.where((draw | mask) < (entry & ~mask), column, entry & mask)
        return jnp.where(due[None], moved.astype(counts.dtype), counts)

    def move(self, state: State, step: Rates, table: Table, due: Array) -> tuple[Homes, int]:
        counts = by_platform(self._counts, state, step, table, due)
        return state.population._replace(counts=counts), self.m
