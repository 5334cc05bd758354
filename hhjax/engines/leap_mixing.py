"""Tau-leap under random mixing: households move multinomially, at one cost for any `m`.

The propagator is interpolated, by cubics in `log(1 + n tau force)`, to about 1e-10. A billion
households would show any coarser error, and their binomials need 64 bits.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines.leaps import LeapEngine, propagators
from hhjax.engines.sampling import multinomial
from hhjax.kernels.state import Rates, State, Table
from hhjax.kernels.xla import gather
from hhjax.model.point import Point

_ROWS = 512


def _row_spacing(point: Point) -> float:
    assert point.tau is not None
    return math.log1p(max(point.n * point.tau * point.b, 1e-3)) / (_ROWS - 1)


class LeapMixing(LeapEngine):
    has_positions = False
    most_people = limits.HOUSEHOLDS * limits.HOUSEHOLD_SIZE

    @property
    def cpu_lanes(self) -> int:
        return 128

    def rates(self, point: Point) -> Rates:
        assert point.tau is not None
        return {
            "pace": np.float64(1 / point.tau),
            "exposure": np.float64(point.tau * point.b / point.neighbours),
            "spacing": np.float64(_row_spacing(point)),
        }

    def table(self, point: Point) -> Table:
        assert point.tau is not None
        forces = np.expm1(_row_spacing(point) * np.arange(_ROWS)) / (point.n * point.tau)
        return {"propagators": propagators(point, forces).reshape(-1, self.n + 1)}

    def seconds(self, point: Point) -> float:
        assert point.tau is not None
        return 200e-9 * point.n * (point.n + 1) / point.tau

    def rarest_chance(self, point: Point) -> float:
        return 1.0  # its chances have 52 bits

    def _chances(self, infected: Array, rates: Rates, table: Array) -> Array:
        """Axes: the count after the step, the count before it, lanes."""
        k = jnp.arange(self.n + 1, dtype=np.int32)[:, None]
        outside = jnp.maximum(infected[None] - k, 0)
        place = jnp.log1p(outside * rates["exposure"][None]) / rates["spacing"][None]
        first = jnp.clip(place.astype(np.int32) - 1, 0, _ROWS - 4)
        chances = jnp.zeros(())
        for node in range(4):
            weight = math.prod((place - first - j) / (node - j) for j in range(4) if j != node)
            rows = gather(table, (first + node) * (self.n + 1) + k)
            chances += jnp.expand_dims(weight, -1) * rows
        return jnp.moveaxis(jnp.maximum(chances, 0), -1, 0)

    def advance(self, state: State, rates: Rates, table: Table, until: Array) -> State:
        n, census, due = self.n, state.population, self.is_due(state, until)
        chances = self._chances(state.infected, rates, table["propagators"])
        moved = multinomial(state.stream.grid(n, n + 1), census, chances).sum(1, dtype=np.int32)
        return self.stepped(state, due, jnp.where(due[None], moved, census), n * (n + 1))
