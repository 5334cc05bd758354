"""The theory for any household process and any types of member, by elimination over the states."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.household import Rates, States
from hhjax.household.steady import general_form, general_means
from hhjax.model import Model, pair_rate
from hhjax.numerics import divide, eliminate, first_true, implicit, iterate, perron_root
from hhjax.scf.mean_field import MeanField


class StateSteady(NamedTuple):
    """A point with no root to follow has easy endemic rates in place of its own.

    The branch that the caller discards then has finite derivatives.
    """

    is_own: Array
    field: MeanField
    levels: Array  # of each type
    chances: Array  # of each state


def _fixed(field: MeanField) -> MeanField:
    w, b, gamma, importation = lax.stop_gradient((field.w, field.b, field.gamma, field.importation))
    return field._replace(w=w, b=b, gamma=gamma, importation=importation)


def _outbreaks(field: MeanField) -> tuple[Array, Array]:
    """With no outside force: the rates among the infected states, and from each to clear."""
    rates = field.rate_matrix(0.0)[field.infected]
    return rates[:, field.infected], rates[:, field.clear].sum(axis=1)


def _first_cases(field: MeanField) -> np.ndarray:
    """The rate at which a unit of force starts outbreaks, as (type, infected state)."""
    edges = field.states.edges
    rates = np.zeros(field.states.counts.T.shape, field.w.dtype)
    from_clear = field.states.cases[edges.source] == 0
    np.add.at(rates, (edges.member, edges.target), field.per_force * from_clear)
    return rates[:, field.infected]


def _spectral_radius(field: MeanField) -> Array:
    """Of the matrix of outbreaks that one outbreak starts, by the type of their first cases."""
    infected_time, _ = eliminate(*_outbreaks(field), jnp.asarray(field.fractions[field.infected]))
    return jnp.maximum(perron_root(_first_cases(field) @ infected_time @ field.b.T), 0.0)


@jax.jit  # so that it is traced once for its several callers
def _per_unit_b(model: Model) -> tuple[Array, Array | float]:
    """`R*` as a product. A single `b` is factored out, since the threshold holds at `b = 0` too."""
    field = MeanField.of(model)
    if isinstance(model.b, Mapping):
        return _spectral_radius(field), 1.0
    unit = jnp.broadcast_to(field.shares, field.b.shape)
    return _spectral_radius(field._replace(b=unit)), model.b


def threshold(model: Model) -> Array:
    radius, _ = _per_unit_b(model)
    return divide(jnp.ones_like(radius), radius)


def reproduction_number(model: Model) -> Array:
    radius, b = _per_unit_b(model)
    return radius * b


def is_endemic(model: Model) -> Array:
    number = lax.stop_gradient(reproduction_number(model))
    # Within rounding of 1, Newton's matrix is singular. The negation lets a NaN reach the solver.
    is_above = ~(number <= 1 + 16 * jnp.finfo(number.dtype).eps)
    return is_above & jnp.any(MeanField.of(model).b != 0)


def solve(model: Model) -> StateSteady:
    endemic = is_endemic(model)
    given = MeanField.of(model)
    # With importation, a level of 0 is a root to follow: it has a derivative in that rate.
    is_own = endemic | (given.importation is not None)
    clearing = _outbreaks(given)[1].max()
    easy_b = jnp.diag(2 * clearing * jnp.ones_like(given.gamma))
    field = given._replace(w=jnp.where(is_own, given.w, 0.0), b=jnp.where(is_own, given.b, easy_b))
    root = _newton(_fixed(field))
    if given.importation is not None:
        root = jnp.where(endemic | (given.importation > 0), root, 0.0)
    levels = implicit(lambda f: _excess(field, f), root)
    return StateSteady(is_own, field, levels, _chances(field, field.force(levels)))


def _chances(field: MeanField, force: Array) -> Array:
    rates = field.rate_matrix(force)
    return jnp.concatenate([general_form(rates[kind, kind]) for kind in field.kinds])


def levels_under(field: MeanField, force: Array) -> Array:
    """The steady level of each type under a fixed force."""
    rates = field.rate_matrix(force)
    means = [general_means(rates[kind, kind], field.fractions[kind]) for kind in field.kinds]
    return jnp.stack(means).sum(axis=0)


def _excess(field: MeanField, levels: Array) -> Array:
    return levels - levels_under(field, field.force(levels))


def _newton(field: MeanField) -> Array:
    """The excess is convex, so Newton's method falls from 1 to the highest root and never past."""
    eps = float(jnp.finfo(field.w.dtype).eps)
    rounding = 8 * float(field.states.cases.max()) * eps

    def improve(levels: Array) -> tuple[Array, Array]:
        slopes, excess = jax.jacfwd(lambda f: (_excess(field, f),) * 2, has_aux=True)(levels)
        converged = jnp.all(jnp.abs(excess) <= rounding * (levels + eps * levels.max()))
        return jnp.clip(levels - jnp.linalg.solve(slopes, excess), 0.0, 1.0), converged

    return iterate(improve, jnp.ones_like(field.gamma))


