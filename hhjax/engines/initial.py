"""A replica at time 0: where its households of each size stand, and its census."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines import person_starts
from hhjax.engines.contract import Engine
from hhjax.engines.persons import ExactPersons
from hhjax.engines.sampling import binomial_chances, count_below, multinomial
from hhjax.engines.states import CensusStates
from hhjax.kernels import persons
from hhjax.kernels.state import Table
from hhjax.kernels.streams import Stream, branch, uniform
from hhjax.kernels.xla import rows_of_points

_FEW = 16  # cases, up to which they are placed one by one


class Initial(NamedTuple):
    """Each person is infected with chance `fraction`, or `count` people are, chosen at random.

    With `steady`, each household is drawn from chances that its task carries. With `households`,
    everyone in those is infected.
    """

    fraction: float | None = 1.0
    count: int | None = None  # type: ignore[assignment]
    steady: bool = False
    households: tuple[int, ...] = ()  # places in the layout's order

    @property
    def kind(self) -> str:
        if self.households:
            return "households"
        if self.steady:
            return "steady"
        if self.count is not None:
            return "few" if self.count <= _FEW else "count"
        return "everyone" if self.fraction == 1 else "fraction"

    @property
    def amount(self) -> np.float64:
        if self.steady or self.households:
            return np.float64(1)
        return np.float64(self.fraction if self.count is None else self.count)


def arrangement(
    engine: Engine, table: Table, stream: Stream, point: Any = None
) -> tuple[Table, Stream]:
    """Each lane's own part of the table, if it places its sizes at random.

    `point` is each lane's row of the table's `points`, and is needed only if there are several.
    """
    if not engine.is_arranged:
        return {}, stream
    if isinstance(engine, ExactPersons):
        return engine.arrangement(table, stream, point)
    numbers = engine.households.numbers
    place = jnp.arange(engine.m, dtype=np.int32)
    bits = np.uint64(1023)
    kinds = jnp.searchsorted(np.cumsum(numbers), place, "right").astype(np.uint64)
    # Each kind rides in the low bits of its key, since one array sorts faster than two.
    shuffled = jnp.sort((stream.grid(engine.m).T & ~bits) | kinds[None], stable=False) & bits
    return engine.arrange_kinds(table, shuffled.astype(np.int32), point), stream.skip(engine.m)


def _placed_fraction(engine: Engine, table: Table, stream: Stream, limit: Array) -> Array:
    """Give each person a uniform number, and infect those below the limit."""
    limit = jnp.broadcast_to(limit, stream.position.shape)
    if engine.is_uniform:
        return (uniform(stream.grid(engine.m, engine.n)) < limit[None, None]).sum(1, dtype=np.int32)
    return count_below(stream, engine.unit_sizes(table), engine.people, limit)


def _placed_count(engine: Engine, table: Table, stream: Stream, count: Array) -> Array:
    """Bisect on the limit until exactly `count` people are below it."""

    def narrow(carry: Any) -> Any:
        tries, low, high = carry
        middle = (low + high) / 2
        found = _placed_fraction(engine, table, stream, middle).sum(0)
        return tries + 1, *(
            jnp.where(x, middle, y) for x, y in ((found <= count, low), (found >= count, high))
        )

    start = 0, jnp.zeros(stream.position.shape), jnp.ones(stream.position.shape)
    # After 53 halvings only a tie between two people, at a chance below 1e-7, can be left.
    _, low, _ = lax.while_loop(lambda c: (c[0] < 53) & (c[1] < c[2]).any(), narrow, start)
    return _placed_fraction(engine, table, stream, low)


def _placed_few(engine: Engine, table: Table, stream: Stream, count: Array) -> Array:
    """Floyd's sampling without replacement, whose cost does not grow with the population."""
    wanted = count.astype(np.int32)
    lanes = stream.position.size

    def add(index: Array, people: Array) -> Array:
        top = engine.people - wanted + index
        person = (uniform(stream.words(index)) * (top + 1)).astype(np.int32)
        return people.at[index].set(jnp.where((people == person[None]).any(0), top, person))

    people = lax.fori_loop(
        np.int32(0), wanted, add, jnp.full((_FEW, lanes), engine.people, np.int32)
    )
    if engine.is_uniform:
        units = people // engine.n
    else:
        units = (engine.unit_sizes(table).cumsum(0)[None] <= people[:, None]).sum(1)
    census = jnp.zeros((engine.units, lanes), engine.census_shape[1])
    return census.at[units, jnp.arange(lanes)[None]].add(1, mode="drop")


