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

from hhjax.household import States
from hhjax.household.transitions import log_choices
from hhjax.numerics import divide
from hhjax.scf.mean_field import MeanField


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

    def level(self, field: MeanField) -> Array:
        return self.scale * _level(field, self.shape)


def _finite_exp(power: Array) -> Array:
    # From a factor of 0 the growth has no end, and 0 times infinity is NaN.
    return jnp.exp(jnp.minimum(power, math.log(jnp.finfo(power.dtype).max) - 1))


def _type_levels(field: MeanField, shape: Array) -> Array:
    return shape @ field.fractions[field.infected]


def _level(field: MeanField, shape: Array) -> Array:
    return _type_levels(field, shape) @ field.shares


def _power(base: Array, exponents: np.ndarray) -> tuple[Array, Array]:
    """`base ** exponents` as a factor and a log, with two exact derivatives at a base of 0."""
    factor = math.prod(jnp.where(exponents > taken, base, 1.0) for taken in range(3))
    tiny = jnp.finfo(base.dtype).tiny
    rest = np.maximum(exponents - 3, 0).astype(base.dtype)
    return jnp.asarray(factor), rest * jnp.log(jnp.maximum(base, tiny))


def from_fraction(field: MeanField, fraction: Array) -> Scaled:
    """Each person is infected with this chance."""
    counts = field.states.counts[field.infected]
    people = field.states.people[field.infected]
    logs = log_choices(people, counts).sum(axis=1)
    sick, sick_logs = _power(fraction, counts.sum(axis=1) - 1)
    well, well_logs = _power(1 - fraction, (people - counts).sum(axis=1))
    shape = sick * well * jnp.exp(logs.astype(fraction.dtype) + sick_logs + well_logs)
    return Scaled.of(fraction, shape)


def from_chances(field: MeanField, chances: Array) -> Scaled:
    return _normalized(field, Scaled.of(jnp.ones_like(chances[0]), chances[field.infected]))


def _normalized(field: MeanField, state: Scaled) -> Scaled:
    """The same chances with a shape of level 1. With nobody infected, any shape serves."""
    level = _level(field, state.shape)
    shape = jnp.where(level == 0, 1.0, state.shape)
    return Scaled.of(state.factor * level, divide(shape, _level(field, shape)), state.growth)


def rebased(field: MeanField, state: Scaled, floor: Array) -> Scaled:
    """The same chances, scaled by their level plus `floor`, so that imports can start from 0."""
    factor = jnp.where(floor > 0, state.level(field) + floor, 1.0)
    padded = Scaled.of(factor, divide(state.scale, factor) * state.shape)
    return jax.tree.map(lambda *x: jnp.where(floor > 0, *x), padded, _normalized(field, state))


def treated(field: MeanField, state: Scaled, share: Array, by_household: Array) -> Scaled:
    """After a share of the people, or of the households, is cured at once."""
    counts = field.states.counts[field.infected]
    ways = sum(log_choices(column[:, None], column[None]) for column in counts.T)
    kind = field.states.kind[field.infected]
    totals = counts.sum(axis=1).astype(share.dtype)
    ways = np.where(kind[:, None] == kind[None], ways, -np.inf).astype(share.dtype)
    cured = np.maximum(totals[:, None] - totals[None], 0)
    # Either way the level falls by 1 - share, which is taken out of the shape.
    thinning = jnp.exp(ways + xlogy(totals[None] - 1, 1 - share) + xlogy(cured, share))
    return Scaled.of(
        jnp.where(share < 1, state.factor, 0.0),
        jnp.where(by_household, state.shape, state.shape @ thinning),
        state.growth + jnp.where(share < 1, jnp.log1p(-share), 0.0),
    )


def _net_change(states: States, flux: Array) -> Array:
    """Opposite edges cancel first, so that the rounding of fast flows stays out of slow modes."""
    source, target = states.edges[:2]
    ends = np.sort([source, target], axis=0)
    (lower, upper), pair = np.unique(ends, axis=1, return_inverse=True)
    net = jax.ops.segment_sum(jnp.where(source < target, flux, -flux), pair.ravel(), len(lower))
    return jnp.zeros(len(states.kind), flux.dtype).at[upper].add(net).at[lower].add(-net)


def drift(field: MeanField, state: Scaled, floor: Array) -> Array:
    """The rate of change of the state's vector. `floor` is as it was given to `rebased`."""
    states = field.states
    shape = state.shape
    scale = state.scale
    scaled = jnp.zeros(len(states.kind), shape.dtype).at[field.infected].set(shape)
    clear = 1 - scale * jax.ops.segment_sum(scaled, states.kind, states.kind[-1] + 1)
    chances = jnp.where(states.cases > 0, scale * scaled, clear[states.kind])
    levels = _type_levels(field, shape)
    force = field.contacts(levels)
    level = levels @ field.shares
    if field.importation is not None:
        divisor = jnp.where(floor > 0, scale, 1.0)
        force += divide(jnp.where(floor > 0, field.importation, 0.0), divisor)
        level += divide(lax.stop_gradient(floor), divisor)
    edges = states.edges
    inside = states.edge_rates(field.rates(0.0)) * scaled[edges.source]
    outside = field.per_force * force[edges.member] * chances[edges.source]
    change = _net_change(states, inside + outside)[field.infected]
    # Any rate is exact here. The second term stops rounding errors from moving the shape's level.
    growth = _level(field, change) / level + field.gamma.max() * (level - 1)
    return jnp.append(change - growth * shape, growth)
