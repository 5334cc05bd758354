"""Small departures from a steady state, at constant rates."""

import math
from typing import Any

import numpy as np

from hhjax.model.field import Field
from hhjax.model.programme import Factors
from hhjax.scf.sparse.classes import counted, why_too_many
from hhjax.scf.sparse.stepping import SolverFailed
from hhjax.scf.sparse.system import System, system_of

LNA_STATES = 300  # which costs their cube


class _Outbreaks:
    """The infected states of households under no force, and how a faint one starts outbreaks."""

    def __init__(self, system: System, factors: Factors) -> None:
        infected = np.flatnonzero(system.is_infected)
        inside, recovery, *outside = system.edge_rates
        whole = system.generator(factors.w * inside + factors.gamma * recovery)
        self.generator = whole[infected][:, infected].tocsc()
        starts = [system.generator(rates) @ (1.0 * ~system.is_infected) for rates in outside]
        self.starts = np.array(starts).T[infected]
        self.forces = factors.b * system.b @ system.reading[:, infected]

    def gain(self, growth: float) -> float:
        """The outbreaks that one starts, discounted at this rate. It may be infinite."""
        from scipy import sparse  # slow to import
        from scipy.sparse.linalg import splu

        size = len(self.starts)
        try:
            solver = splu(growth * sparse.eye_array(size, format="csc") - self.generator)
        except RuntimeError:  # it is singular
            return math.inf
        times = solver.solve(np.column_stack([np.ones(size), self.starts]))
        if not np.all((times[:, 0] > 0) & (times[:, 0] < math.inf)):
            return math.inf
        return float(np.abs(np.linalg.eigvals(self.forces @ times[:, 1:])).max())


def reproduction_number(system: System, factors: Factors) -> float:
    """It loses a digit for each power of 10 by which an outbreak outlasts a case."""
    outbreaks = _Outbreaks(system, factors)
    return outbreaks.gain(0.0) if outbreaks.forces.any() else 0.0


def growth_rate(field: Field) -> float:
    """It is good to about 1e-14 of the fastest rate."""
    from scipy.optimize import brentq

    outbreaks = _Outbreaks(system_of(field._replace(spread=0.0)), Factors())
    low = 1.01 * outbreaks.generator.diagonal().max() - 1e-300
    high = 1.01 * (outbreaks.starts.sum(axis=0) @ outbreaks.forces).max() + 1e-300
    precision = 1e-14 * (high - low)
    return brentq(
        lambda r: 1 / (1 + outbreaks.gain(r)) - 0.5, low, high, xtol=precision, maxiter=500
    )


def why_no_variance(field: Field) -> str | None:
    if field.season is not None:
        return "The linear-noise approximation needs a steady state, and a season leaves none."
    if counted(field)[0] > LNA_STATES:
        return (
            f"With people or spread, the linear-noise approximation takes up to {LNA_STATES} "
            "states of households, and these have more. Simulate for the variance."
        )
    return why_too_many(field)


def variance(field: Field) -> float:
    """Of the total infected, over `m`. With a spread it includes the drawing of the exposures."""
    from scipy.linalg import solve_continuous_lyapunov

    system = system_of(field)
    chances = system.steady
    level = system.level(chances)
    if not level:
        return 0.0
    force = field.b * level + field.importation
    jacobian, noise = _linearised(system, chances, force)
    states, nodes = system.states, len(chances)
    infected = np.tile(system.is_infected, nodes)
    cases = np.tile(states.cases, nodes)[infected]
    rates = -np.linalg.eigvals(jacobian).real
    if not rates.min() > 1e-10 * rates.max():
        raise SolverFailed
    in_time = np.sum(solve_continuous_lyapunov(jacobian.T, -np.outer(cases, cases)) * noise)
    # A household's mean count depends on its exposure, and the field amplifies the difference.
    means = np.add.reduceat(chances * states.cases, system.firsts, axis=1)
    scatter = system.node_weights @ (means - system.node_weights @ means) ** 2
    above, below = (system.level(system.under(force * (1 + x))) for x in (1e-5, -1e-5))
    margin = 1 - field.b * (above - below) / (2e-5 * force)
    return float(in_time + scatter @ system.classes.shares / margin**2)


def _linearised(system: System, chances: np.ndarray, force: float) -> tuple[Any, Any]:
    """The drift's Jacobian and the jumps' covariance, for the infected states' shares."""
    from scipy.linalg import block_diag

    states = system.states
    edges, infected = states.edges, system.is_infected
    inside, recovery, outside = system.edge_rates
    unit = np.eye(len(infected))
    jumps = (unit[edges.target] - unit[edges.source])[:, infected]
    # A share that an infected state gains is lost to its kind's state with nobody infected.
    gains = (unit - unit[system.firsts[states.kind]])[infected][:, edges.source]
    drifts, noises, responses = [], [], []
    for factor, weight, own in zip(system.exposures, system.node_weights, chances, strict=True):
        rates = inside + recovery + factor * force * outside
        occupied = (weight * system.classes.shares[states.kind] * own)[edges.source]
        drifts.append((gains * rates @ jumps).T)
        noises.append(jumps.T * (rates * occupied) @ jumps)
        responses.append(factor * outside * occupied @ jumps)
    by_state = system.field.b * np.tile(states.cases[infected], len(chances)) / system.mean_size
    return block_diag(*drifts) + np.outer(np.concatenate(responses), by_state), block_diag(*noises)
