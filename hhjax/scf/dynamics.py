"""The level over time, through any programme of interventions."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from hhjax import limits
from hhjax.errors import InputError
from hhjax.model import Model
from hhjax.model.programme import Change, Factors, Programme
from hhjax.numerics import with_forward_jacobian
from hhjax.scf import scaled, sparse
from hhjax.scf.batch import bounded, extras, is_traced, on_host, pointwise
from hhjax.scf.mean_field import MeanField
from hhjax.scf.rosenbrock import AcceptedStep, advance
from hhjax.scf.scaled import Scaled
from hhjax.scf.steady import theory

_STATES = 2_000


def trajectory(model: Model, times: Any, fraction: Any) -> Array:
    """The level at each of `times`, along the last axis, by an adaptive method for stiff equations.

    At time 0 each person is infected with probability `fraction`, which broadcasts with the rates.
    The result is differentiable in both, but not in `times`; the derivative in an importation of
    exactly 0 is NaN. A failed solve gives NaN. Each step costs the cube of the number of household
    states. With people, spread or a season it is linear in them, and there are no derivatives.
    """
    return follow(model, times, bounded("fraction", fraction, 1.0))


def follow(model: Model, times: Any, fraction: Any, programme: Programme = ()) -> Array:
    """`trajectory` through a programme. A `fraction` of None starts from the steady state.

    A sample at the time of a treatment shows the state after it. Programmes of about one length
    share a compiled program.
    """
    times = bounded("times", times, limits.TIME)
    if np.ndim(times) != 1 or len(times) == 0:
        raise InputError("times must be a list or a one-dimensional array of at least one time.")
    start = () if fraction is None else (fraction,)
    if needs_sparse(model, programme):
        if is_traced(times):
            raise InputError(
                "With people, spread or a season, times cannot be traced. Give numbers."
            )
        course = functools.partial(sparse.course, np.asarray(times, float), programme)
        return on_host(course, model, *start, what="a trajectory")
    check_size(model)
    kernel = _from_fraction if start else _from_steady_state
    levels = pointwise(kernel, model, *start, shared=(_fixed(times), _table(programme)))
    if model.importation is None:
        return levels
    flat = _flat(model.importation).astype(levels.dtype)
    return levels + jnp.broadcast_to(flat[..., None], levels.shape)


def needs_sparse(model: Model, programme: Programme) -> bool:
    return bool(extras(model)) or not all(change.is_plain for change in programme)


def check_size(model: Model) -> None:
    if sum(getattr(model, "sizes", None) or ()) > _STATES:
        raise InputError(f"For a trajectory the sizes may sum to at most {_STATES}. Use fewer.")


def _table(programme: Programme) -> np.ndarray:
    """A row for each change, filled up to a power of 2 with changes that never come."""
    length = 1 << max(len(programme) - 1, 7).bit_length() if programme else 0
    changes = [*programme, *[Change(np.inf, Factors())] * (length - len(programme))]
    rows = [(c.time, c.treat, c.by_household, *c.factors) for c in changes]
    return np.array(rows, float).reshape(length, 3 + len(Factors._fields))


@jax.custom_jvp
def _fixed(times: Any) -> Any:
    return times


@_fixed.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise InputError("trajectory has no derivative in times. Apply jax.lax.stop_gradient to them.")


@jax.custom_jvp
def _flat(importation: Any) -> Array:
    """0, with a slope of NaN at no importation, which the scaled chances cannot follow."""
    return jnp.zeros(np.shape(importation))


@_flat.defjvp
def _flat_jvp(primals: Any, tangents: Any) -> Any:
    zeros = _flat(*primals)
    return zeros, (tangents[0] * jnp.where(primals[0] == 0, jnp.nan, 0.0)).astype(zeros.dtype)


def _from_steady_state(model: Model, times: Array, changes: Array) -> Array:
    return _from_fraction(model, None, times, changes)


def _from_fraction(model: Model, fraction: Array | None, times: Array, changes: Array) -> Array:
    values, rebuild = ravel_pytree((model, fraction))
    valid = jnp.all((times >= 0) & (times < jnp.inf))
    times = jnp.where(valid, times, 0.0)
    if fraction is not None:
        valid &= (fraction >= 0) & (fraction <= 1)
    solve = with_forward_jacobian(lambda values, *shared: _solve(*rebuild(values), *shared))
    return solve(values, times, changes) * jnp.where(valid, 1.0, jnp.nan)


class _Interval(NamedTuple):
    """The time from one change to the next. Its clock starts at 0, to keep its digits."""

    origin: Array
    factors: Array
    floor: Array  # about the least level that importation allows
    factor: Array  # of the scaled chances
    step: AcceptedStep


def _with_factors(field: MeanField, factors: Array) -> MeanField:
    by = dict(zip(Factors._fields, factors, strict=True))
    given = {name: rate for name in by if (rate := getattr(field, name)) is not None}
    return field._replace(**{name: rate * by[name] for name, rate in given.items()})


def _begin(field: MeanField, state: Scaled, time: Array, factors: Array) -> _Interval:
    # The greater of the rates, since all the factors may be 0.
    fast = _with_factors(field, jnp.maximum(factors, 1.0))
    pace = jnp.max(fast.rate_matrix(fast.force(jnp.ones_like(fast.gamma))).sum(axis=1))
    importation = _with_factors(field, factors).importation
    floor = jnp.zeros_like(pace)
    if importation is not None:
        floor = lax.stop_gradient(importation / pace)
        state = scaled.rebased(field, state, floor)
    return _Interval(
        time, factors, floor, state.factor, AcceptedStep.first(state.vector, 0.01 / pace)
    )


def _reach(
    field: MeanField, interval: _Interval, time: Array, limit: Array
) -> tuple[_Interval, Scaled]:
    current = _with_factors(field, interval.factors)
    elapsed = time - interval.origin

    def drift(vector: Array) -> Array:
        return scaled.drift(current, Scaled(interval.factor, vector), interval.floor)

    step = advance(drift, interval.step, elapsed, limit - interval.origin)
    return interval._replace(step=step), Scaled(interval.factor, step.at(elapsed))


def _solve(model: Model, fraction: Array | None, times: Array, changes: Array) -> Array:
    field = MeanField.of(model)
    solver = theory(model)
    if fraction is None:
        start = scaled.from_chances(field, solver.state_chances(model, solver.solve(model)))
    else:
        start = scaled.from_fraction(field, fraction)
    # One list of stops. The sort is stable, so a change comes before a sample at its time.
    stops = jnp.concatenate([changes[:, 0], times])
    end = times.max()
    order = jnp.argsort(stops, stable=True)
    limits = jnp.where(order < len(changes), jnp.minimum(stops[order], end), end)

    def visit(interval: _Interval, stop: tuple[Array, Array]) -> tuple[_Interval, Array]:
        index, limit = stop
        interval, state = _reach(field, interval, jnp.minimum(stops[index], end), limit)

        def change() -> _Interval:
            row = changes[index]
            after = scaled.treated(field, state, row[1], row[2] > 0)
            return _begin(field, after, row[0], row[3:])

        if len(changes):
            interval = lax.cond(
                (index < len(changes)) & (stops[index] <= end), change, lambda: interval
            )
        return interval, state.level(field)

    first = _begin(field, start, jnp.zeros_like(end), jnp.ones(len(Factors._fields), end.dtype))
    _, levels = lax.scan(visit, first, (order, lax.cummin(limits, reverse=True)))
    levels = jnp.zeros_like(levels).at[order].set(levels)[len(changes) :]
    levels *= jnp.where(jnp.isfinite(levels).all(), 1.0, jnp.nan)
    return levels - lax.stop_gradient(levels - jnp.clip(levels, 0.0, 1.0))
