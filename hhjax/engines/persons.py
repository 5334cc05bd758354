"""Exact events for people who differ, or whom a plan must tell apart, by `kernels.persons`."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from hhjax import limits
from hhjax.devices import own_settings
from hhjax.engines import person_starts
from hhjax.engines.alias import alias_table
from hhjax.engines.contract import Engine
from hhjax.engines.exact import ExactCaseList, ExactCumulativeCounts, ExactEngine
from hhjax.engines.person_sites import SLOTS_EACH, TOKENS_EACH, sites_of
from hhjax.engines.point_tables import as_one_point
from hhjax.engines.surroundings import in_order
from hhjax.engines.uneven import ExactTokens
from hhjax.errors import SettingError
from hhjax.kernels import persons, rounds, steps, tokens
from hhjax.kernels.buffers import Form
from hhjax.kernels.rounds import Treated
from hhjax.kernels.state import LaneRates, State, Structure, Table
from hhjax.kernels.streams import Stream, exponential, halves, threshold, uniform
from hhjax.kernels.xla import rows_of_points
from hhjax.model import pair_rate
from hhjax.model.households import Households
from hhjax.model.layouts import Layout
from hhjax.model.links import Graph, Stencil, Window
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.model.programme import Factors

_MOST_SLOTS = 2**28  # of one replica, which 32-bit indices reach
_FOR_SITES = {"persons", "homes", "weights", "contact", "spread", "window", "offsets", "neighbours"}


class _Rates(NamedTuple):
    recovery: np.ndarray  # for each person
    at_home: np.ndarray  # for each person, with the contacts that would fall on that person
    contact: float  # along a link of weight 1, for each unit of exposure times susceptibility
    weights: np.ndarray  # for each household, that product summed over its people


class _Typical(NamedTuple):
    total: float  # a case's mean rate of attempts
    rarest_chance: float


@functools.lru_cache(maxsize=4)
def _alike(households: Households, layout: Layout) -> People:
    people = People.alike(in_order(households) if layout.sizes is None else layout.sizes)
    if not (members := households.members):
        return people
    types = np.tile(np.arange(len(members), dtype=np.int32).repeat(members), households.m)
    return replace(people, type=types, type_names=np.arange(len(members)).astype(str))


def _people(point: Point) -> People:
    return _alike(point.households, point.layout) if point.people is None else point.people


def _pair_rates(point: Point) -> np.ndarray:
    """For member types: [at home or away][source][target], for one pair of people."""
    return np.stack([np.array(point.w), np.array(point.b) / point.households.members]).mT


def _rates(point: Point) -> _Rates:
    people = _people(point)
    susceptible = np.add.reduceat(people.susceptibility, people.firsts)
    weights = susceptible * people.exposure
    if point.households.members:
        home, away = _pair_rates(point)
        at_home = home.max(1)[people.type] * point.n * (point.n > 1)
        contact = away.max() / point.layout.mean_link
        return _Rates(np.array(point.gamma)[people.type], at_home, contact, weights)
    at_home = pair_rate(point.w, people.sizes, point.exponent) * susceptible * (people.sizes > 1)
    contact = point.b / (point.layout.mean_link * point.households.mean_size)
    return _Rates(point.gamma * people.recovery, at_home[people.homes], contact, weights)


@functools.lru_cache(maxsize=2**15)
def _typical(point: Point) -> _Typical:
    rates = _rates(point)
    away = rates.contact * point.layout.mean_link * rates.weights.mean()
    totals = rates.recovery + rates.at_home + away
    # A rate that comes after another in a float32 sum has 24 bits, and recovery has 31.
    parts = [rates.recovery / 2, rates.at_home / 128, np.full_like(totals, away / 128)]
    chances = np.concatenate(parts) / np.tile(np.maximum(totals, totals.mean() or 1), 3)
    return _Typical(float(totals.mean()), float(chances[chances > 0].min(initial=1)))


def _persons(point: Point, rates: _Rates, pace: float) -> np.ndarray:
    people = _people(point)
    sizes = people.sizes[people.homes]
    index = np.arange(len(sizes), dtype=np.int32)
    by_size = np.searchsorted(point.households.sizes, sizes)
    columns = persons.Person(
        recovery=rates.recovery / pace,
        at_home=(rates.recovery + rates.at_home) / pace,
        household=people.homes,
        rank=index - people.firsts[people.homes],
        size=sizes,
        group=people.type if len(people.type_names) else by_size,
    ).columns()
    # No contact reaches a household in which nobody is susceptible, so any weights will do there.
    highest = np.maximum.reduceat(people.susceptibility, people.firsts)[people.homes]
    weights = np.divide(people.susceptibility, highest, np.ones(len(index)), where=highest > 0)
    aliases = alias_table(np.append(people.firsts, len(index)), index, weights)
    aliases[weights == 0, 0] = -1  # or rounding could leave them a chance of 1e-9
    return np.column_stack([*columns, aliases]).astype(np.int32)


def _is_needed_by_plan(point: Point) -> bool:
    changes = point.programme
    if any(change.never or change.who or change.detection.together for change in changes):
        return True
    is_thinned = ExactCumulativeCounts.takes(point) or ExactCaseList.takes(point)
    return not is_thinned and any(change.detection.alone for change in changes)


def needs_people(point: Point) -> bool:
    """Whether exact events must follow each person. Plans are paired only if all or none do."""
    return point.people is not None or point.spread > 0 or _is_needed_by_plan(point)


@dataclass(frozen=True)
class ExactPersons(ExactEngine):
    """Its census has the count at each place, and then 1 or 0 for each person of the table."""

    members: tuple[int, ...] = ()  # its `households` have none, so that a unit is a household
    groups: int = 0
    is_shuffled: bool = False
    has_spread: bool = False
    link_count: int = 0  # of a graph

    has_positions = True
    form = Form.FOLLOWED

    @classmethod
    def takes(cls, point: Point) -> bool:
        return point.tracks_people or needs_people(point)

    @classmethod
    def of(cls, point: Point, **more: Any) -> Self:
        layout = point.layout
        are_unlike = point.people is not None or len(point.households.sizes) > 1
        is_shuffled = are_unlike and layout.sizes is None and not layout.is_mixing
        return replace(
            super().of(point),
            households=replace(point.households, members=()),
            is_arranged=is_shuffled or point.spread > 0,
            members=point.households.members,
            groups=len(point.groups),
            is_shuffled=is_shuffled,
            has_spread=point.spread > 0,
            link_count=len(layout.links.targets) if isinstance(layout.links, Graph) else 0,
        )

    @property
    def by_counts(self) -> Engine:
        """The same households, in the table's order, with their people counted and not followed."""
        counting = ExactTokens(*(getattr(self, field.name) for field in fields(Structure)))
        return replace(counting, households=replace(self.households, members=self.members))

    @property
    def is_uniform(self) -> bool:
        return False

    @property
    def kinds(self) -> int:
        return max(self.groups, 1)

    @property
    def has_groups(self) -> bool:
        return self.groups > 0

    def group_totals(self, kind_totals: np.ndarray) -> np.ndarray:
        return kind_totals

    @property
    def variant(self) -> tuple[Any, ...]:
        return self.is_arranged, bool(self.members)

    @property
    def fixed_plan(self) -> dict[str, int]:
        return super().fixed_plan | {"member_types": len(self.members)}

    @property
    def fewest_gpu_attempts(self) -> int:
        return 2**15  # since a start takes more launches here

    @property
    def slot_room(self) -> int:
        own = SLOTS_EACH * self.link_count + self.m * (self.links is Stencil)
        return own + SLOTS_EACH * self.m + 2

    def check(self, point: Point) -> None:
        if max(self.slot_room, 2 * self.people) > _MOST_SLOTS or self.people > self.most_people:
            raise SettingError(
                f"{point.layout.key}.m" if not self.link_count else "network.edges",
                f"to follow each person, as `people`, `spread` and some plans need, exact events "
                f"take up to {limits.RING_PEOPLE:,} people and {_MOST_SLOTS // 4:,} households "
                "and links. Use a smaller population.",
            )

    def pace(self, point: Point) -> float:
        return max(0.55 * _typical(point).total, 1e-6 * float(np.min(point.gamma)))

    def odds(self, point: Point, factors: Factors) -> tuple[Any, list[Any]]:
        parts = [self.pace(point) * np.asarray(x) for x in (factors.gamma, factors.w, factors.b)]
        return np.max(parts, 0), parts

    @property
    def places(self) -> int:
        return self.people

    def rarest_chance(self, point: Point) -> float:
        imports = point.importation * self.people / (4 * self.pace(point))
        return min(_typical(point).rarest_chance, imports or 1)

    def seconds(self, point: Point) -> float:
        return 35e-9 * (1 + math.log10(1 + self.people / 5e3)) * self.attempts(point)

    def batch_key(self, point: Point) -> Hashable:
        return self, point.layout if self.links is Graph or point.layout.sizes is not None else None

    def table_bytes(self, point: Point) -> int:
        sites = 16 * (self.m + self.slot_room) * (not self.is_arranged)
        return super().table_bytes(point) + 32 * self.people + 16 * self.m + sites

    def table(self, point: Point) -> Table:
        people = _people(point)
        rates = _rates(point)
        pace = self.pace(point)
        links = point.layout.links
        own: Table = {
            "persons": _persons(point, rates, pace),
            "homes": np.column_stack([people.firsts, people.sizes]).astype(np.int32),
            "weights": rates.weights,
            "contact": np.float64(rates.contact / pace),
            "spread": np.float64(point.spread),
        }
        shared: Table = {}
        if self.members:
            home, away = _pair_rates(point)
            shares = home / home.max(1, keepdims=True).clip(1e-300), away / (away.max() or 1)
            own["choices"] = threshold(np.stack(shares))
        if isinstance(links, Window):
            own["window"] = np.array([links.behind, links.ahead], np.int32)
        elif isinstance(links, Stencil):
            own["neighbours"] = np.int32(len(links.rows))
        else:
            shared = {
                "starts": links.starts,
                "linked": links.targets,
                "link_weights": links.weights,
            }
        points = super().table(point)["points"] | as_one_point(own)
        if self.is_arranged:
            return shared | {"points": points}
        with own_settings():
            fixed = jax.device_get(_in_table_order(self, shared | {"points": points}))
        return {name: fixed.pop(name) for name in ("sizes", "places")} | {"points": points | fixed}

    def steady_table(self, point: Point, chances: tuple[float, ...]) -> Table:
        if point.people is None and not point.spread:
            return super().steady_table(point, chances)
        people = _people(point)
        w = pair_rate(point.w, people.sizes, point.exponent) * np.ones(self.m)
        return person_starts.steady_table(people, w, point.gamma, *chances)

    def arrangement(self, table: Table, stream: Stream, point: Any) -> tuple[Table, Stream]:
        """Each lane's own part of the table: its households' places and their exposures."""
        lanes = stream.position.size
        order = jnp.broadcast_to(jnp.arange(self.m, dtype=np.uint64), (lanes, self.m))
        if self.is_shuffled:
            # Each household rides in the low bits of its key, as one array sorts faster than two.
            bits = np.uint64((1 << self.m.bit_length()) - 1)
            order = jnp.sort((stream.grid(self.m).T & ~bits) | order, stable=False) & bits
        wanted = {name: table["points"][name] for name in _FOR_SITES & table["points"].keys()}
        own = jax.tree.map(lambda rows: rows_of_points(rows, point), wanted)
        factors = jnp.ones((lanes, self.m))
        if self.has_spread:
            spread = own["spread"][:, None]
            normals = ndtri(uniform(stream.skip(self.m).grid(self.m))).T
            factors = jnp.exp(spread * normals - spread**2 / 2)
        own = jax.tree.map(lambda rows: jnp.broadcast_to(rows, (lanes, *rows.shape[1:])), own)
        one = functools.partial(sites_of, self, table)
        found = jax.vmap(one)(own, order.astype(np.int32), factors)
        return found | ({"factors": factors} if self.has_spread else {}), stream.skip(2 * self.m)

    @property
    def census_shape(self) -> tuple[int, type]:
        return self.m + self.people, np.uint16

    @property
    def _room(self) -> int:
        return TOKENS_EACH * self.people + 2 * tokens.WRITTEN + 2

    @property
    def spare_bytes(self) -> int:
        return 128 * self.people + 8 * self._room + 32 * self.slot_room * self.is_arranged

    @property
    def own_bytes(self) -> int:
        return 16 * (2 * self.m + self.slot_room) * self.is_arranged

    @property
    def storage(self) -> dict[str, tuple[int, type]]:
        return super().storage | {"list": (self._room, np.int32), "held": (self.people, np.int32)}

    def by_household(self, censuses: Any) -> Any:
        return censuses[..., : self.m]

    def totals(self, census: Array) -> tuple[Array, Array]:
        """The squares are found only for a sample."""
        infected = census[: self.m].sum(0, dtype=self.total_type)
        return infected, jnp.zeros(infected.shape, np.int64)

    def kind_totals(self, census: Array, point: Array, table: Table) -> Array:
        groups = persons.everyone(table, point).group.T
        return rounds.sums_by(groups, census[self.m :], self.kinds).T.astype(np.float64)

    def own_rates(self, rates: LaneRates, table: Table) -> LaneRates:
        return persons.own_rates(self, rates, table)

    def first_wait(self, state: State, rates: LaneRates) -> Array:
        alone = exponential(halves(state.stream.words(0))[0]) * rates["slowness"]
        return steps.wait(alone, state.population.tokens + rates["import_sources"])

    def enrol(self, census: Array, rates: LaneRates, table: Table) -> persons.Persons:
        return persons.enrol(self, rates, table, census, self._room)

    def take_census(self, population: persons.Persons) -> Array:
        return persons.take_census(self.m, population)

    def census_reader(self, population: persons.Persons) -> Callable[[Array], Array]:
        return functools.partial(persons.take_census, self.m, population)

    def treat(self, census: Array, rates: LaneRates, table: Table, stream: Stream) -> Treated:
        return persons.treat(self, rates, table, stream, census)

    def advance(self, state: State, rates: LaneRates, table: Table, until: Array) -> State:
        return persons.advance(self, state, rates, table, until)


@functools.partial(jax.jit, static_argnums=0)
def _in_table_order(engine: ExactPersons, table: Table) -> Table:
    own = {name: table["points"][name][0] for name in _FOR_SITES & table["points"].keys()}
    order = jnp.arange(engine.m, dtype=np.int32)
    return jax.tree.map(lambda x: x[None], sites_of(engine, table, own, order, jnp.ones(engine.m)))
