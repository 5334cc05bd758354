"""The probability of a household's results over several visits, by the forward algorithm."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import comb

from hhjax.fitting.visits import Visits
from hhjax.scf.household import log_distribution

MOST_STEPS = 100_000  # for one gap; past it the result is NaN


def safe_log(chance: Array) -> Array:
    """The logarithm, with a gradient of 0 rather than NaN where the chance is 0."""
    return jnp.where(chance <= 0, -jnp.inf, jnp.log(jnp.where(chance <= 0, 1, chance)))


def steady_states(sizes: tuple[int, ...], pair: Array, force: Array, gamma: Array) -> Array:
    """The chance of k infected, with a row for each size and zeros beyond that size."""
    # Size enters only through the ways to choose the k, so one call serves all sizes. A call for
    # each takes seconds longer to compile.
    largest, k = max(sizes), np.arange(max(sizes) + 1)
    ways = comb(np.array(sizes)[:, None], k) / comb(largest, k)
    log_ways = np.log(ways, out=np.full_like(ways, -np.inf), where=ways > 0)
    return jax.nn.softmax(log_distribution(largest, pair, force, gamma) + log_ways)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_probability(
    sizes: tuple[int, ...], tables: tuple[Visits, ...], pair: Array, force: Array, gamma: Array
) -> Array:
    """Of all the results. `pair` is the rate between two housemates, for each size.

    The cost grows with the number of events that a household can have between its visits.
    """
    return _by_size(sizes, tables, pair, force, gamma).sum()


@log_probability.defjvp
def _log_probability_jvp(
    sizes: tuple[int, ...], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    # Reverse mode cannot cross a loop of unknown length. A household depends on only three rates,
    # so three forward passes give the whole gradient, and a product with it can be transposed.
    tables, pair, force, gamma = primals

    def shifted(shift: Array) -> tuple[Array, Array]:
        values = _by_size(sizes, tables, pair + shift[0], force + shift[1], gamma + shift[2])
        return values, values

    slopes, values = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(3, force.dtype))
    change = slopes[:, 0] * tangents[1] + slopes[:, 1] * tangents[2] + slopes[:, 2] * tangents[3]
    return values.sum(), change.sum()


def _by_size(
    sizes: tuple[int, ...], tables: tuple[Visits, ...], pair: Array, force: Array, gamma: Array
) -> Array:
    steady = steady_states(sizes, pair, force, gamma)
    totals = jnp.zeros_like(pair)
    for visits in tables:
        chances = _chances(visits, steady, pair, force, gamma)
        totals = totals.at[visits.size_index].add(visits.copies * safe_log(chances))
    return totals


def _chances(visits: Visits, steady: Array, pair: Array, force: Array, gamma: Array) -> Array:
    """The chance of each visit's results, given that household's earlier ones."""
    count = len(visits.states)
    steady = jnp.pad(steady, ((0, 0), (0, count)))[:, :count]

    def step(belief: Array, visit: Any) -> tuple[Array, Array]:
        belief = jnp.where(visit.gap == 0, steady[visit.size_index], belief)
        belief = _evolve(belief, visit.classes, visit.gap, pair[visit.size_index], force, gamma)
        joint = jnp.zeros_like(belief).at[visit.target].add(visit.weight * belief[visit.source])
        chance = joint.sum()
        return jnp.where(chance > 0, joint / jnp.where(chance > 0, chance, 1), 0), chance

    return lax.scan(step, jnp.zeros_like(steady[0]), visits._replace(states=None))[1]  # type: ignore[arg-type]


def _evolve(
    belief: Array, classes: Array, gap: Array, pair: Array, force: Array, gamma: Array
) -> Array:
    """The belief after the gap, by uniformisation, whose terms are all positive.

    So even a tiny chance, such as that of everyone changing state overnight, is right in
    relative terms.
    """
    state, people = jnp.arange(len(belief), dtype=classes.dtype)[None, :], classes[:, None]
    stride = jnp.cumprod(people + 1, axis=0) // (people + 1)
    exists = state < jnp.prod(classes + 1)
    counts = jnp.where(exists, state // stride % (people + 1), 0)
    below, above = jnp.maximum(state - stride, 0), jnp.minimum(state + stride, len(belief) - 1)
    ways_up = jnp.where(counts > 0, people - counts + 1, 0).astype(belief.dtype)
    ways_down = jnp.where(exists & (counts < people), counts + 1, 0).astype(belief.dtype)

    n, k = classes.sum().astype(belief.dtype), counts.sum(axis=0).astype(belief.dtype)
    leaving = (n - k) * (k * pair + force) + k * gamma
    pace = lax.stop_gradient(leaving.max())
    stay, infect, recover = 1 - leaving / pace, ((k - 1) * pair + force) / pace, gamma / pace
    mean = lax.stop_gradient(pace * _long_enough(gap, gamma + force - (n - 1) * pair))
    steps = jnp.where(gap > 0, mean + 7 * jnp.sqrt(mean) + n + 8, 0)

    def add_term(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        jumps, log_weight, term, total = carry
        rises, falls = (ways_up * term[below]).sum(axis=0), (ways_down * term[above]).sum(axis=0)
        term = stay * term + infect * rises + recover * falls
        log_weight += jnp.log(mean / (jumps + 1))
        return jumps + 1, log_weight, term, total + jnp.exp(log_weight) * term

    last = jnp.where(steps <= MOST_STEPS, steps, 0)
    start = (jnp.zeros_like(mean), -mean, belief, jnp.exp(-mean) * belief)
    total = lax.while_loop(lambda carry: carry[0] < last, add_term, start)[3]
    return jnp.where(steps <= MOST_STEPS, total, jnp.nan)


def _long_enough(gap: Array, forgetting: Array) -> Array:
    """Two coupled households lose their differences at this rate or faster, if it is positive.

    After 40 such lifetimes, more time changes nothing that 64 bits can hold.
    """
    return jnp.where(forgetting * gap > 40, 40 / forgetting, gap)
