"""What both tau-leap engines share.

A leap freezes the force from outside for a step, and moves each household by its exact propagator
under that force. No count can leave `0..n`. The error is of first order in `tau`, and vanishes for
the infinite population's level and threshold, where the force is constant anyway.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines.contract import Engine
from hhjax.errors import SettingError
from hhjax.kernels.state import Rates, State, Table
from hhjax.model.links import Window
from hhjax.model.point import Point


def propagators(point: Point, forces: np.ndarray) -> np.ndarray:
    """For each force, the chance of going from count `k` (axis 1) to each count in one step."""
    from scipy.linalg import expm  # slow to import, and only leaps need it

    assert point.tau is not None
    n, k = point.n, np.arange(point.n + 1)
    generators = np.zeros((len(forces), n + 1, n + 1))
    generators[:, k[:-1], k[1:]] = ((n - k) * (k * point.w + forces[:, None]))[:, :-1]
    generators[:, k[1:], k[:-1]] = k[1:] * point.gamma
    generators[:, k, k] = -generators.sum(2)
    chances = expm(generators * point.tau).clip(0, None)
    chances[forces == 0, 0] = k == 0  # exactly: rounding must not infect a healthy household
    return chances / chances.sum(2, keepdims=True)


class LeapEngine(Engine):
    """A tick is `tau`."""

    moves_by_steps = True
    scope = "one size of household, on a ring or under random mixing, with no intervention"

    @classmethod
    def takes(cls, point: Point) -> bool:
        households, layout = point.households, point.layout
        is_plain = len(households.sizes) == 1 and not (households.members or point.is_driven)
        return (
            is_plain and isinstance(layout.links, Window) and layout.is_mixing != cls.has_positions
        )

    @property
    def has_table(self) -> bool:
        return True

    def check(self, point: Point) -> None:
        super().check(point)
        if point.n > limits.LEAP_HOUSEHOLD_SIZE:
            raise SettingError(
                "model.n",
                f"tau_leap takes households of up to {limits.LEAP_HOUSEHOLD_SIZE}, as its tables "
                "grow with n squared. Use `method: exact`.",
            )
        if (point.tau or 0) * point.activity > limits.LEAP_ATTEMPTS:
            raise SettingError(
                "simulation.tau",
                f"tau * (gamma + (n - 1) w + b) is above {limits.LEAP_ATTEMPTS:g}, where the "
                "propagator loses accuracy. Lower tau.",
            )

    def enrol(self, census: Array, table: Table) -> Array:
        return census

    def take_census(self, population: Array) -> Array:
        return population

    def first_wait(self, state: State, rates: Rates) -> Array:
        return jnp.ones(state.infected.shape, np.float64)

    def stepped(self, state: State, due: Array, population: Array, words: int) -> State:
        """The state with its new population, in which only the due lanes have moved."""
        infected, squares = self.totals(population)
        clock = state.clock + (due & (infected > 0))
        stream = state.stream.skip(jnp.where(due, words, 0))
        return State(population, infected, squares, state.events, clock, stream)
