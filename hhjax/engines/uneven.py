"""Exact events for any population, by `kernels.tokens`. A tick is one token's mean wait."""

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines.exact import ExactEngine
from hhjax.engines.point_tables import as_one_point
from hhjax.engines.surroundings import (
    exposure_bounds,
    fixed_sizes,
    geometry,
    link_table,
    surroundings,
)
from hhjax.errors import SettingError
from hhjax.kernels import tokens
from hhjax.kernels.buffers import Form
from hhjax.kernels.state import LaneRates, State, Structure, Table
from hhjax.kernels.streams import threshold
from hhjax.kernels.xla import rows_of_points
from hhjax.model import pair_rate
from hhjax.model.links import Graph, Window
from hhjax.model.point import Point
from hhjax.model.programme import Factors

_MOST_HELD = 2**20  # by one unit; its cell has room for twice as many
_TOKENS_A_PERSON = 8  # at most, in a typical arrangement


class _Kinds(NamedTuple):
    """For each kind of unit, its people and the rates of one case in it."""

    size: np.ndarray
    recovery: np.ndarray
    pair: np.ndarray
    cross: np.ndarray  # [target type][kind]
    away: np.ndarray  # the same, for each person that it is exposed to


class _Budget(NamedTuple):
    pace: float  # a token's rate
    room: int  # for the tokens of any state
    highest: np.ndarray  # for each kind, a bound on the total rate of one unit


def _kinds(point: Point) -> _Kinds:
    households = point.households
    people_linked = point.layout.mean_link * households.mean_size
    if len(households.members) > 1:
        size, w, b = map(np.array, (households.members, point.w, point.b))
        cross = size[:, None] * (w - np.diag(np.diag(w)))
        away = size[:, None] * b / size / people_linked
        return _Kinds(size, np.array(point.gamma), np.diag(w) * (size > 1), cross, away)
    size = np.arange(households.largest + 1)
    gamma, w, b = (
        np.full(size.shape, np.ravel(x)[0], float) for x in (point.gamma, point.w, point.b)
    )
    pair = pair_rate(w, np.maximum(size, 1), point.exponent) * (size > 1)
    return _Kinds(size, gamma, pair, np.zeros((1, size.size)), b[None] / people_linked)


def _kind_of(structure: Structure, sizes: Any) -> Any:
    """The kind of each unit of these households, on a new last axis."""
    if structure.types == 1:
        return sizes[..., None]
    return np.broadcast_to(
        np.arange(structure.types, dtype=np.int32), (*sizes.shape, structure.types)
    )


