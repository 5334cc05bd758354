"""The theory for households with types of member, by elimination over their states."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.model import Model
from hhjax.numerics import divide, eliminate, first_true, implicit, iterate, perron_root
from hhjax.scf.states import Chain


class Steady(NamedTuple):
    """A point with no root to follow has easy endemic rates in place of its own.

    The branch that the caller discards then has finite derivatives.
    """

    is_own: Array
    chain: Chain
    levels: Array  # of each type
    chances: Array  # of each state


def _fixed(chain: Chain) -> Chain:
    w, b, gamma, importation = lax.stop_gradient((chain.w, chain.b, chain.gamma, chain.importation))
    return chain._replace(w=w, b=b, gamma=gamma, importation=importation)


def _outbreaks(chain: Chain, force: Array, rewards: np.ndarray) -> Array:
    """What an outbreak gathers of each reward before its household is clear, by starting state."""
    rates = chain.rates(force)
    return eliminate(rates[1:, 1:], rates[1:, 0], jnp.asarray(rewards[1:]))[0]


def _steady_means(chain: Chain, force: Array, rewards: np.ndarray) -> Array:
    """The steady mean of each reward, which must be 0 in the clear state."""
    timed = np.column_stack([np.ones_like(rewards[:, 0]), rewards])
    gathered = chain.rates(force)[0, 1:] @ _outbreaks(chain, force, timed)
    return divide(gathered[1:], 1 + gathered[0])


def _seeding(chain: Chain) -> Array:
    """The rate at which a household in each state starts outbreaks in each state."""
    shares = chain.states.counts / chain.states.people[None]
    return jax.vmap(lambda levels: chain.rates(chain.contacts(levels))[0])(shares)


def _spectral_radius(chain: Chain) -> Array:
    """Of the matrix of outbreaks that one outbreak starts, by the type of their first cases."""
    states = chain.states
    first = states.upper[states.lower == 0]
    shares = states.counts / states.people[None]
    infected = _outbreaks(chain, jnp.zeros_like(chain.gamma), shares)[first - 1]
    radius = perron_root(infected @ (chain.b * states.people[:, None]).T)
    return jnp.maximum(radius, 0.0)


@jax.jit  # so that it is traced once for its several callers
def _per_unit_b(model: Model) -> tuple[Array, Array | float]:
    """`R*` as a product. A single `b` is factored out, since the threshold holds at `b = 0` too."""
    chain = Chain.of(model)
    if isinstance(model.b, Mapping):
        return _spectral_radius(chain), 1.0
    unit = jnp.broadcast_to(chain.shares, chain.b.shape)
    return _spectral_radius(chain._replace(b=unit)), model.b


def threshold(model: Model) -> Array:
    radius, _ = _per_unit_b(model)
    return divide(jnp.ones_like(radius), radius)


def reproduction_number(model: Model) -> Array:
    radius, b = _per_unit_b(model)
    return radius * b


def is_endemic(model: Model) -> Array:
    number = lax.stop_gradient(reproduction_number(model))
    # Within rounding of 1, Newton's matrix is singular. The negation lets a NaN reach the solver.
    return ~(number <= 1 + 16 * jnp.finfo(number.dtype).eps) & jnp.any(Chain.of(model).b != 0)


def solve(model: Model) -> Steady:
    endemic, given = is_endemic(model), Chain.of(model)
    # With importation, a level of 0 is a root to follow: it has a derivative in that rate.
    is_own = endemic | (given.importation is not None)
    chain = given._replace(
        w=jnp.where(is_own, given.w, 0.0), b=jnp.where(is_own, given.b, jnp.diag(2 * given.gamma))
    )
    root = _newton(_fixed(chain))
    if given.importation is not None:
        root = jnp.where(endemic | (given.importation > 0), root, 0.0)
    levels = implicit(lambda f: _excess(chain, f), root)
    return Steady(is_own, chain, levels, _occupancy(chain, chain.force(levels)))


def _excess(chain: Chain, levels: Array) -> Array:
    shares = chain.states.counts / chain.states.people[None]
    return levels - _steady_means(chain, chain.force(levels), shares)


def _newton(chain: Chain) -> Array:
    """The excess is convex, so Newton's method falls from 1 to the highest root and never past."""
    eps = float(jnp.finfo(chain.w.dtype).eps)
    rounding = 8 * float(chain.states.people.sum()) * eps

    def improve(levels: Array) -> tuple[Array, Array]:
        slopes, excess = jax.jacfwd(lambda f: (_excess(chain, f),) * 2, has_aux=True)(levels)
        converged = jnp.all(jnp.abs(excess) <= rounding * (levels + eps * levels.max()))
        return jnp.clip(levels - jnp.linalg.solve(slopes, excess), 0.0, 1.0), converged

    return iterate(improve, jnp.ones_like(chain.gamma))


def member_levels(model: Model, steady: Steady) -> Array:
    return jnp.where(steady.is_own, steady.levels, 0.0)


def level(model: Model, steady: Steady) -> Array:
    return jnp.minimum(jnp.sum(member_levels(model, steady) * steady.chain.shares), 1.0)


def _occupancy(chain: Chain, force: Array) -> Array:
    """The steady chance of each state."""
    each = np.eye(len(chain.states.kind), dtype=chain.w.dtype)[:, 1:]
    weights = jnp.insert(chain.rates(force)[0, 1:] @ _outbreaks(chain, force, each), 0, 1.0)
    return divide(weights, weights.sum())


def state_chances(model: Model, steady: Steady) -> Array:
    return jnp.where(steady.is_own, steady.chances, jnp.arange(len(steady.chances)) == 0)


def distribution(model: Model, steady: Steady) -> Array:
    totals = steady.chain.states.counts.sum(axis=1).astype(int)
    return jax.ops.segment_sum(state_chances(model, steady), totals, totals.max() + 1)


def growth_rate(model: Model) -> Array:
    chain, endemic = Chain.of(model), is_endemic(model)
    inside, seeding = chain.rates(jnp.zeros_like(chain.gamma))[1:], _seeding(chain)[1:, 1:]
    rates, leak = inside[:, 1:] + seeding, inside[:, 0] - seeding.sum(axis=1)
    sign = jnp.where(endemic, 1.0, -1.0)

    def is_beyond(size: Array) -> Array:
        shifted = lax.stop_gradient(leak) + sign * size
        _, pivot = eliminate(lax.stop_gradient(rates), shifted, jnp.zeros_like(rates[:, :0]))
        return (pivot > 0) == endemic

    bound = lax.stop_gradient(jnp.where(endemic, seeding.sum(axis=1).max(), chain.gamma.min()))
    # The eigenvalue is only as precise as the fastest rate allows, so it gives just the slopes.
    rough = perron_root(rates - jnp.diag(leak + rates.sum(axis=1)))
    return sign * first_true(is_beyond, bound) + (rough - lax.stop_gradient(rough))
