"""The household's process at one set of parameters, for many households side by side."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.household import Rates, States
from hhjax.household.propagation import memory_time, propagate
from hhjax.household.states import rate_by_transition
from hhjax.likelihood import LARGEST_HOUSEHOLD
from hhjax.likelihood.parameters import named
from hhjax.model import pair_rate

BLOCK = 512  # edges
PHASES = 24  # steps in a season's period
_GAUSS = 0.5 - 12**-0.5  # the first of a step's two points
_OWN = 0.5 + 3**-0.5  # the weight of a half-step's own point, in a Magnus method of order 4


class Setting(NamedTuple):
    """What the parameters act on."""

    covariates: Any  # (row, effect)
    masks: Any  # (factor, effect)
    nodes: Any  # of the standard normal, for the spread
    node_weights: Any
    frequency: Any  # of the season, in radians


class Dynamics(NamedTuple):
    """Its `rates` have a `w` for each household size, from 0."""

    rates: Rates
    effects: Any  # their logs
    log_factors: Any  # (factor, row of covariates)
    exposures: Any  # at each node
    amplitude: Any
    peak: Any  # in radians
    accuracy: Any  # the chance of each result plus 1, (if clear, if infected)

    @classmethod
    def of(cls, vector: Any, setting: Setting, xp: Any = jnp) -> "Dynamics":
        values = named(vector)
        sizes = xp.maximum(xp.arange(LARGEST_HOUSEHOLD + 1.0), 1)
        values |= {
            "w": pair_rate(values["w"], sizes, values["exponent"]),
            "force": values["outside_force"],
        }
        spread, true, false = values["spread"], values["sensitivity"], 1 - values["specificity"]
        return cls(
            Rates(**{name: values[name] for name in Rates._fields if name in values}),
            values["effects"],
            (setting.masks * values["effects"][None]) @ setting.covariates.T,
            xp.exp(spread * setting.nodes - spread**2 / 2),
            values["season_amplitude"],
            values["season_peak"] * setting.frequency,
            xp.array([[1, 1 - false, false], [1, 1 - true, true]]),
        )

    def under(self, force: Any) -> "Dynamics":
        return self._replace(rates=self.rates._replace(force=force))

    def season(self, angle: Any, xp: Any = jnp) -> Any:
        return xp.exp(self.amplitude * xp.cos(angle - self.peak))

    def rates_of(self, size: Any, factors: Any) -> Rates:
        """Of people with these three factors, in households of this size."""
        return self.rates._replace(w=self.rates.w[size]).of_person(*factors)

    def memory(self, size: Any, season: Any, xp: Any = jnp) -> Any:
        """A time that is as good as any longer one, whoever lives in the household."""
        low, high = (
            self.rates_of(size, xp.exp(extreme(self.log_factors, axis=1)))
            for extreme in (xp.min, xp.max)
        )
        return memory_time(low._replace(w=high.w, force=low.force * season), size)


class PackedEdges(NamedTuple):
    source: Any
    target: Any
    transition: Any
    ways: Any  # 0 for padding
    row: Any  # the covariates of the member whom it befalls


class Chains(NamedTuple):
    """The states of many households, one after another, and the edges between them."""

    size: Any  # (state,)
    cases: Any
    edges: PackedEdges  # as many as a multiple of BLOCK
    blocks: Any  # that hold any edge

    def flows(self, process: Dynamics) -> Callable[[Array], Array]:
        """The rates of the edges, as a function of each state's factor on the outside force."""
        edges = self.edges
        own = process.rates_of(self.size[edges.source], jnp.exp(process.log_factors)[:, edges.row])
        cases = self.cases[edges.source]

        def at(season: Array) -> Array:
            rates = own._replace(force=own.force * season[edges.source])
            return edges.ways * rate_by_transition(rates, cases, edges.transition)

        return at

    def stepper(self, process: Dynamics, seasonal: bool) -> Callable[[Array, Array, Array], Array]:
        """The chances after each state's time, under each state's factor on the outside force."""
        flows, source, target = self.flows(process), self.edges.source, self.edges.target

        def step(chances: Array, season: Array, time: Array) -> Array:
            time = jnp.minimum(time, lax.stop_gradient(process.memory(self.size, season)))
            rates = flows(season) * time[source]
            leaving = jnp.zeros_like(chances).at[source].add(rates)
            blocks = jax.tree.map(lambda x: x.reshape(-1, BLOCK), (source, target, rates))
            if seasonal:  # its many short steps share a gap's events, and need only 7 digits
                return propagate(chances, blocks, leaving, self.blocks, self.size.max() // 8, 5.0)
            return propagate(chances, blocks, leaving, self.blocks, self.size.max())

        return step


@lru_cache(maxsize=4096)
def states_of(classes: tuple[int, ...]) -> States:
    return States.of(classes)


def through_gap(
    step: Callable[[Array, Array, Array], Array],
    process: Dynamics,
    vector: Array,
    gap: Any,
    angle: Any,
    frequency: Any | None,
    backwards: Any = False,
) -> Array:
    """Applies `step(vector, factor on the force, time)` over a gap that ends at this angle.

    With the season's `frequency` it takes steps of at most 1 / PHASES of the period. Without, the
    force keeps its value at the end, which is all that a score test for a season needs. Entries
    that are `backwards` meet the steps in reverse.
    """
    if frequency is None:
        return step(vector, process.season(angle), gap)
    steps = jnp.ceil(jnp.max(gap) * frequency * (PHASES / (2 * np.pi)) - 1e-6).astype(np.int32)
    time = gap / jnp.maximum(steps, 1)

    def half_step(count: Array, vector: Array) -> Array:
        count = jnp.where(backwards, 2 * steps - 1 - count, count)
        own = jnp.where(count % 2 == 0, _GAUSS, 1 - _GAUSS)
        near, far = (
            process.season(angle + frequency * (time * (count // 2 + place) - gap))
            for place in (own, 1 - own)
        )
        return step(vector, _OWN * (near - far) + far, time / 2)

    return lax.fori_loop(jnp.int32(0), 2 * steps, half_step, vector)


def lead_in(time: float, period: float | None) -> tuple[int, float]:
    """The last step of the season before this time, and the time since."""
    phase, rest = divmod(time % period, period / PHASES) if period else (0, 0.0)
    return int(phase) % PHASES, rest
