"""The exact chance of a household's results over several visits, by the forward algorithm.

Each number is carried as four, along the last axis: itself, and its slopes by the pair rate, the
force and gamma. States and moves are taken in blocks, as many as a visit needs. One small program
then serves households of any size, and runs several times faster than `jax.jacfwd` would make it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hhjax.fitting import LARGEST_HOUSEHOLD
from hhjax.fitting.population import steady_counts
from hhjax.fitting.uniformisation import Chain, safe_log

BLOCK = 16


class States(NamedTuple):
    """Blocks of states, for each set of classes. Each state is entered from its `neighbours`."""

    infected: Any  # [block, state]
    neighbours: Any  # [block, neighbour, state], as are the ways
    ways_up: Any  # in which an infection leads from the neighbour to the state
    ways_down: Any


class Moves(NamedTuple):
    """Blocks of a visit's moves, each with a weight that includes the chance of its results."""

    source: Any
    target: Any
    weight: Any


class Visits(NamedTuple):
    """One row a visit, household after household.

    A state is a number whose digits count the infected in each class of people. `state_blocks`
    gives the range of those of the gap before a visit. Its `move_blocks` lead to those of the next.
    """

    size: Any
    copies: Any
    gap: Any  # 0 at a household's first visit
    state_blocks: Any
    move_blocks: Any
    states: States
    moves: Moves
    blank: Any  # [block, state]: as many zeros as any gap has states

    def by_size(self, first: Array, last: Array, pairs: Array, force: Array, gamma: Array) -> Array:
        """The log chance of these rows' results and its three slopes, for each household size."""
        blank = jnp.zeros((*self.blank.shape, 4), force.dtype)
        steady = _steady(pairs, force, gamma)

        def visit(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            belief, total, sums = carry
            size, gap = self.size[row], self.gap[row]
            chain = Chain(size.astype(force.dtype), pairs[size], force, gamma)
            prior, total = lax.cond(
                gap > 0,
                lambda: (_evolve(self.states, self.state_blocks[row], chain, gap, belief), total),
                lambda: (blank.at[: steady.shape[1]].set(steady[size]), jnp.eye(4)[0]),
            )
            belief, total = _observe(self.moves, self.move_blocks[row], prior, total)
            logs = jnp.concatenate([safe_log(total[:1]), total[1:] / _divisor(total)])
            return belief, total, sums.at[size].add(self.copies[row] * logs)

        start = (blank, blank[0, 0], jnp.zeros((len(pairs), 4), force.dtype))
        return lax.fori_loop(first, last, visit, start)[2]


def _steady(pairs: Array, force: Array, gamma: Array) -> Array:
    """[size, block, number infected, 4]"""
    sizes = jnp.arange(len(pairs), dtype=force.dtype)
    blocks = LARGEST_HOUSEHOLD // BLOCK + 1

    def counts(shift: Array) -> tuple[Array, Array]:
        pair, outside = (
            (rate + shift[i]) / (gamma + shift[2]) for i, rate in enumerate((pairs, force))
        )
        return (steady_counts(sizes, pair, outside, blocks * BLOCK - 1),) * 2

    slopes, values = jax.jacfwd(counts, has_aux=True)(jnp.zeros(3, force.dtype))
    return jnp.concatenate([values[..., None], slopes], axis=-1).reshape(-1, blocks, BLOCK, 4)


def _evolve(states: States, span: Array, chain: Chain, gap: Array, belief: Array) -> Array:
    """The belief after the gap, summed by Horner's rule."""
    jumps = chain.jumps(gap)
    _, by_pair, by_force, by_gamma = jnp.eye(4, dtype=belief.dtype)[:, None, :]

    def jump(count: Array, term: Array, spare: Array) -> Array:
        weight = jumps.chance(count)

        def block(index: Array, result: Array) -> Array:
            k, neighbours, ways_up, ways_down = (_at(table, span[0] + index) for table in states)
            k, own, theirs = k[:, None], _at(term, index), _taken(term, neighbours)
            rises, falls = ((ways[..., None] * theirs).sum(axis=0) for ways in (ways_up, ways_down))
            clear = (chain.n - k) * own[:, :1]
            flow = chain.pressure(k - 1) * rises + chain.gamma * falls
            flow += by_pair * ((k - 1) * rises[:, :1] - k * clear)
            flow += by_force * (rises[:, :1] - clear) + by_gamma * (falls[:, :1] - k * own[:, :1])
            stay = jumps.pace - chain.leaving(k)
            new = weight * _at(belief, index) + (stay * own + flow) * (1 / jumps.pace)
            return lax.dynamic_update_index_in_dim(
                result, new, index, 0, allow_negative_indices=False
            )

        return lax.fori_loop(jnp.int32(0), span[1] - span[0], block, spare)

    # Two jumps to a round let the two arrays swap roles without a copy.
    def two_jumps(done: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        count = 2 * (rounds - done) - 1
        middle = jump(count, *terms)
        return jump(count - 1, middle, terms[0]), middle

    rounds = jumps.most // 2 + 1
    return lax.fori_loop(jnp.int32(0), rounds, two_jumps, (jnp.zeros_like(belief),) * 2)[0]


def _observe(moves: Moves, span: Array, prior: Array, total: Array) -> tuple[Array, Array]:
    """The weight of each state with the visit's results, and their sum. `total` is the prior's."""
    scale = 1 / _divisor(total)
    drift = (total.at[0].set(0) * scale)[None]

    def block(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        source, target, weight = (_at(table, index) for table in moves)
        taken = _taken(prior, source)
        moved = weight[:, None] * scale * (taken - taken[:, :1] * drift)
        return carry[0].at[target].add(moved), carry[1] + moved.sum(axis=0)

    nothing = jnp.zeros_like(prior).reshape(-1, 4), jnp.zeros_like(total)
    joint, total = lax.fori_loop(span[0], span[1], block, nothing)
    return joint.reshape(prior.shape), total


def _divisor(total: Array) -> Array:
    return jnp.where(total[0] > 0, total[0], 1)


def _at(blocks: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(blocks, index, keepdims=False, allow_negative_indices=False)


def _taken(blocks: Array, states: Array) -> Array:
    chosen = blocks.reshape(-1, 4).at[states]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)
