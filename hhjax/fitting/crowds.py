"""The approximate chance of a large group's results over several visits: an assumed-density filter.

The belief about who is infected is kept in the form

    P(x) = weights[number infected] * product over people of (p[i] if x[i] else q[i]),

which has a free law for the number infected, and odds for each person. The steady state has this
form, and a visit's results keep it. A gap does not quite. Over it, the law of the number infected
and each person's chance are carried exactly, and the form is then matched to them. So the filter is
exact if w = 0, uses no random numbers, and costs the square of the size for each visit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hhjax.fitting.population import steady_counts
from hhjax.fitting.uniformisation import Chain, safe_log
from hhjax.numerics import divide

_ROUNDS = 2  # of matching. A fixed number keeps the result smooth in the rates.


class _Belief(NamedTuple):
    """`before[i]` is the law of the number infected among the people before i, were they
    independent. Its last row is of all the people. Places beyond the group's size have p = 0."""

    weights: Array
    p: Array
    q: Array
    before: Array


class Crowds(NamedTuple):
    """One row a visit, group after group, with the chance of each result in either state."""

    size: Any
    copies: Any
    gap: Any  # 0 at a group's first visit
    if_infected: Any
    if_not: Any

    def by_size(self, first: Array, last: Array, pairs: Array, force: Array, gamma: Array) -> Array:
        """The log chance of these rows' results and its three slopes, for each group size."""
        width = self.if_not.shape[1]
        shapes = (width + 1, width, width, (width + 1, width + 1))
        blank = _Belief(*(jnp.zeros(shape, force.dtype) for shape in shapes))

        def shifted(shift: Array) -> tuple[Array, Array]:
            def visit(row: Array, carry: tuple[_Belief, Array]) -> tuple[_Belief, Array]:
                size = self.size[row]
                rates = jnp.stack([pairs[size], force, gamma]) + shift
                belief, log = self._visit(row, Chain(size.astype(force.dtype), *rates), carry[0])
                return belief, carry[1].at[size].add(self.copies[row] * log)

            return (lax.fori_loop(first, last, visit, (blank, jnp.zeros_like(pairs)))[1],) * 2

        slopes, values = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(3, force.dtype))
        return jnp.concatenate([values[:, None], slopes], axis=1)

    def _visit(self, row: Array, chain: Chain, belief: _Belief) -> tuple[_Belief, Array]:
        """The belief after this visit, and the log chance of its results given earlier ones."""
        gap = self.gap[row]
        prior = _matched(chain, *lax.cond(gap > 0, _carried, _steady, belief, chain, gap))
        p, q = prior.p * self.if_infected[row], prior.q * self.if_not[row]
        alone = p + q
        p, q = p / alone, q / alone
        before = _counts_before(p, q)
        together = prior.weights @ before[-1]
        weights = divide(prior.weights, jnp.where(together > 0, together, 1))
        return _Belief(weights, p, q, before), jnp.log(alone).sum() + safe_log(together)


def _steady(belief: _Belief, chain: Chain, gap: Array) -> tuple[Array, Array]:
    n, pair, force, gamma = chain
    counts = steady_counts(n, pair / gamma, force / gamma, len(belief.p))
    return counts, jnp.zeros_like(belief.p)


def _carried(belief: _Belief, chain: Chain, gap: Array) -> tuple[Array, Array]:
    """After the gap, the law of the number infected and each person's log odds.

    Three chains run as the rows of one. The first carries the number infected forwards. The others
    carry back the chance that a person ends up infected, from a start with k others infected and
    that person clear or infected.
    """
    n, gamma = chain.n, chain.gamma
    k = jnp.arange(len(belief.weights), dtype=n.dtype)
    others, zeros = n - 1 - k, jnp.zeros_like(k)
    exists = jnp.stack([k <= n, k < n, k < n])
    leaving = jnp.stack([chain.leaving(k), chain.leaving(k), chain.leaving(k + 1)])
    pace, _, most = jumps = chain.jumps(gap)
    rows = (
        pace - leaving,
        jnp.stack([(n - k + 1) * chain.pressure(k - 1), k * gamma, k * gamma]),
        jnp.stack([(k + 1) * gamma, others * chain.pressure(k), others * chain.pressure(k + 1)]),
        jnp.stack([zeros, chain.pressure(k), zeros + gamma]),
    )
    stay, from_below, from_above, flip = (jnp.where(exists, rates / pace, 0) for rates in rows)

    start = jnp.stack([belief.weights * belief.before[-1], zeros, zeros + (k < n)])

    def jump(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, term = carry
        flipped = jnp.stack([term[0], term[2], term[1]])
        term = stay * term + from_below * _up(term) + from_above * _down(term) + flip * flipped
        return count - 1, term + jumps.chance(count) * start

    ended = lax.while_loop(lambda carry: carry[0] >= 0, jump, (most, jnp.zeros_like(start)))
    counts, from_clear, from_infected = ended[1]
    infected = _shares(belief, from_clear, from_infected).sum(axis=0)
    return counts, _log_odds(jnp.maximum(1 - infected, jnp.finfo(n.dtype).eps), infected)


def _matched(chain: Chain, counts: Array, wanted: Array) -> _Belief:
    """The belief with this law of the number infected, and nearly these log odds."""
    present = jnp.arange(len(wanted)) < chain.n

    def belief(odds: Array) -> _Belief:
        # The weights undo any factor common to all the odds. This one keeps them in range.
        odds -= lax.stop_gradient(jnp.where(present, odds, 0).sum() / chain.n)
        p, q = (
            jnp.where(present, jax.nn.sigmoid(odds), 0),
            jnp.where(present, jax.nn.sigmoid(-odds), 1),
        )
        before = _counts_before(p, q)
        least = jnp.finfo(p.dtype).tiny ** 0.8
        return _Belief(divide(counts, jnp.maximum(before[-1], least)), p, q, before)

    def improve(_: Array, odds: Array) -> Array:
        ones = jnp.ones_like(counts)
        return odds + wanted - _log_odds(*_shares(belief(odds), ones, ones))

    return belief(lax.fori_loop(0, _ROUNDS, improve, wanted))


def _log_odds(clear: Array, infected: Array) -> Array:
    least = jnp.finfo(clear.dtype).tiny ** 0.25
    return jnp.log(infected + least) - jnp.log(clear + least)


def _counts_before(p: Array, q: Array) -> Array:
    def add(counts: Array, person: tuple[Array, Array]) -> tuple[Array, Array]:
        return person[1] * counts + person[0] * _up(counts), counts

    everyone, before = lax.scan(add, jnp.zeros(len(p) + 1, p.dtype).at[0].set(1), (p, q))
    return jnp.concatenate([before, everyone[None]])


def _shares(belief: _Belief, if_clear: Array, if_infected: Array) -> Array:
    """For each person, the mean of a function of the number of others infected, in two parts: over
    the states in which that person is clear, and over those in which they are infected."""

    def remove(means: Array, person: tuple[Array, Array]) -> tuple[Array, Array]:
        return person[1] * means + person[0] * _down(means), means

    values = jnp.stack([belief.weights * if_clear, _down(belief.weights) * if_infected])
    after = lax.scan(remove, values, (belief.p, belief.q), reverse=True)[1]
    return jnp.stack([belief.q, belief.p]) * (belief.before[:-1, None] * after).sum(axis=2).T


def _up(values: Array) -> Array:
    """`values[k - 1]` at k, along the last axis."""
    return jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def _down(values: Array) -> Array:
    return jnp.concatenate([values[..., 1:], jnp.zeros_like(values[..., :1])], axis=-1)
