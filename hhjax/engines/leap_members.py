"""Tau-leap for member types under random mixing.

Each type has its own force, which is too many to tabulate. So each step finds its propagator by
uniformisation: a Poisson mixture of the powers of one matrix of chances.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from hhjax import household, limits
from hhjax.engines.leap_chances import household_rates, link_rates, states_of
from hhjax.engines.leap_mixing import MixingLeap
from hhjax.engines.leap_steps import Step
from hhjax.engines.leaps import by_step
from hhjax.errors import SettingError
from hhjax.kernels.state import LaneRates, Table
from hhjax.kernels.xla import gather_of_point
from hhjax.model.point import Point
from hhjax.model.programme import Detection


def _edges_by_state(ends: np.ndarray, states: int) -> np.ndarray:
    """A column for each state with the edges that have this end there, and then -1."""
    found = [np.flatnonzero(ends == state) for state in range(states)]
    longest = max(map(len, found))
    return np.array([np.r_[own, np.full(longest - len(own), -1)] for own in found]).T


def _terms(pace: Array) -> Array:
    """The Poisson tail beyond so many is below 1e-17."""
    return pace + 9 * jnp.sqrt(pace) + 20


@dataclass(frozen=True)
class MembersMixingLeap(MixingLeap):
    detection: Detection = field(kw_only=True)  # one that can do all that the point's plan can

    @classmethod
    def of(cls, point: Point, **more: Any) -> Self:
        alone = any(change.detection.alone for change in point.programme)
        together = any(change.detection.together for change in point.programme)
        return super().of(point, detection=Detection(float(alone), 1.0, float(together), 0.5))

    @classmethod
    def takes(cls, point: Point) -> bool:
        return point.layout.is_mixing

    @property
    def _household(self) -> household.States:
        return states_of(self.households.members)

    def _detection_rates(self, detection: Detection) -> np.ndarray:
        """From each state to each other."""
        return household.detection_generator(self._household, detection).toarray().clip(0)

    @functools.cached_property
    def _cures(self) -> tuple[np.ndarray, ...]:
        """The sources and targets of detection's edges, which follow the household's own."""
        return np.nonzero(self._detection_rates(self.detection))

    def step_bytes(self, point: Point) -> int:
        return 8 * (len(self._household.edges.source) + len(self._cures[0]) + self.types**2)

    def seconds(self, point: Point) -> float:
        return 2 * super().seconds(point)

    def _step_table(self, point: Point, step: Step) -> Table:
        """Rates are times the length of a step, or of half of one at order 2."""
        assert point.tau is not None
        time = point.tau * step.ticks / self.order
        states = self._household
        most_cases = self.order * self.m * np.array(self.households.members)
        strongest = household_rates(point, step, 0, link_rates(point) @ most_cases)
        alone = household_rates(point, step, 0, np.zeros(self.types))
        detection = self._detection_rates(step.detection)
        return {
            "pace": max(time * (states.rate_matrix(strongest) + detection).sum(1).max(), 1e-30),
            "edge_rates": time * np.r_[states.edge_rates(alone), detection[self._cures]],
            "link_rates": time * step.factors.b * link_rates(point),
        }

    def step_tables(self, point: Point, steps: tuple[Step, ...]) -> Table:
        each = [self._step_table(point, step) for step in steps]
        return {name: by_step([own[name] for own in each]) for name in each[0]}

    def check(self, point: Point) -> None:
        super().check(point)
        assert point.tau is not None
        pace = max(self._step_table(point, step)["pace"] for step in self.cut(point).steps)
        if pace > limits.LEAP_MEMBER_EVENTS:
            raise SettingError(
                "simulation.tau",
                f"a household could have {pace:.3g} events in a step, and member types under "
                f"random mixing take up to {limits.LEAP_MEMBER_EVENTS:,}. Lower tau to "
                f"{0.9 * point.tau * limits.LEAP_MEMBER_EVENTS / pace:.2g}.",
            )

    def chances(self, outside: Array, rates: LaneRates, table: Table, step: Array) -> Array:
        states = self._household
        total = self.states.total
        step = jnp.broadcast_to(step, rates["point"].shape)
        pace, edge_rates, links = (
            jnp.moveaxis(gather_of_point(table["points"][name], rates["point"], step), 0, -1)
            for name in ("pace", "edge_rates", "link_rates")
        )
        # Every sum is written out, as the order of a reduction could change with a batch's width.
        add = functools.partial(functools.reduce, jnp.add)
        forces = jnp.maximum(
            add(links[:, c, None] * outside[c, None] for c in range(self.types)), 0
        )
        by_force = states.edge_rates(household.Rates(w=0.0, force=np.eye(self.types), gamma=0.0))
        by_force = np.pad(by_force, ((0, 0), (0, len(self._cures[0]))))
        sources, targets = np.c_[
            np.stack([states.edges.source, states.edges.target]), np.stack(self._cures)
        ]
        of_contacts = add(own[:, None, None] * forces[a, None] for a, own in enumerate(by_force))
        # Axes: edges and then one that never acts, the state before, lanes.
        jumps = (edge_rates[:, None] + of_contacts) / pace[None, None]
        jumps = jnp.pad(jumps, ((0, 1), (0, 0), (0, 0)))
        stays = 1 - add(jumps[edges] for edges in _edges_by_state(sources, total))
        entries = _edges_by_state(targets, total)

        def add_term(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            found, power = carry
            weight = jnp.exp(count * jnp.log(pace) - pace - gammaln(count + 1.0))
            found += jnp.where(count < _terms(pace), weight, 0)[None, None] * power
            arriving = add(jumps[edges] * power[sources[edges]] for edges in entries)
            return found, stays * power + arriving

        start = jnp.broadcast_to(jnp.eye(total)[..., None], stays.shape)
        terms = jnp.ceil(_terms(pace).max()).astype(np.int64)
        return jnp.maximum(lax.fori_loop(0, terms, add_term, (0 * start, start))[0], 0)
