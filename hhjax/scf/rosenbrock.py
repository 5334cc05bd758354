"""Hairer and Wanner's Rodas4 as a diffrax solver, for a vector field that does not depend on time.

Diffrax's implicit solvers take rounding noise in their Newton iteration for divergence, and so
stall at a stiff steady state. A Rosenbrock method has no such iteration, and compiles sooner.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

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


def _table(rows: tuple[tuple[float, ...], ...], dtype: Any) -> Array:
    return jnp.array([row + (0.0,) * (len(_POSITIONS) - len(row)) for row in rows], dtype)


class _Cubic(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    start: Array
    terms: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        part = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1.0)
        change, bend, twist = self.terms
        return self.start + part * (change + (1 - part) * (bend + part * twist))


class Rodas4(diffrax.AbstractAdaptiveSolver):
    """L-stable and of order 4. Its error estimate and its interpolation are of order 3."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Cubic

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        duration = t1 - t0
        jacobian = jax.jacfwd(lambda y: terms.vf(t0, y, args))(y0)
        factors = lu_factor(jnp.eye(len(y0), dtype=y0.dtype) / _DIAGONAL - duration * jacobian)

        def add_stage(stages: Array, row: Any) -> tuple[Array, None]:
            index, position, coupling = row
            push = duration * terms.vf(t0, y0 + position @ stages, args) + coupling @ stages
            return stages.at[index].set(lu_solve(factors, push)), None

        count = len(_POSITIONS)
        rows = jnp.arange(count), _table(_POSITIONS, y0.dtype), _table(_COUPLINGS, y0.dtype)
        stages, _ = lax.scan(add_stage, jnp.zeros((count, len(y0)), y0.dtype), rows)
        outputs = _table(_OUTPUTS, y0.dtype) @ stages
        dense = {"start": y0, "terms": outputs}
        return y0 + outputs[0], stages[-1], dense, None, diffrax.RESULTS.successful
