"""The chances of a household's states in a scaled form, and how time and treatment move them.

The chances of the infected states are held as `factor * exp(growth) * shape`, with the shape's
level kept near 1. So the error stays relative, however small the start or deep the decay.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy
from scipy.special import gammaln

from hhjax.numerics import divide
from hhjax.scf.states import Chain, States


class Scaled(NamedTuple):
    factor: Array
    vector: Array  # the shape, and then the growth

    @classmethod
    def of(cls, factor: Array, shape: Array, growth: Array | float = 0.0) -> "Scaled":
        return cls(factor, jnp.append(shape, jnp.asarray(growth, shape.dtype)))

    @property
    def shape(self) -> Array:
        return self.vector[:-1]

    @property
    def growth(self) -> Array:
        return self.vector[-1]

    @property
    def scale(self) -> Array:
        return self.factor * _finite_exp(self.growth)

    def level(self, chain: Chain) -> Array:
        return self.scale * _level(chain, self.shape)


def _finite_exp(power: Array) -> Array:
    # From a factor of 0 the growth has no end, and 0 times infinity is NaN.
    return jnp.exp(jnp.minimum(power, math.log(jnp.finfo(power.dtype).max) - 1))


def _infected(states: States) -> np.ndarray:
    return np.flatnonzero(states.counts.any(axis=1))


def _type_levels(states: States, shape: Array) -> Array:
    return shape @ (states.counts[_infected(states)] / states.people[None])


def _level(chain: Chain, shape: Array) -> Array:
    return _type_levels(chain.states, shape) @ chain.shares


def _log_binomial(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Minus infinity where `bottom` is the greater."""
    return gammaln(top + 1) - gammaln(bottom + 1) - gammaln(top - bottom + 1)


def _power(base: Array, exponents: np.ndarray) -> tuple[Array, Array]:
    """`base ** exponents` as a factor and a log, with two exact derivatives at a base of 0."""
    factor = math.prod(jnp.where(exponents > taken, base, 1.0) for taken in range(3))
    tiny = jnp.finfo(base.dtype).tiny
    return jnp.asarray(factor), np.maximum(exponents - 3, 0) * jnp.log(jnp.maximum(base, tiny))


def from_fraction(states: States, fraction: Array) -> Scaled:
    """Each person is infected with this chance."""
    counts, present = (table[_infected(states)] for table in (states.counts, states.present))
    logs = _log_binomial(present.astype(float), counts.astype(float)).sum(axis=1)
    sick, sick_logs = _power(fraction, counts.sum(axis=1) - 1)
    well, well_logs = _power(1 - fraction, (present - counts).sum(axis=1))
    shape = sick * well * jnp.exp(logs.astype(fraction.dtype) + sick_logs + well_logs)
    return Scaled.of(fraction, shape)


def from_chances(chain: Chain, chances: Array) -> Scaled:
    return _normalized(
        chain, Scaled.of(jnp.ones_like(chances[0]), chances[_infected(chain.states)])
    )


def _normalized(chain: Chain, state: Scaled) -> Scaled:
    """The same chances with a shape of level 1. With nobody infected, any shape serves."""
    level = _level(chain, state.shape)
    shape = jnp.where(level == 0, 1.0, state.shape)
    return Scaled.of(state.factor * level, divide(shape, _level(chain, shape)), state.growth)


def rebased(chain: Chain, state: Scaled, floor: Array) -> Scaled:
    """The same chances, scaled by their level plus `floor`, so that imports can start from 0."""
    factor = jnp.where(floor > 0, state.level(chain) + floor, 1.0)
    padded = Scaled.of(factor, divide(state.scale, factor) * state.shape)
    return jax.tree.map(lambda *x: jnp.where(floor > 0, *x), padded, _normalized(chain, state))


def treated(states: States, state: Scaled, share: Array, by_household: Array) -> Scaled:
    """After a share of the people, or of the households, is cured at once."""
    counts = states.counts[_infected(states)].astype(float)
    ways = sum(_log_binomial(column[:, None], column[None]) for column in counts.T)
    kind, totals = states.kind[_infected(states)], counts.sum(axis=1).astype(share.dtype)
    ways = np.where(kind[:, None] == kind[None], ways, -np.inf).astype(share.dtype)
    cured = np.maximum(totals[:, None] - totals[None], 0)
    # Either way the level falls by 1 - share, which is taken out of the shape.
    thinning = jnp.exp(ways + xlogy(totals[None] - 1, 1 - share) + xlogy(cured, share))
    return Scaled.of(
        jnp.where(share < 1, state.factor, 0.0),
        jnp.where(by_household, state.shape, state.shape @ thinning),
        state.growth + jnp.where(share < 1, jnp.log1p(-share), 0.0),
    )


def drift(chain: Chain, state: Scaled, floor: Array) -> Array:
    """The rate of change of the state's vector. `floor` is as it was given to `rebased`."""
    states, shape, scale = chain.states, state.shape, state.scale
    infected = _infected(states)
    scaled = jnp.zeros(len(states.kind), shape.dtype).at[infected].set(shape)
    clear = 1 - scale * jax.ops.segment_sum(scaled, states.kind, states.kind[-1] + 1)
    chances = jnp.where(states.counts.any(axis=1), scale * scaled, clear[states.kind])
    levels = _type_levels(states, shape)
    force, level = chain.contacts(levels), levels @ chain.shares
    if chain.importation is not None:
        divisor = jnp.where(floor > 0, scale, 1.0)
        force += divide(jnp.where(floor > 0, chain.importation, 0.0), divisor)
        level += divide(lax.stop_gradient(floor), divisor)
    flux = (
        chain.infection(jnp.zeros_like(levels)) * scaled[states.lower]
        + states.susceptible * force[states.target] * chances[states.lower]
        - chain.recovery() * scaled[states.upper]
    )
    change = jnp.zeros_like(scaled).at[states.upper].add(flux).at[states.lower].add(-flux)[infected]
    # Any rate is exact here. The second term stops rounding errors from moving the shape's level.
    growth = _level(chain, change) / level + chain.gamma.max() * (level - 1)
    return jnp.append(change - growth * shape, growth)
