"""The update rule of the paper's simulations, which tends to the model as `tau` tends to 0.

In a step, one infected person infects each housemate with probability `w tau` and each person in
range with probability `b tau / (2 L n)`. Then one infected person, chosen afresh, recovers with
probability `gamma tau`. The step takes `tau / I`, with `I` the number infected at its start.

A move here is part of a step: a geometric skip to the next contact that succeeds, or the closing
chance of recovery. So a step's cost does not grow with `L`.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines.contract import Engine
from hhjax.engines.exact import reach
from hhjax.errors import SettingError
from hhjax.kernels import case_list
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.steps import window_offset, wrap
from hhjax.kernels.streams import below, halves, uniform
from hhjax.model.links import Window
from hhjax.model.point import Point

_MOVES_PER_BLOCK = 32


class Stepping(NamedTuple):
    cases: Any
    source: Array  # the household of the person who is infecting
    cursor: Array  # the contacts tried so far: housemates first, then the people in range


def _chances(point: Point) -> dict[str, float]:
    assert point.tau is not None
    return {
        "w * tau": point.w * point.tau if point.n > 1 else 0.0,
        "b * tau / (2 L n)": point.b * point.tau / (point.neighbours * point.n),
        "gamma * tau": point.gamma * point.tau,
    }


def _mean_skip(chance: float) -> np.float64:
    """The floor of an exponential variate times this counts the failures before a success."""
    if chance >= 1:
        return np.float64(0)
    return np.float64(-1 / math.log1p(-chance) if chance > 0 else math.inf)


class Sequential(Engine):
    """A tick is `tau`."""

    has_positions = True
    scope = (
        "households of one size and type, on a ring or under random mixing, with no importation, "
        "intervention, baseline, season, spread or table of people"
    )

    @classmethod
    def takes(cls, point: Point) -> bool:
        is_plain = len(point.households.sizes) == 1 and not point.households.members
        is_plain &= point.people is None and not point.spread
        return is_plain and not point.is_driven and isinstance(point.layout.links, Window)

    def check(self, point: Point) -> None:
        super().check(point)
        name, chance = max(_chances(point).items(), key=lambda item: item[1])
        if chance > 1 + 1e-12:
            raise SettingError(
                "simulation.tau",
                f"the sequential rule uses {name} = {chance:g} as a probability, which cannot be "
                f"above 1. Lower tau to {(point.tau or 0) / chance:g} or less.",
            )

    def rates(self, point: Point) -> LaneRates:
        assert point.tau is not None
        home, away, recovery = _chances(point).values()
        return reach(point.layout.links) | {
            "pace": np.float64(1 / point.tau),
            "skip_home": _mean_skip(home),
            "skip_away": _mean_skip(away),
            "recovers": np.float64(recovery),
        }

    def seconds(self, point: Point) -> float:
        assert point.tau is not None
        return 25e-9 * (3 / point.tau + point.activity) * point.typical_infected

    def rarest_chance(self, point: Point) -> float:
        return 1.0  # its chances have 52 bits

    def enrol(self, census: Array, rates: LaneRates, table: Table) -> Stepping:
        zeros = jnp.zeros(census.shape[1], np.int32)
        return Stepping(case_list.enrol(self, census), zeros, zeros)

    def take_census(self, population: Stepping) -> Array:
        return population.cases.counts

    def first_wait(self, state: State, rates: LaneRates) -> Array:
        return 1 / state.infected.astype(np.float64)

    def _next_success(self, cursor: Array, chance: Array, rates: LaneRates) -> tuple[Array, ...]:
        """Whether a contact succeeds, its household's offset, its member, and the new cursor."""
        n = self.n
        at_home = cursor < self.n - 1
        end = jnp.where(at_home, n - 1, n - 1 + n * rates["neighbours"])
        skip = -jnp.log(chance) * jnp.where(at_home, rates["skip_home"], rates["skip_away"])
        contact = cursor + jnp.minimum(skip, end - cursor).astype(np.int32)
        succeeds = contact < end
        neighbour, member = jnp.divmod(contact - (n - 1), np.int32(n))
        offset = jnp.where(
            succeeds & ~at_home, window_offset(neighbour, rates["behind"], self.m), 0
        )
        return succeeds, offset, jnp.where(at_home, contact + 1, member), contact + succeeds

    def _move(self, state: State, rates: LaneRates, until: Array) -> State:
        opened, source, cursor = state.population
        flat = case_list.apply_write(*opened)
        due = self.is_due(state, until)
        infected = state.infected
        person = below(halves(state.stream.words(0))[0], infected)
        chance = uniform(state.stream.words(1))

        closing = cursor == self.n - 1 + self.n * rates["neighbours"]
        home = jnp.where(closing | (cursor == 0), case_list.home_of(flat, person), source)
        succeeds, offset, member, tried = self._next_success(cursor, chance, rates)
        found, count = case_list.find(flat, person, wrap(home + offset, self.m))
        infects = due & succeeds & (member >= count)
        recovers = due & closing & (chance < rates["recovers"])
        change = infects.astype(np.int32) - recovers.astype(np.int32)

        after = infected + change
        step = Stepping(
            (flat, case_list.plan_write(found, infected, count, change)),
            jnp.where(due, home, source),
            jnp.where(due, jnp.where(closing, 0, tried), cursor),
        )
        wait = jnp.where(due & closing & (after > 0), 1 / after.astype(np.float64), 0)
        return state._replace(
            population=step,
            infected=after,
            squares=state.squares + change * (2 * count + change),
            clock=state.clock + wait,
            stream=state.stream.skip(2 * due),
        )

    def advance(self, state: State, rates: LaneRates, table: Table, until: Array) -> State:
        step = state.population
        state = state._replace(population=step._replace(cases=case_list.flattened(step.cases)))
        state = lax.fori_loop(0, _MOVES_PER_BLOCK, lambda _, s: self._move(s, rates, until), state)
        step = state.population
        return state._replace(population=step._replace(cases=case_list.unflattened(*step.cases)))