def _placed_steady(engine: Engine, table: Table, stream: Stream, chances: Array) -> Array:
    """`chances` has those of each size in turn, so that each size adds 1 to their running sum."""
    households = engine.households
    share = uniform(stream.grid(engine.m))
    sums = jnp.broadcast_to(chances.cumsum(0), (len(chances), share.shape[1]))
    search = jax.vmap(jnp.searchsorted, 1, 1)
    if "first_states" in table:
        states = CensusStates.of(households)
        first = table["first_states"].T
        rank = jnp.asarray(states.rank)[first]
        last = jnp.asarray(np.r_[states.firsts[1:], states.total] - 1)[rank]
        drawn = jnp.asarray(states.counts)[jnp.clip(search(sums, rank + share), first, last)]
        return jnp.moveaxis(drawn, -1, 1).reshape(engine.units, -1)
    if engine.types > 1:
        state = jnp.minimum(search(sums, share), len(chances) - 1)
        counts = jnp.unravel_index(state, tuple(count + 1 for count in households.members))
        return jnp.stack(counts, 1).reshape(engine.units, -1)
    sizes = engine.unit_sizes(table)
    present = np.array(households.sizes)
    rank = jnp.searchsorted(present, sizes)
    first = jnp.asarray(np.cumsum(present + 1) - present - 1)[rank]
    return jnp.clip(search(sums, rank + share) - first, 0, sizes)


def _placed_everyone(engine: Engine, table: Table, stream: Stream, one: Array) -> Array:
    # XLA does not know that `one` is 1. It would turn a division by a known total into a product,
    # in some widths of batch only, and so change the clock's last bit.
    counts = engine.unit_sizes(table) * one.astype(np.int32)
    return jnp.broadcast_to(counts, (engine.units, stream.position.size))


def _placed_households(engine: Engine, table: Table, stream: Stream, is_chosen: Array) -> Array:
    counts = engine.unit_sizes(table) * is_chosen.repeat(engine.types)[:, None]
    return jnp.broadcast_to(counts, (engine.units, stream.position.size))


def _mixed_words(engine: Engine) -> int:
    states = CensusStates.of(engine.households)
    return (len(states.outcomes) - 1) * len(states.firsts)


def _mixed_steady(engine: Engine, table: Table, stream: Stream, chances: Array) -> Array:
    """`chances` has one for each of the `CensusStates`."""
    states = CensusStates.of(engine.households)
    numbers = np.array(engine.households.numbers, np.int32)
    outcomes = len(states.outcomes)
    shape = len(numbers), stream.position.size
    by_outcome = jnp.zeros((outcomes, len(numbers), chances.shape[1]))
    by_outcome = by_outcome.at[states.within, states.rank].set(chances)
    drawn = multinomial(
        stream.grid(outcomes - 1, len(numbers)),
        jnp.broadcast_to(numbers[:, None], shape),
        jnp.broadcast_to(by_outcome, (outcomes, *shape)),
    )
    return drawn[states.within, states.rank]


def _mixed_fraction(engine: Engine, table: Table, stream: Stream, fraction: Array) -> Array:
    states = CensusStates.of(engine.households)
    by_type = binomial_chances(
        jnp.asarray(states.counts, np.float64), 1.0 * states.people, fraction
    )
    return _mixed_steady(engine, table, stream, by_type.prod(1)[:, None])


def _mixed_count(engine: Engine, table: Table, stream: Stream, count: Array) -> Array:
    """Draw about `count`, then infect or cure random people. People are alike, so it is exact."""
    states = CensusStates.of(engine.households)
    seeds = stream.words(_mixed_words(engine))
    n, k = (values.astype(np.int64)[..., None] for values in (states.people, states.counts))
    state = jnp.arange(states.total)[:, None]
    strides = jnp.asarray(states.strides)

    def shortfall(census: Array) -> Array:
        return jnp.sign(count - engine.totals(census)[0]).astype(np.int32)[None]

    def mend(carry: Any) -> Any:
        tries, census = carry
        change = shortfall(census)
        people = census[:, None] * jnp.where(change[None] > 0, n - k, k)
        eligible = people.reshape(-1, seeds.size).cumsum(0)
        picked = (eligible < (uniform(branch(seeds, tries)) * eligible[-1])[None]).sum(0)[None]
        chosen, member = jnp.divmod(picked, engine.types)
        after = chosen + change * strides[chosen, member]
        return tries + 1, census + (state == after) - (state == chosen)

    start = 0, _mixed_fraction(engine, table, stream, count / engine.people)
    return lax.while_loop(lambda carry: shortfall(carry[1]).any(), mend, start)[1]


