"""Hairer and Wanner's Rodas4, for a vector field that does not depend on time.

It is L-stable and of order 4; its error estimate and its interpolation are of order 3. Diffrax's
implicit solvers take rounding noise in their Newton iteration for divergence, and so stall at a
stiff steady state. A Rosenbrock method has no such iteration. Diffrax's driver also takes seconds
to import and trace, and its host callbacks keep a program out of JAX's cache on disk.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

_STEPS = 20_000
# The error estimate sees no derivatives. From a start that is steady already, slow growth of the
# step is all that keeps them accurate.
_STEP_GROWTH = 1.1

_DIAGONAL = 0.25
_LATE = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_POSITIONS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LATE,
    (*_LATE, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795922521,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_OUTPUTS = (
    (*_LATE, 1.0, 1.0),
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)


def _table(rows: tuple[tuple[float, ...], ...], dtype: Any) -> np.ndarray:
    return np.array([row + (0.0,) * (len(_POSITIONS) - len(row)) for row in rows], dtype)


class AcceptedStep(NamedTuple):
    """The last accepted step, as a cubic in time, and how to go on from it."""

    start: Array
    end: Array
    terms: Array  # the state at the start, its change, and two corrections in between
    next_step: Array
    attempts: Array

    @classmethod
    def first(cls, state: Array, step: Array) -> "AcceptedStep":
        """Of no length, at time 0."""
        zero = jnp.zeros_like(step)
        terms = jnp.pad(state[None], ((0, 3), (0, 0)))
        return cls(zero, zero, terms, lax.stop_gradient(step), jnp.int32(0))

    def at(self, time: Array) -> Array:
        """The state at a time within the step; NaN if the solver gave up before it."""
        part = (time - self.start) / jnp.where(self.end > self.start, self.end - self.start, 1.0)
        state, change, bend, twist = self.terms
        found = state + part * (change + (1 - part) * (bend + part * twist))
        return found * jnp.where(time <= self.end, 1.0, jnp.nan)


def _stages(field: Callable[[Array], Array], state: Array, duration: Array) -> Array:
    count = len(_POSITIONS)
    dtype = state.dtype
    identity = np.eye(len(state), dtype=dtype)
    factors = lu_factor(identity / _DIAGONAL - duration * jax.jacfwd(field)(state))

    def add_stage(stages: Array, row: Any) -> tuple[Array, None]:
        index, position, coupling = row
        push = duration * field(state + position @ stages) + coupling @ stages
        return stages.at[index].set(lu_solve(factors, push)), None

    rows = np.arange(count, dtype=np.int32), _table(_POSITIONS, dtype), _table(_COUPLINGS, dtype)
    return lax.scan(add_stage, jnp.zeros((count, len(state)), dtype), rows)[0]


def advance(
    field: Callable[[Array], Array], last: AcceptedStep, time: Array, limit: Array
) -> AcceptedStep:
    """Step on until a step covers `time`, never passing `limit`. Derivatives are forward only."""
    relative, absolute = (1e-8, 1e-10) if time.dtype == jnp.float64 else (1e-5, 1e-5)

    def attempt(last: AcceptedStep) -> AcceptedStep:
        state = last.terms[0] + last.terms[1]
        end = jnp.minimum(last.end + last.next_step, limit)
        stages = _stages(field, state, end - last.end)
        terms = jnp.concatenate([state[None], _table(_OUTPUTS, state.dtype) @ stages])
        allowed = absolute + relative * jnp.maximum(jnp.abs(state), jnp.abs(state + terms[1]))
        error = jnp.sqrt(lax.stop_gradient(jnp.mean((stages[-1] / allowed) ** 2)))
        factor = jnp.fmin(jnp.fmax(0.9 * error**-0.25, 0.2), _STEP_GROWTH)  # 0.2 for a NaN
        return AcceptedStep(
            jnp.where(error < 1, last.end, last.start),
            jnp.where(error < 1, end, last.end),
            jnp.where(error < 1, terms, last.terms),
            factor * jnp.minimum(last.next_step, limit - last.end),
            last.attempts + 1,
        )

    def is_short(last: AcceptedStep) -> Array:
        return (last.end < time) & (last.attempts < _STEPS) & jnp.isfinite(last.terms[0].sum())

    return lax.while_loop(is_short, attempt, last)