def level(model: Model, steady: StateSteady) -> Array:
    mean = jnp.minimum(jnp.sum(steady.levels * steady.field.shares), 1.0)
    return jnp.where(steady.is_own, mean, 0.0)


def member_levels(model: Model, steady: StateSteady) -> Array:
    if model.sizes is None:
        return jnp.where(steady.is_own, steady.levels, 0.0)
    chances = chances_by_size(model, steady)
    fractions = np.arange(len(chances))[:, None] / np.array(list(model.sizes))
    return jnp.sum(chances * fractions.astype(chances.dtype), axis=0)


def chances_by_size(model: Model, steady: StateSteady) -> Array:
    """The chance of each count, as (k, size), for every size that the model lists."""
    sizes = list(model.sizes or [model.n or 0])
    force = jnp.where(steady.is_own, steady.field.force(steady.levels)[0], 0.0)

    def chances(n: int) -> Array:
        rates = Rates(w=pair_rate(model.w, n, model.exponent), force=force, gamma=model.gamma)
        return jnp.pad(general_form(States.of(n).rate_matrix(rates)), (0, max(sizes) - n))

    return jnp.stack([chances(n) for n in sizes], axis=1)


def state_chances(model: Model, steady: StateSteady) -> Array:
    return jnp.where(steady.is_own, steady.chances, steady.field.states.cases == 0)


def distribution(model: Model, steady: StateSteady) -> Array:
    states = steady.field.states
    chances = state_chances(model, steady) * steady.field.kind_shares[states.kind]
    return jax.ops.segment_sum(chances, states.cases, max(model.sizes or states.cases) + 1)


def growth_rate(model: Model) -> Array:
    field = MeanField.of(model)
    endemic = is_endemic(model)
    inside, clearing = _outbreaks(field)
    # The rate at which a household in each state starts outbreaks in each state.
    seeding = field.fractions[field.infected] @ field.b.T @ _first_cases(field)
    rates = inside + seeding
    leak = clearing - seeding.sum(axis=1)
    sign = jnp.where(endemic, 1.0, -1.0)

    def is_beyond(size: Array) -> Array:
        shifted = lax.stop_gradient(leak) + sign * size
        _, pivot = eliminate(lax.stop_gradient(rates), shifted, jnp.zeros_like(rates[:, :0]))
        return (pivot > 0) == endemic

    fastest_growth = seeding.sum(axis=1).max()
    fastest_decay = jnp.min(inside.sum(axis=1) + clearing)
    bound = lax.stop_gradient(jnp.where(endemic, fastest_growth, fastest_decay))
    # The eigenvalue is only as precise as the fastest rate allows, so it gives just the slopes.
    rough = perron_root(rates - jnp.diag(leak + rates.sum(axis=1)))
    return sign * first_true(is_beyond, bound) + (rough - lax.stop_gradient(rough))
