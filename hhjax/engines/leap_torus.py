"""Tau-leap on the torus. A disc is `2 L + 1` chords, each a difference of two prefix sums."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines.leap_placed import PlacedLeap, prefix_sums
from hhjax.kernels.state import State, Table
from hhjax.model.links import Stencil
from hhjax.model.point import Point


class LeapTorus(PlacedLeap):
    @classmethod
    def takes(cls, point: Point) -> bool:
        return isinstance(point.layout.links, Stencil) and not point.households.members

    @property
    def spare_bytes(self) -> int:
        return super().spare_bytes + 40 * self.m  # a margin makes the square up to 4 times as large

    def seconds(self, point: Point) -> float:
        return super().seconds(point) * (1.2 + point.L / 5)

    def reach(self, point: Point) -> Table:
        """`chords` has the first column and the end of each row's, in a square with a margin."""
        links, half = point.layout.links, self.side // 2
        assert isinstance(links, Stencil)
        rows, columns = ((x + half) % self.side - half for x in (links.rows, links.columns))
        L = int(rows.max())
        margin = min(max(1 << (L - 1).bit_length(), 2), half)  # so that a sweep has few shapes
        widths = np.full(2 * margin + 1, -1, np.int32)
        np.maximum.at(widths, rows + margin, columns)
        chords = np.stack([margin - widths, margin + np.abs(widths) + (widths >= 0)], 1)
        return {"L": np.int32(L), "chords": chords.astype(np.int32)}

    def infected_neighbours(self, fuses: bool, state: State, table: Table) -> Array:
        counts, side, chords = state.population.counts, self.side, table["chords"]
        margin, lanes = len(chords) // 2, counts.shape[1]
        grid, wide = counts.reshape(side, side, lanes), side + 2 * margin + 1
        wrapped = jnp.pad(grid, [(margin, margin + 1)] * 2 + [(0, 0)], "wrap").reshape(-1, lanes)
        before = prefix_sums(fuses, wrapped)[: wide * wide].reshape(wide, wide, lanes)

        def chord(row: Array) -> Array:
            first, end = (
                lax.dynamic_slice(
                    before, (row, column, np.int32(0)), grid.shape, allow_negative_indices=False
                )
                for column in chords[row]
            )
            return end - first

        if fuses:
            disc = jax.vmap(chord)(jnp.arange(len(chords), dtype=np.int32)).sum(0, dtype=np.int32)
        else:
            top, end = margin - table["L"], margin + table["L"] + 1
            disc = lax.fori_loop(top + 1, end, lambda row, total: total + chord(row), chord(top))
        return disc.reshape(counts.shape) - counts
