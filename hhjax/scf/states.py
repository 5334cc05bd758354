"""Households as explicit states and the transitions between them."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.model import Model, pair_rate
from hhjax.scf.by_size import Households


class States(NamedTuple):
    """Each kind of household has its own states, of which the first has nobody infected."""

    counts: np.ndarray  # (state, type): people infected
    present: np.ndarray  # (state, type): people
    kind: np.ndarray  # (state,): the kind of household
    lower: np.ndarray  # (edge,): the state before an infection
    upper: np.ndarray  # (edge,): the state after it
    target: np.ndarray  # (edge,): the type infected

    @classmethod
    def of(cls, compositions: np.ndarray, dtype: Any) -> "States":
        """The states of households whose rows in `compositions` count the people of each type."""
        states = [
            (kind, *counts)
            for kind, people in enumerate(compositions)
            for counts in itertools.product(*(range(count + 1) for count in people))
        ]
        index = {state: number for number, state in enumerate(states)}
        edges = [
            (number, index[raised], axis - 1)
            for state, number in index.items()
            for axis in range(1, len(state))
            if (raised := (*state[:axis], state[axis] + 1, *state[axis + 1 :])) in index
        ]
        table = np.array(states)
        kind = table[:, 0]
        counts, present = table[:, 1:].astype(dtype), compositions[kind].astype(dtype)
        return cls(counts, present, kind, *np.array(edges).T)

    @property
    def people(self) -> np.ndarray:
        """How many of each type live in a household that has any."""
        return self.present.max(axis=0)

    @property
    def susceptible(self) -> np.ndarray:
        """How many people each edge could infect."""
        return (self.present - self.counts)[self.lower, self.target]


class Chain(NamedTuple):
    """States with their rates, by [target, source] type. With mixed sizes, each size is a type."""

    states: States
    shares: np.ndarray  # of all people, by type
    w: Array
    b: Array
    gamma: Array
    importation: Array | None

    @classmethod
    def of(cls, model: Model) -> "Chain":
        return _of_members(model, model.members) if model.members else _of_sizes(model)

    def infection(self, force: Array) -> Array:
        """The rate of each edge upwards, under an outside force on each type."""
        states = self.states
        inside = jnp.sum(self.w[states.target] * states.counts[states.lower], axis=1)
        return states.susceptible * (inside + force[states.target])

    def recovery(self) -> Array:
        """The rate of each edge downwards."""
        states = self.states
        return states.counts[states.upper, states.target] * self.gamma[states.target]

    def contacts(self, levels: Array) -> Array:
        """The force on each type from other households."""
        return jnp.sum(self.b * levels[None], axis=1)

    def force(self, levels: Array) -> Array:
        """The whole force on each type from outside its household."""
        contacts = self.contacts(levels)
        return contacts if self.importation is None else contacts + self.importation

    def rates(self, force: Array) -> Array:
        """The rates from state to state, as a matrix with an empty diagonal."""
        lower, upper = self.states.lower, self.states.upper
        rates = jnp.zeros((len(self.states.kind),) * 2, self.w.dtype)
        return (
            rates.at[lower, upper].set(self.infection(force)).at[upper, lower].set(self.recovery())
        )


def _of_sizes(model: Model) -> Chain:
    households = Households.of(model)
    states = States.of(np.diag(households.n.astype(int)), model.w.dtype)
    ones = jnp.ones_like(households.w)
    b = jnp.outer(ones, model.b * households.people)
    w = jnp.diag(households.w * model.gamma)
    return Chain(states, households.people, w, b, model.gamma * ones, model.importation)


def _of_members(model: Model, members: Mapping[str, int]) -> Chain:
    def by_type(rate: Any) -> list[Any]:
        return [rate[name] if isinstance(rate, Mapping) else rate for name in members]

    w, b = (jnp.array([by_type(row) for row in by_type(rate)]) for rate in (model.w, model.b))
    states = States.of(np.array([list(members.values())]), w.dtype)
    shares = states.people / states.people.sum()
    if not isinstance(model.b, Mapping):
        b = b * shares[None]
    w = pair_rate(w, sum(members.values()), model.exponent)
    return Chain(states, shares, w, b, jnp.array(by_type(model.gamma)), model.importation)
