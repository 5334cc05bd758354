"""The level over time.

The chances of the infected states are held as `fraction * exp(growth) * shape`, with the shape's
level kept at 1. So the error stays relative, however small the start or deep the decay.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from hhjax import limits
from hhjax.errors import InputError
from hhjax.model import Model
from hhjax.scf.batch import bounded, pointwise
from hhjax.scf.numerics import with_forward_jacobian
from hhjax.scf.states import Chain, States

_STATES = 2_000
_STEPS = 20_000
# The controller sees no derivatives. From a start that is steady already, slow growth of the step
# is all that keeps them accurate.
_STEP_GROWTH = 1.1


def trajectory(model: Model, times: Any, fraction: Any) -> Array:
    """The level at each of `times`, along the last axis, by an adaptive method for stiff equations.

    At time 0 each person is infected with probability `fraction`, which broadcasts with the rates.
    The result is differentiable in both, but not in `times`. A failed solve gives NaN. Each step
    costs the cube of the number of household states.
    """
    times = bounded("times", times, limits.TIME)
    if np.ndim(times) != 1 or len(times) == 0:
        raise InputError("times must be a list or a one-dimensional array of at least one time.")
    if sum(getattr(model, "sizes", None) or ()) > _STATES:
        raise InputError(f"For a trajectory the sizes may sum to at most {_STATES}. Use fewer.")
    fraction = bounded("fraction", fraction, 1.0)
    return pointwise(_at_point, model, fraction, shared=(_fixed(times),))


@jax.custom_jvp
def _fixed(times: Any) -> Any:
    return times


@_fixed.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise InputError("trajectory has no derivative in times. Apply jax.lax.stop_gradient to them.")


def _at_point(model: Model, fraction: Array, times: Array) -> Array:
    values, rebuild = ravel_pytree((model, fraction))
    valid = (fraction >= 0) & (fraction <= 1) & jnp.all((times >= 0) & (times < jnp.inf))
    order = jnp.argsort(times)
    solve = with_forward_jacobian(lambda values, times: _solve(times, *rebuild(values)))
    levels = solve(values, jnp.where(valid, times[order], 0.0))
    return levels[jnp.argsort(order)] * jnp.where(valid, 1.0, jnp.nan)


def _solve(times: Array, model: Model, fraction: Array) -> Array:
    import diffrax

    from hhjax.scf.rosenbrock import Rodas4

    chain = Chain.of(model)
    precise = fraction.dtype == jnp.float64
    fastest = jnp.max(chain.infection(chain.b.sum(axis=1)) + chain.recovery())
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, state, __: _drift(chain, fraction, state)),
        Rodas4(),
        t0=jnp.zeros_like(fraction),
        t1=times[-1],
        dt0=lax.stop_gradient(0.01 / fastest),
        y0=jnp.append(_first_shape(chain.states, fraction), 0.0),
        saveat=diffrax.SaveAt(ts=times, fn=lambda _, state, __: _level(chain, fraction, state)),
        stepsize_controller=diffrax.PIDController(
            rtol=1e-8 if precise else 1e-5,
            atol=1e-10 if precise else 1e-5,
            factormax=_STEP_GROWTH,
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=_STEPS,
        throw=False,
    )
    levels = solution.ys * jnp.where(solution.result == diffrax.RESULTS.successful, 1.0, jnp.nan)
    return levels - lax.stop_gradient(jnp.maximum(levels - 1, 0.0))


def _infected(states: States) -> np.ndarray:
    return np.flatnonzero(states.counts.any(axis=1))


def _scale(fraction: Array, state: Array) -> Array:
    # From a fraction of 0 the growth has no end, and 0 times infinity is NaN.
    return fraction * jnp.exp(jnp.minimum(state[-1], math.log(jnp.finfo(state.dtype).max) - 1))


def _type_levels(states: States, shape: Array) -> Array:
    return shape @ (states.counts[_infected(states)] / states.people[None])


def _level(chain: Chain, fraction: Array, state: Array) -> Array:
    return _scale(fraction, state) * (_type_levels(chain.states, state[:-1]) @ chain.shares)


def _drift(chain: Chain, fraction: Array, state: Array) -> Array:
    states, shape, scale = chain.states, state[:-1], _scale(fraction, state)
    infected = _infected(states)
    scaled = jnp.zeros(len(states.kind), state.dtype).at[infected].set(shape)
    clear = 1 - scale * jax.ops.segment_sum(scaled, states.kind, states.kind[-1] + 1)
    chances = jnp.where(states.counts.any(axis=1), scale * scaled, clear[states.kind])
    levels = _type_levels(states, shape)
    flux = (
        chain.infection(jnp.zeros_like(levels)) * scaled[states.lower]
        + states.susceptible * chain.force(levels)[states.target] * chances[states.lower]
        - chain.recovery() * scaled[states.upper]
    )
    change = jnp.zeros_like(scaled).at[states.upper].add(flux).at[states.lower].add(-flux)[infected]
    level = levels @ chain.shares
    # Any rate is exact here. The second term stops rounding errors from moving the shape's level.
    growth = _type_levels(states, change) @ chain.shares / level + chain.gamma.max() * (level - 1)
    return jnp.append(change - growth * shape, growth)


def _first_shape(states: States, fraction: Array) -> Array:
    """The binomial chance of each infected state, over `fraction`."""
    counts, present = (table[_infected(states)] for table in (states.counts, states.present))
    log_factorial = np.vectorize(lambda x: math.lgamma(x + 1))
    logs = (log_factorial(present) - log_factorial(counts) - log_factorial(present - counts)).sum(1)
    sick, sick_logs = _power(fraction, counts.sum(axis=1) - 1)
    well, well_logs = _power(1 - fraction, (present - counts).sum(axis=1))
    return sick * well * jnp.exp(logs.astype(fraction.dtype) + sick_logs + well_logs)


def _power(base: Array, exponents: np.ndarray) -> tuple[Array, Array]:
    """`base ** exponents` as a factor and a log, with two exact derivatives at a base of 0."""
    factor = math.prod(jnp.where(exponents > taken, base, 1.0) for taken in range(3))
    tiny = jnp.finfo(base.dtype).tiny
    return jnp.asarray(factor), np.maximum(exponents - 3, 0) * jnp.log(jnp.maximum(base, tiny))