@functools.lru_cache(maxsize=4096)
def _budget(structure: Structure, point: Point) -> _Budget:
    """Too low a rate makes many tokens to take and drop, and too high a one many void attempts."""
    found = exposure_bounds(structure, point.layout)
    kinds = _kinds(point)
    households = point.households
    kind = _kind_of(structure, found.sizes)
    away = kinds.away.sum(0)
    steady = kinds.recovery + kinds.cross.sum(0)
    outside = away[kind] * found.exposed[:, None]
    lone = ((steady + kinds.pair * (kinds.size - 1))[kind] + outside).ravel()
    recovery = kinds.recovery[kind].ravel()

    # The highest total of the rates: each unit at its worst count, but for contacts outside.
    k = np.arange(households.largest + 1)[:, None]
    worst = (k * (steady + kinds.pair * (kinds.size - k)) * (k <= kinds.size)).max(0)
    numbers = np.array(households.numbers)[:, None]
    at_home = math.fsum((numbers * worst[_kind_of(structure, np.array(households.sizes))]).ravel())
    typical = at_home + structure.m * math.fsum((kinds.size[kind] * outside).ravel()) / len(kind)

    def cost(pace: float) -> float:
        held = np.ceil(lone / pace)
        return math.fsum(pace * held + recovery * (held - 1))

    highest = worst + kinds.size * away * found.widest
    sparing = max(typical / (_TOKENS_A_PERSON * structure.people), highest.max() / _MOST_HELD)
    least = max(sparing, point.importation)
    deciles = np.sort(lone)[np.arange(1, 11) * (lone.size - 1) // 10]
    pace = min(np.unique(np.maximum(deciles * (1 + 1e-6), least)).tolist(), key=cost)
    # The slack covers the rounding of the rates, of which a unit adds up to n^2.
    most = (at_home + away.max() * found.most_exposed) / pace + 1.01 * structure.units
    return _Budget(
        pace, 1 << math.ceil(1.001 * most + 2 * tokens.WRITTEN + 2).bit_length(), highest
    )


@dataclass(frozen=True)
class ExactTokens(ExactEngine):
    room: int = 0
    has_even_links: bool = False  # a graph's, which then need no alias table and take less cache

    has_positions = True
    form = Form.TOKENS

    @classmethod
    def takes(cls, point: Point) -> bool:
        return True

    @classmethod
    def of(cls, point: Point, **more: Any) -> Self:
        bare = super().of(point)
        if bare.people > cls.most_people:
            return bare  # which `check` refuses, before any work on so many
        links = point.layout.links
        sizes = point.layout.sizes
        is_even = isinstance(links, Graph) and links.is_even and (sizes is None or bare.is_uniform)
        return super().of(point, room=_budget(bare._structure, point).room, has_even_links=is_even)

    @property
    def variant(self) -> tuple[Any, ...]:
        return (self.has_even_links,)

    @property
    def _structure(self) -> Structure:
        return Structure(*(getattr(self, field.name) for field in fields(Structure)))

    def check(self, point: Point) -> None:
        super().check(point)
        if self.room > limits.TOKENS:
            raise SettingError(
                "model.sizes" if self.is_arranged else f"{point.layout.key}.m",
                f"so large and uneven a population could need over {4e-9 * limits.TOKENS:.0f} GB "
                "for one replica. Use fewer households, or leave out the largest.",
            )

    def pace(self, point: Point) -> float:
        return _budget(self._structure, point).pace

    @property
    def places(self) -> int:
        return self.people

    def odds(self, point: Point, factors: Factors) -> tuple[Any, list[Any]]:
        parts = [self.pace(point) * np.asarray(x) for x in (factors.gamma, factors.w, factors.b)]
        return np.max(parts, 0), parts

    def rarest_chance(self, point: Point) -> float:
        kinds = _kinds(point)
        away = kinds.away * point.layout.mean_link * point.households.mean_size
        budget = _budget(self._structure, point)
        rates = np.vstack([kinds.recovery, kinds.pair, kinds.cross, away])
        imports = point.importation * self.people / (2 * budget.pace)
        chances = np.append(rates / (4 * (budget.highest + 2 * budget.pace)), imports)
        return chances[chances > 0].min()

    def seconds(self, point: Point) -> float:
        return 12e-9 * (1 + math.log10(1 + self.people / 1e4)) * self.attempts(point)

    def batch_key(self, point: Point) -> Hashable:
        """Sites hold all of a window or a stencil, unless each replica makes its own."""
        is_in_sites = not (self.is_arranged or self.links is Graph) and point.layout.sizes is None
        return type(self), self._structure, None if is_in_sites else point.layout

    def table_bytes(self, point: Point) -> int:
        sites = 32 * self.units * (not self.is_arranged)
        return super().table_bytes(point) + sites + 32 * self.kinds

    @property
    def _has_owners(self) -> bool:
        return self.links is Window or self.is_open

    def table(self, point: Point) -> Table:
        kinds = _kinds(point)
        layout = point.layout
        each = np.stack([kinds.recovery, kinds.pair, kinds.cross.sum(0), kinds.away.sum(0)])
        sizes = fixed_sizes(self, layout)
        own = as_one_point({"kinds": each / self.pace(point), "choices": self._choices(kinds)})
        shared = geometry(layout, sizes)
        if sizes is not None:
            shared = self.arrange(shared | {"points": own}, sizes[None], 0)
            own["sites"] = shared.pop("sites")
        if isinstance(layout.links, Graph):
            if self.has_even_links:
                shared["targets"] = layout.links.targets
            else:
                shared["links"] = link_table(layout.links, layout)
        return shared | {"points": super().table(point)["points"] | own}

    def _choices(self, kinds: _Kinds) -> np.ndarray:
        """[channel][source][target type]: cumulative thresholds."""
        if self.types == 1:
            return np.zeros((3, 1, 1), np.int32)
        anyone = np.broadcast_to(kinds.size[:, None], kinds.cross.shape)
        sums = np.stack([kinds.cross.T, kinds.away.T, anyone.T]).cumsum(-1)
        return threshold(sums / np.maximum(sums[..., -1:], 1e-300))

    def arrange(self, table: Table, sizes: Any, point: Any) -> Table:
        xp = np if isinstance(sizes, np.ndarray) else jnp
        sizes = sizes.astype(np.int32)
        around = surroundings(self, table, sizes)
        kind = _kind_of(self, sizes)
        size = kind if self.types == 1 else np.array(self.households.members, np.int32)[kind]
        by_kind = rows_of_points(table["points"]["kinds"], point)
        lane = np.arange(len(by_kind))[:, None, None]
        recovery, pair, cross, away = (by_kind[lane, process, kind] for process in range(4))
        exposed, start, span, first, bound = (
            xp.broadcast_to(x, sizes.shape)[..., None] for x in around
        )
        away = away * exposed
        most_held = size * (recovery + cross + away + pair * xp.maximum(size / 4, 1))
        scale = 31 - xp.frexp(1.001 * most_held + 2)[1]
        recovery, pair, cross, away = (
            xp.rint(rate * (1 << scale)).astype(np.int32) for rate in (recovery, pair, cross, away)
        )
        member = kind if self.types > 1 else 0
        fixed = size, bound, scale, member, away, start, span, first
        columns = tokens.Site(recovery + cross + away, pair, recovery, *fixed).columns()
        sites = xp.stack([column.astype(np.int32) for column in xp.broadcast_arrays(*columns)], -1)
        found = {
            "sizes": size.reshape(len(sizes), -1).astype(np.uint16),
            "sites": sites.reshape(len(sizes), self.units, -1),
        }
        if self._has_owners and xp is np:
            found["owners"] = np.repeat(np.arange(self.m, dtype=np.int32), sizes[0])[None]
        elif self._has_owners:
            found["owners"] = tokens.runs(sizes, self.people)
        return found

    @property
    def census_shape(self) -> tuple[int, type]:
        return self.units, np.uint16

    @property
    def spare_bytes(self) -> int:
        return super().spare_bytes + 4 * self.room

    @property
    def storage(self) -> dict[str, tuple[int, type]]:
        return super().storage | {"list": (self.room, np.int32), "held": (self.units, np.int32)}

    def actors(self, state: State) -> Array:
        return state.population.tokens

    def enrol(self, census: Array, rates: LaneRates, table: Table) -> tokens.Tokens:
        return tokens.enrol(self, rates, table, census, self.room)

    def take_census(self, population: tokens.Tokens) -> Array:
        return tokens.take_census(population)

    def advance(self, state: State, rates: LaneRates, table: Table, until: Array) -> State:
        return tokens.advance(self, state, rates, table, until)
