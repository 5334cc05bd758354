"""The chances over a time in which the rates are fixed.

An explicit method starts. Where its stability would force many steps, an implicit one takes over.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hhjax.model.programme import Detection, Factors
from hhjax.scf.sparse.system import System

_RELATIVE = 1e-8
_ABSOLUTE = 1e-10  # times the level
_LINEAR = 1e-100  # a level at which the equations are linear to every digit
_FALL = 1e-2  # of the level, after which the tolerance is set anew
_RISE = 1e8
_EXPLICIT_STEPS = 150
_MOST_STEPS = 50_000
_SAMPLED_VALUES = 2**20
GONE = 550.0  # a depth at which the level rounds to 0


class SolverFailed(ArithmeticError):
    pass


class Distribution(NamedTuple):
    """The infected states' chances are `exp(depth)` times the true, so no level underflows."""

    chances: np.ndarray
    depth: float = 0.0

    def level(self, system: System) -> float:
        return system.level(self.chances) * math.exp(-self.depth)

    def rescaled(self, system: System, is_imported: bool) -> "Distribution":
        chances = self.chances.clip(0)
        level = system.level(chances)
        if not self.depth and (is_imported or not 0 < level < _LINEAR):
            return Distribution(system.normalized(chances))
        depth = 0.0 if is_imported or not level else max(self.depth + math.log(_LINEAR / level), 0)
        factors = np.where(system.is_infected, math.exp(depth - self.depth), 1.0)
        return Distribution(system.normalized(chances * factors), depth)


class Stretch(NamedTuple):
    start: float
    end: float
    factors: Factors
    detection: Detection = Detection()


class SolverStep(NamedTuple):
    """One that the solver has just made. It holds until the next is asked for."""

    origin: float  # of the solver's clock, which starts at 0 to keep its digits
    solver: Any
    state: Distribution  # at its end

    @property
    def start(self) -> float:
        return self.origin + self.solver.t_old

    @property
    def end(self) -> float:
        return self.origin + self.solver.t

    def levels(self, system: System, times: np.ndarray) -> np.ndarray:
        between = self.solver.dense_output()
        pieces = np.array_split(
            times - self.origin, 1 + len(times) * self.solver.n // _SAMPLED_VALUES
        )
        types = len(system.type_shares)
        found = [system.type_shares @ between(piece)[-types:] for piece in pieces]
        return np.concatenate(found) * math.exp(-self.state.depth)

    def integral(self) -> np.ndarray:
        """Of the chances over the step, by Gauss's rule. A depth leaves it too small to matter."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = self.solver.step_size / 2
        values = self.solver.dense_output()(self.solver.t_old + half * (nodes + 1)) @ weights
        return half * values[: self.state.chances.size].reshape(self.state.chances.shape)


def steps(system: System, state: Distribution, stretch: Stretch) -> Iterator[SolverStep]:
    """There are none if nothing can change, since nobody is infected or imported."""
    from scipy.integrate import BDF, DOP853  # slow to import

    importation = stretch.factors.importation * system.field.importation
    shape, size = state.chances.shape, state.chances.size
    equations = _Equations(system, stretch)
    duration = stretch.end - stretch.start
    elapsed = 0.0
    count = 0
    is_stiff = False
    while elapsed < duration:
        state = state.rescaled(system, importation > 0)
        levels = system.type_levels(state.chances)
        scale = system.type_shares @ levels + importation * min(duration, equations.recovery_time)
        if scale == 0:
            return
        start = np.append(state.chances, levels)
        options: dict[str, Any] = {"rtol": _RELATIVE, "atol": _ABSOLUTE * scale}
        options |= {"jac": equations.jacobian, "rtol": _RELATIVE / 10} if is_stiff else {}
        pace = equations.pace(levels)
        left = duration - elapsed
        first = min(left, 1 / pace if pace else left)
        method = BDF if is_stiff else DOP853
        solver = method(equations.drift, 0.0, start, left, first_step=first, **options)
        while solver.status == "running":
            with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
                solver.step()
            count += 1
            if solver.status == "failed" or count > _MOST_STEPS:
                raise SolverFailed
            state = Distribution(solver.y[:size].reshape(shape), state.depth)
            yield SolverStep(stretch.start + elapsed, solver, state)
            level = system.type_shares @ solver.y[size:]
            if level > _RISE * scale or level < _FALL * system.type_shares @ levels:
                break
            is_slow = count > 10 and left - solver.t > _EXPLICIT_STEPS * solver.step_size
            if is_slow and not is_stiff and solver.step_size * equations.pace(solver.y[size:]) > 2:
                is_stiff = True
                break
        elapsed = duration if solver.status == "finished" else elapsed + solver.t
        release(solver)


def release(solver: Any) -> None:
    """SciPy's solvers refer to themselves, so their arrays would pile up until a collection."""
    vars(solver).clear()


def after(system: System, state: Distribution, stretch: Stretch) -> Distribution:
    for step in steps(system, state, stretch):
        state = step.state
    return state


class _Equations:
    """For the chances, and then the level of each type."""

    def __init__(self, system: System, stretch: Stretch) -> None:
        self.system = system
        self.factors = stretch.factors
        self.terms, self.leaving = system.terms(stretch.detection)
        self.types = len(system.type_shares)
        self.size = self.terms.shape[1]
        self.recovery_time = 1 / np.max(system.field.gamma)

    def pace(self, levels: np.ndarray) -> float:
        """The highest rate at which any state is left."""
        return float((self.system.coefficients(self.factors, levels) @ self.leaving).max())

    def drift(self, _: float, values: np.ndarray) -> np.ndarray:
        coefficients = self.system.coefficients(self.factors, values[-self.types :])
        return coefficients @ (self.terms @ values).reshape(-1, self.size)

    def jacobian(self, _: float, values: np.ndarray) -> Any:
        from scipy import sparse

        coefficients = self.system.coefficients(self.factors, values[-self.types :])
        at_fixed_force = sparse.kron(coefficients[None], sparse.eye_array(self.size)) @ self.terms
        by_force = (self.terms @ values).reshape(-1, self.size)[-self.types :]
        by_level = by_force.T @ (self.factors.b * self.system.b)
        return sparse.hstack([at_fixed_force.tocsc()[:, : -self.types], by_level], "csc")
