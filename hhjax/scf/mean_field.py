"""A model as households' states, coupled through the level of each type of person."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.household import Rates, States
from hhjax.model import Model, pair_rate
from hhjax.scf.by_count import LikeHouseholds
from hhjax.scf.unit_rates import edges_per_unit


class MeanField(NamedTuple):
    """Rates are by [target, source] type. With mixed sizes, each size is a kind and a type.

    A vector of chances sums to 1 within each kind of household.
    """

    states: States
    kind_shares: np.ndarray  # of all households
    shares: np.ndarray  # of all people, by type
    w: Array
    b: Array
    gamma: Array
    importation: Array | None

    @classmethod
    def of(cls, model: Model) -> "MeanField":
        return _of_members(model, model.members) if model.members else _of_sizes(model)

    @property
    def clear(self) -> np.ndarray:
        """For each kind, the state with nobody infected."""
        return np.flatnonzero(self.states.cases == 0)

    @property
    def kinds(self) -> list[slice]:
        """The states of each kind."""
        return list(map(slice, self.clear, [*self.clear[1:], None]))

    @property
    def infected(self) -> np.ndarray:
        """The states with somebody infected."""
        return np.flatnonzero(self.states.cases)

    @property
    def fractions(self) -> np.ndarray:
        """The share infected of each type, as (state, type)."""
        return (self.states.counts / self.states.people.max(axis=0)).astype(self.w.dtype)

    @property
    def per_force(self) -> np.ndarray:
        """What a unit of force on its type adds to the rate of each edge."""
        return edges_per_unit(self.states, "force").astype(self.w.dtype)

    def contacts(self, levels: Array) -> Array:
        """The force on each type from other households."""
        return jnp.sum(self.b * levels[None], axis=1)

    def force(self, levels: Array) -> Array:
        """The whole force on each type from outside its household."""
        contacts = self.contacts(levels)
        return contacts if self.importation is None else contacts + self.importation

    def rates(self, force: Array | float) -> Rates:
        return Rates(w=self.w, force=force, gamma=self.gamma)

    def rate_matrix(self, force: Array | float) -> Array:
        return self.states.rate_matrix(self.rates(force))


def _of_sizes(model: Model) -> MeanField:
    households = LikeHouseholds.of(model)
    ones = jnp.ones_like(households.w)
    return MeanField(
        states=States.of(np.diag(households.n)),
        kind_shares=households.shares,
        shares=households.people,
        w=jnp.diag(households.w * model.gamma),
        b=jnp.outer(ones, model.b * households.people),
        gamma=model.gamma * ones,
        importation=model.importation,
    )


def _of_members(model: Model, members: Mapping[str, int]) -> MeanField:
    def by_type(rate: Any) -> list[Any]:
        return [rate[name] if isinstance(rate, Mapping) else rate for name in members]

    w, b = (jnp.array([by_type(row) for row in by_type(rate)]) for rate in (model.w, model.b))
    people = np.array(list(members.values()), w.dtype)
    shares = people / people.sum()
    return MeanField(
        states=States.of(people),
        kind_shares=np.ones(1, w.dtype),
        shares=shares,
        w=pair_rate(w, sum(members.values()), model.exponent),
        b=b if isinstance(model.b, Mapping) else b * shares[None],
        gamma=jnp.array(by_type(model.gamma)),
        importation=model.importation,
    )
