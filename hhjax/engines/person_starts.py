"""Who is infected at time 0, where people are followed. Each answer has a row for each person."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from hhjax.kernels.persons import Person
from hhjax.kernels.state import Table
from hhjax.kernels.streams import Stream, branch, halves, uniform
from hhjax.model.people import People

_ALONE = 1e8  # the outside force over the rate for a pair, beyond which housemates do not matter
_TINY = 1e-100  # in place of a factor of 0, whose log is needed


def by_chance(people: int, stream: Stream, fraction: Array) -> Array:
    return uniform(stream.grid(people)) < fraction


def by_count(people: int, stream: Stream, count: Array) -> Array:
    """Two people tie at a chance below 1e-11, and that only adds a case."""
    keys = stream.grid(people)
    last = jnp.sort(keys, 0)[jnp.maximum(count.astype(np.int32) - 1, 0)]
    return (keys <= last[None]) & (count > 0)


def first_of_each_unit(people: Person, members: tuple[int, ...], counts: Array) -> Array:
    """From the count of each unit, in the table's order. A unit's people are alike."""
    types = len(members) or 1
    kind = people.group.T * (types > 1)
    rank = people.rank.T - jnp.asarray(np.cumsum((0, *members)))[kind]
    return rank < jnp.take_along_axis(counts, people.household.T * types + kind, 0)


def steady_table(people: People, pair: np.ndarray, gamma: float, force: float) -> Table:
    """`pair` is each household's rate for a pair.

    The person of rank `j` carries, in `sums`, the log of the sum over all sets of `j + 1`
    housemates of the product of their odds.
    """
    odds = np.log(np.maximum(people.susceptibility, _TINY) / np.maximum(people.recovery, _TINY))
    odds -= np.log(gamma)
    sums = np.zeros_like(odds)
    for size in people.households.sizes:
        rows = people.firsts[people.sizes == size, None] + np.arange(size)
        found = np.full((len(rows), size + 1), -np.inf)
        found[:, 0] = 0
        for member in rows.T:
            found[:, 1:] = np.logaddexp(found[:, 1:], found[:, :-1] + odds[member, None])
        sums[rows] = found[:, 1:]
    return {"odds": odds, "sums": sums, "pair": pair, "force": force * people.exposure}


def in_steady_state(people: Person, steady: Table, factors: Array, stream: Stream) -> Array:
    """Each household from the product form, with `factors` on the outside force.

    Its count `k` is drawn first. The product over `j < k` of `force + pair j` is the `k`th moment
    of a gamma variate, given which people are independent. So that variate is drawn given `k`, and
    then each person given it.
    """
    m = steady["force"].shape[1]
    force = (steady["force"] * factors).T
    pair = jnp.broadcast_to(steady["pair"].T, force.shape)
    is_alone = force >= _ALONE * pair
    shape = jnp.where(is_alone, 1, force / jnp.where(is_alone, 1, pair))
    words = stream.grid(people.rank.shape[1])
    home = jnp.broadcast_to(people.household.T, words.shape)
    lane = jnp.arange(words.shape[1])[None]
    first = stream.grid(m)

    def of_people(values: Array) -> Array:
        return jnp.take_along_axis(values, home, 0)

    def gumbel(words: Array) -> Array:
        return -jnp.log(-jnp.log(uniform(words)))

    k = people.rank.T + 1
    rising = (
        k * jnp.log(of_people(pair)) + gammaln(of_people(shape) + k) - of_people(gammaln(shape))
    )
    rising = jnp.where(of_people(is_alone), k * jnp.log(of_people(force)), rising)
    scores = steady["sums"].T + rising + gumbel(branch(words, 0))
    best = gumbel(branch(first, 1)).at[home, lane].max(scores)
    count = jnp.zeros(best.shape).at[home, lane].max(1.0 * k * (scores == of_people(best)))

    keys = jax.random.wrap_key_data(jnp.stack(halves(branch(first, 2)), -1), impl="threefry2x32")
    variate = jax.vmap(jax.vmap(jax.random.loggamma))(keys, jnp.maximum(shape + count, _TINY))
    pressure = jnp.where(is_alone, jnp.log(force), jnp.log(pair) + variate)
    return uniform(words) < jax.nn.sigmoid(of_people(pressure) + steady["odds"].T)
