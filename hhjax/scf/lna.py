"""The linear-noise approximation, without forming a covariance matrix.

With drift `J`, noise `D` and total `c`, the variance is `trace(X D)` where `J'X + XJ + cc' = 0`.
The right side has rank one, so the alternating-direction (ADI) iteration builds `X` from solves
with `shift - J'`. By count, each solve is one sweep down the counts and one up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from hhjax.model import Model
from hhjax.numerics import divide, eliminate, sweep, with_forward_jacobian
from hhjax.scf import by_count, by_state
from hhjax.scf.steady import theory

_SHIFT_RATIO = 3.0
_SOLVES = 20_000


class _System(NamedTuple):
    total: Array  # the number infected, as a function of the state
    resolve: Callable[[Array, Array], Array]  # solves (shift - J') x = y
    jumps: Callable[[Array], Array]  # how much a function changes along each edge
    traffic: Array  # events on each edge, for each household and unit of time
    fastest: Array  # no mode relaxes faster


def variance(model: Model) -> Array:
    """The variance of the total for each household, at one point."""
    rates, rebuild = ravel_pytree(model)

    def solved(model: Model) -> Array:
        return variance_at(model, theory(model).solve(model))

    return with_forward_jacobian(lambda rates: solved(rebuild(rates)))(rates)


def variance_at(model: Model, steady: Any) -> Array:
    """The same from a known steady state, with derivatives in forward mode only."""
    return _by_state(steady) if theory(model) is by_state else _by_count(steady)


def _slowest(system: _System) -> Array:
    """A bound below the rate of every mode, which holds because the epidemic is monotone."""
    added_time = system.resolve(jnp.zeros_like(system.fastest), system.total)
    return lax.stop_gradient(1 / jnp.max(jnp.abs(system.jumps(added_time))))


def _lyapunov(system: _System, slowest: Array) -> Array:
    """Run the shifts from the fastest rate to the slowest, until a whole pass adds nothing."""
    fastest = lax.stop_gradient(system.fastest)
    tolerance = float(jnp.finfo(fastest.dtype).eps) ** 0.75
    # With nobody infected the variance is 0 at once, but its derivative in the importation is not.
    gauge = jnp.where(jnp.any(system.traffic > 0), system.traffic, 1.0)

    def step(state: Any) -> Any:
        shift, remainder, earlier, current, _, count = state
        solution = system.resolve(shift, remainder)
        jumps = system.jumps(solution)
        current += jnp.stack(
            [jnp.sum(2 * shift * jumps * (x * jumps)) for x in (system.traffic, gauge)]
        )
        ends = ~(shift > slowest)
        return (
            jnp.where(ends, fastest, shift / _SHIFT_RATIO),
            remainder - 2 * shift * solution,
            jnp.where(ends, earlier + current, earlier),
            jnp.where(ends, 0.0, current),
            ends & ~(current[1] > tolerance * earlier[1]),
            count + 1,
        )

    zero = jnp.zeros(2, fastest.dtype)
    start = (fastest, system.total, zero, zero, ~(slowest > 0), jnp.int32(0))
    _, _, result, _, converged, _ = lax.while_loop(lambda s: ~s[4] & (s[5] < _SOLVES), step, start)
    return result[0] * jnp.where(converged & (slowest > 0), 1.0, jnp.nan)


def _by_count(steady: by_count.CountSteady) -> Array:
    system = _tail_system(steady.households, steady.f)
    return _unless_critical(steady.is_own, steady.f == 0, _lyapunov(system, _slowest(system)))


def _unless_critical(is_own: Array, is_clear: Array, variance: Array) -> Array:
    """Exactly at the threshold nothing relaxes, so the solve fails; but nobody is infected."""
    return jnp.where(is_own & ~(is_clear & jnp.isnan(variance)), variance, 0.0)


def _tail_system(households: by_count.LikeHouseholds, f: Array) -> _System:
    """The state counts households with at least `k` infected, so each event moves one entry."""
    force = households.force(f)
    one = jnp.ones_like(f)
    k = households.counts[1:, None]
    n = households.n[None]
    shares = households.shares[None]
    (chances, _), (_, response) = jax.jvp(
        lambda h: by_count.occupancy(households, h), (force,), (households.b * one,)
    )
    rises = jax.vmap(households.rise, (0, None))(households.counts, force)
    falls = jnp.broadcast_to(households.fall(households.counts[:, None]), rises.shape)
    exposed = households.b * households.rise_per_force(k - 1) * chances[:-1]
    weights = shares / (households.shares @ households.n)
    total = jnp.asarray(k <= n, f.dtype)
    rate, slope = jax.jvp(households.sustaining_rate, (force,), (one,))
    static_margin = f * slope
    if households.importation is not None:
        # Two forms of 1 - b / rate: the first has no subtraction, and the second no 0 / 0.
        imported = jnp.where(
            f > 0,
            divide(households.importation, jnp.where(f > 0, force, 1.0)),
            1 - divide(households.b, jnp.where(f > 0, 1.0, rate)),
        )
        static_margin = imported + (1 - imported) * static_margin

    def resolve(shift: Array, values: Array) -> Array:
        solved = _tridiagonal(rises, falls, shift, jnp.stack([values, total], 1))
        own, fed = jnp.unstack(solved, axis=1)
        # 1 less the gain of the loop through the field, as a sum that survives near the threshold.
        margin = static_margin + shift * jnp.sum(weights * response[1:] * fed)
        return total * (own + fed * divide(jnp.sum(weights * exposed * own), margin))

    traffic = 2 * shares * falls[1:] * chances[1:]
    return _System(total, resolve, lambda x: x, traffic, 2 * jnp.max(rises[:-1] + falls[1:]))


def _tridiagonal(rises: Array, falls: Array, shift: Array, values: Array) -> Array:
    """Solve `shift - J'` at a fixed force for values of shape (k, column, size). No subtraction."""

    def descend(above: tuple[Array, Array], row: Any) -> Any:
        fall_below, fall, rise_into, rise_out, value = row
        leak = shift + fall * above[0]
        pivot = rise_into + leak
        partial = divide(value + rise_out * above[1], pivot)
        return (divide(leak, pivot), partial), (partial, divide(fall_below, pivot))

    def ascend(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        solution = row[0] + row[1] * below
        return solution, solution

    rises = rises[:, None]
    zeros = jnp.zeros_like(values[0])
    falls = falls[:, None]
    start = (jnp.ones_like(rises[0]), zeros)
    given = (falls[:-1], falls[1:], rises[:-1], rises[1:], values)
    _, rows = sweep(descend, start, given, reverse=True)
    return sweep(ascend, zeros, rows)[1]


def _by_state(steady: by_state.StateSteady) -> Array:
    system = _state_system(steady)
    top = steady.levels.max()
    slowest = _slowest(system)
    eps = jnp.finfo(top.dtype).eps
    # Here the solves subtract, and would lose their digits this near the threshold or this stiff.
    is_far = top > 1e4 * eps
    if steady.field.importation is not None:
        is_far |= slowest > 1e4 * eps * system.fastest
    precise = is_far & (slowest > 1e6 * eps**2 * system.fastest)
    variance = _lyapunov(system, jnp.where(precise, slowest, jnp.nan))
    return _unless_critical(steady.is_own, top == 0, variance)


def _state_system(steady: by_state.StateSteady) -> _System:
    """A function of the state matters only up to a constant, so it is 0 in each kind's mode."""
    _, field, levels, chances = steady
    states = field.states
    edges = states.edges
    force = field.force(levels)
    rates = field.rate_matrix(force)
    of_kind = states.kind[:, None] == np.arange(len(field.clear))
    modes = jnp.argmax(jnp.where(of_kind, chances[:, None], -1.0), axis=0)
    pinned = jnp.arange(len(chances)) == modes[states.kind]
    counts = jnp.asarray(states.counts, chances.dtype)
    counts -= counts[modes[states.kind]]
    inputs = jnp.column_stack([of_kind & ~pinned[:, None], counts])
    # Of all households, the share in the state from which each edge starts.
    occupied = (field.kind_shares[states.kind] * chances)[edges.source]
    people = (field.kind_shares @ states.people[field.clear]).astype(chances.dtype)
    exposed = (field.per_force * occupied)[:, None] * field.b[edges.member] / people[None]

    def jumps(values: Array) -> Array:
        return values[edges.target] - values[edges.source]

    def resolve(shift: Array, values: Array) -> Array:
        free = jnp.where(pinned[:, None], 0.0, rates)
        solved, _ = eliminate(free, shift + pinned, jnp.column_stack([values, inputs]))
        loop = jnp.vstack([-rates[modes] @ solved, exposed.T @ jumps(solved)])
        gains = jnp.linalg.solve(jnp.eye(len(loop), dtype=loop.dtype) - loop[:, 1:], loop[:, 0])
        return solved[:, 0] + solved[:, 1:] @ gains

    traffic = states.edge_rates(field.rates(force)) * occupied
    return _System(counts.sum(axis=1), resolve, jumps, traffic, 2 * rates.sum(axis=1).max())