def _all_alike(engine: Engine, is_infected: bool) -> np.ndarray:
    """A census of one lane, in which everyone is infected or nobody is."""
    states = CensusStates.of(engine.households)
    census = np.zeros((states.total, 1), np.int32)
    census[(states.counts == states.people * is_infected).all(1), 0] = engine.households.numbers
    return census


def _mixed_everyone(engine: Engine, table: Table, stream: Stream, one: Array) -> Array:
    census = one.astype(np.int32) * _all_alike(engine, is_infected=True)
    return jnp.broadcast_to(census, (len(census), stream.position.size))


# For each kind of start: where households have positions, and where they have none.
_CENSUSES: dict[str, tuple[Any, ...]] = {
    "everyone": (_placed_everyone, _mixed_everyone),
    "fraction": (_placed_fraction, _mixed_fraction),
    "count": (_placed_count, _mixed_count),
    "few": (_placed_few, _mixed_count),
    "steady": (_placed_steady, _mixed_steady),
    "households": (_placed_households,),
}


def _steady_people(engine: ExactPersons, table: Table, stream: Stream, point: Array) -> Array:
    people = persons.everyone(table, point)
    steady = {name: rows_of_points(rows, point) for name, rows in table["points"]["steady"].items()}
    if "chances" not in steady:
        factors = table.get("factors", jnp.ones((point.size, 1)))
        return person_starts.in_steady_state(people, steady, factors, stream)
    in_order = {"sizes": table["points"]["homes"][:1, :, 1]}
    counts = _placed_steady(engine.by_counts, in_order, stream, steady["chances"].T)
    return person_starts.first_of_each_unit(people, engine.members, counts)


def _census_of_people(
    engine: ExactPersons, kind: str, amount: Array, table: Table, stream: Stream, point: Array
) -> Array:
    places = persons.places_of_people(table, point).T
    if kind == "steady":
        is_infected = _steady_people(engine, table, stream, point)
    elif kind == "households":
        is_infected = jnp.broadcast_to(amount[places], (engine.people, point.size))
    elif kind in ("few", "count"):
        is_infected = person_starts.by_count(engine.people, stream, amount)
    else:
        is_infected = person_starts.by_chance(engine.people, stream, amount)
    return persons.census_of(engine.m, is_infected, places)


def first_census(
    engine: Engine, kind: str, amount: Array, table: Table, stream: Stream, point: Array
) -> tuple[Array, Stream]:
    """`amount` is `Initial.amount`, or marks the starting households. `point` is each lane's."""
    if isinstance(engine, ExactPersons):
        census = _census_of_people(engine, kind, amount, table, stream, point)
        return census, stream.skip(engine.people)
    if kind == "steady":
        amount = rows_of_points(table["points"]["steady"]["chances"], point).T
    census = _CENSUSES[kind][not engine.has_positions](engine, table, stream, amount)
    words = max(engine.people, 0 if engine.has_positions else _mixed_words(engine)) + 1
    return census.astype(engine.census_shape[1]), stream.skip(words)


def with_a_case(engine: Engine, table: Table, census: Array) -> Array:
    """The census, with one person infected in each lane that had nobody."""
    if isinstance(engine, ExactPersons):  # which reads from the counts only their total
        one = jnp.zeros_like(census[:, :1]).at[np.array([0, engine.m])].set(1)
    elif engine.has_positions:
        first = jnp.argmax(engine.unit_sizes(table) > 0, 0)  # a class may have nobody in a home
        one = (jnp.arange(len(census))[:, None] == first[None]).astype(census.dtype)
    else:
        one = jnp.asarray(_all_alike(engine, is_infected=False)).at[0].add(-1).at[1].set(1)
    return jnp.where(engine.totals(census)[0][None] > 0, census, one)
