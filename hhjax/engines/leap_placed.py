"""Tau-leap where households have places, by `kernels.leap`: on a ring, a torus or a network."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines import epochs, leap_links, leap_tables
from hhjax.engines.kinds import classified, kind_rows
from hhjax.engines.leap_steps import Step
from hhjax.engines.leaps import LeapEngine
from hhjax.kernels import leap
from hhjax.kernels.buffers import Form
from hhjax.kernels.compiled import is_large
from hhjax.kernels.leap import Homes, TableShape
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.xla import by_platform
from hhjax.model import pair_rate
from hhjax.model.links import Graph, digest_of
from hhjax.model.point import Point

_FEWEST_NODES = 2**13  # so that most small tables share a compiled program
_FEWEST_CHORDS = 16
_GPU_CALL_ATTEMPTS = 2**18  # about 2,000 steps of 500 households


@dataclass(frozen=True)
class PlacedLeap(LeapEngine):
    table_shape: TableShape = field(kw_only=True)
    link_count: int = field(kw_only=True)  # of a graph

    has_positions = True
    form = Form.LEAP

    @classmethod
    def takes(cls, point: Point) -> bool:
        return not point.layout.is_mixing

    @classmethod
    def of(cls, point: Point, **more: Any) -> Self:
        links = point.layout.links
        link_count = len(links.targets) if isinstance(links, Graph) else 0
        return super().of(point, table_shape=leap_tables.table_shape(point), link_count=link_count)

    def batch_key(self, point: Point) -> Hashable:
        is_own = self.links is Graph or point.layout.sizes is not None
        kinds = self._fixed_kinds(point) if point.layout.sizes is not None else 0
        return self, point.layout if is_own else None, digest_of(kinds)

    @property
    def cpu_lanes(self) -> int:
        return 128 if self.m > 128 else 512

    @property
    def spare_bytes(self) -> int:
        arrays = 16 + 2 * self.n + self.table_shape.draw_arrays + 4 * self.types
        return 4 * arrays * self.m + 16 * self.link_count

    @property
    def storage(self) -> dict[str, tuple[int, type]]:
        """The scratch is as `leap_room.h` lays it out."""
        arrays = 3 * self.types + self.table_shape.sources + self.table_shape.draw_arrays + 5
        items = 48 + arrays * 16 * (self.m // 16 + 2) + 16 * max(self.side, 1)
        return super().storage | {"scratch": (items, np.int32)}

    @property
    def block_length(self) -> int:
        """A step takes about as long as this many exact attempts."""
        return self.m // 4 + 8

    @property
    def fewest_gpu_attempts(self) -> int:
        return _GPU_CALL_ATTEMPTS

    @property
    def fixed_plan(self) -> dict[str, int]:
        names = "order", "sources", "is_dithered", "states", "nodes"
        own = {name: int(getattr(self.table_shape, name)) for name in names}
        own |= {"step_cost": self.block_length, "totals_by_size": int(self.totals_by_size)}
        return super().fixed_plan | own

    @property
    def variant(self) -> tuple[Any, ...]:
        shape = self.table_shape
        has_one_node = self.types == 1 and shape.nodes == 1
        return shape.order, shape.is_dithered, has_one_node, is_large(self.fixed_plan)

    def _forces(self, point: Point) -> int:
        return len(leap_tables.row_values(point, self.table_shape))

    def rates(self, point: Point) -> LaneRates:
        own: LaneRates = {"forces": np.int32(self._forces(point))}
        if isinstance(links := point.layout.links, Graph):
            own["link_scale"] = np.float64(leap_tables.link_scale(point))
        else:
            _, firsts, ends = leap_links.chords(links).T
            own["neighbours"] = np.int32(len(firsts))
            own["behind"] = -firsts.min()
            own["ahead"] = ends.max() - np.int32(1)
        return super().rates(point) | own

    def step_bytes(self, point: Point) -> int:
        shape = self.table_shape
        nodes = shape.sources * self._forces(point) * shape.states * shape.nodes
        return leap_tables.NODE_BYTES * nodes

    def step_tables(self, point: Point, steps: tuple[Step, ...]) -> Table:
        own = {"thresholds": epochs.padded(leap_tables.thresholds(point, steps), _FEWEST_NODES)}
        if not isinstance(links := point.layout.links, Graph):
            own["chords"] = epochs.padded(leap_links.chords(links), _FEWEST_CHORDS)
        return own

    def table_bytes(self, point: Point) -> int:
        return max(super().table_bytes(point), leap_tables.NODE_BYTES * _FEWEST_NODES)

    def table(self, point: Point) -> Table:
        shared: Table = {"member_types": np.array(self.table_shape.member_types, np.int32)}
        if isinstance(links := point.layout.links, Graph):
            shared |= leap_links.graph_table(links)
        if not (self.is_uniform or self.is_arranged):
            shared |= self._of_kinds(np, self._fixed_kinds(point)[None])
        return super().table(point) | shared

    def _fixed_kinds(self, point: Point) -> np.ndarray:
        """Each household's kind, where no replica has an arrangement of its own."""
        if point.people is not None:
            return classified(point.people).kind
        if point.layout.sizes is None:
            return np.zeros(self.m, int)
        return np.searchsorted(self.households.sizes, point.layout.sizes)

    def _of_kinds(self, xp: Any, kinds: Any) -> Table:
        """From rows with each household's kind."""
        sizes = xp.asarray(kind_rows(self.households), np.uint8)[kinds]
        found = {"sizes": sizes.reshape(len(kinds), self.units)}
        if len(self.states.firsts) > 1:
            found["first_states"] = xp.asarray(self.states.firsts)[kinds]
        return found

    def arrange_kinds(self, table: Table, kinds: Array, point: Array) -> Table:
        return self._of_kinds(jnp, kinds)

    def seconds(self, point: Point) -> float:
        assert point.tau is not None
        shape = self.table_shape
        chords = 2 * (point.L or 0) * (self.side > 0)
        each = self.m * (0.5 * self.types + 0.05 * chords) + 0.5 * self.link_count + 50
        return 1e-9 * each * shape.order * shape.sources / point.tau

    def rarest_chance(self, point: Point) -> float:
        assert point.tau is not None
        w = np.ravel(point.w)
        home = [(n - 1) * pair_rate(w, n, point.exponent) for n in self.households.sizes]
        away = np.ravel(point.b) / point.neighbours * self._typical_link(point)
        rates = np.hstack([point.gamma, *home, away, point.importation])
        return point.tau * rates[rates > 0].min() / 2  # it has 31 bits

    @staticmethod
    def _typical_link(point: Point) -> float:
        links = point.layout.links
        return point.neighbours * point.m / len(links.weights) if isinstance(links, Graph) else 1

    def enrol(self, census: Array, rates: LaneRates, table: Table) -> Homes:
        if "first_states" not in table:
            return Homes(census, None, None)
        firsts = table["first_states"].T.astype(np.min_scalar_type(self.states.total))
        firsts = jnp.broadcast_to(firsts, (self.m, census.shape[1]))
        if self.types == 1 and not self.doses_by_size:
            return Homes(census, firsts, None)
        return Homes(census, firsts, jnp.broadcast_to(table["sizes"].T, census.shape))

    def take_census(self, population: Homes) -> Array:
        return population.counts

    def _together(self, units: Array) -> Array:
        return units.reshape(self.m, self.types, -1).sum(1, dtype=units.dtype)

    def totals(self, census: Array) -> tuple[Array, Array]:
        return super().totals(self._together(census))

    def infected_by_type(self, population: Homes) -> Array:
        return population.counts.reshape(self.m, self.types, -1).sum(0, dtype=np.int32)

    def infected_by_kind(self, population: Homes) -> Array:
        def totals(fuses: bool, counts: Array, firsts: Array) -> Array:
            def of_kind(first: Array) -> Array:
                return jnp.where(firsts == first, counts, 0).sum(0, dtype=np.int32)

            wanted = jnp.asarray(self.states.firsts, firsts.dtype)
            return jax.vmap(of_kind)(wanted) if fuses else lax.map(of_kind, wanted)

        return by_platform(totals, self._together(population.counts), population.first_states)

    def household_sizes_of_cases(self, population: Homes) -> Array:
        cases = self._together(population.counts).astype(np.int32)
        return (cases * self._together(population.sizes)).sum(0, dtype=np.int64)

    def move(
        self, state: State, rates: LaneRates, table: Table, step: Array, due: Array
    ) -> tuple[Homes, int]:
        homes = state.population
        moved = leap.leap(self, self.table_shape, homes, state.stream, rates, table, step)
        counts = jnp.where(due[None], moved, homes.counts)
        return homes._replace(counts=counts), leap.words_used(self.table_shape, self.m)
