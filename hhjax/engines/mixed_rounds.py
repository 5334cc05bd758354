"""A round of treatment where a census has the number of households in each state.

`kernels/rounds.py` explains the rates. A household is *chosen* with a chance that depends on its
state, and each of its cases is then cured or not by itself. The new census is drawn first, and the
doses and tests are drawn given it, from a stream of their own.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines.sampling import binomial, binomial_chances, multinomial
from hhjax.engines.states import CensusStates
from hhjax.kernels.rounds import Treated
from hhjax.kernels.state import LaneRates
from hhjax.kernels.streams import Stream, branch, mix


class _Round(NamedTuple):
    """Arrays have lanes last. The first axis of a pair is the infected, and then the others."""

    visit: Array  # the chance that a household is reached
    reach: Array  # and then that an eligible person in it is
    positive: Array  # a pair: the chance that an eligible person there is reached and positive
    eligible: Array  # a pair, for each state
    efficacy: Array
    then_household: Array

    @property
    def all_negative(self) -> Array:
        """For each state, the chance that a household which is reached has no positive."""
        return jnp.multiply(*(1 - self.positive[:, None]) ** self.eligible)

    @property
    def chosen(self) -> Array:
        """For each state."""
        return self.visit[None] * jnp.where(self.then_household[None], 1 - self.all_negative, 1)


def _chance(threshold: Array) -> Array:
    return (threshold.astype(np.float64) + 1) * 2.0**-31


def _given_not(event: Array, excluded: Array) -> Array:
    """The chance of an event, given that another one, which rules it out, has not happened."""
    return jnp.where(excluded < 1, jnp.clip(event / (1 - excluded), 0, 1), 0)


def _is_eligible(states: CensusStates, rates: LaneRates) -> Array:
    """A row for each type."""
    return (rates["who"][None] >> np.arange(states.counts.shape[1])[:, None]) & 1


def _round(states: CensusStates, rates: LaneRates) -> _Round:
    by_household = rates["by_household"] > 0
    reach = jnp.where(by_household, 1, _chance(rates["treat"]))
    people = np.stack([states.counts, states.people - states.counts])[..., None]
    return _Round(
        visit=jnp.where(by_household, _chance(rates["treat"]), 1),
        reach=reach,
        positive=reach[None] * _chance(jnp.stack([rates["sensitivity"], rates["false_positives"]])),
        eligible=(people * _is_eligible(states, rates)[None, None]).sum(2, dtype=np.int64),
        efficacy=_chance(rates["efficacy"]),
        then_household=rates["then_household"] > 0,
    )


def _outcomes_if_chosen(states: CensusStates, rates: LaneRates, own: _Round) -> Array:
    """Axes: outcome, state, lanes."""
    dosed = _is_eligible(states, rates) * own.positive[:1]
    spared = 1 - own.efficacy[None] * jnp.where(own.then_household[None], 1, dosed)
    after = jnp.asarray(states.outcomes.T, np.float64)[:, :, None, None]
    before = 1.0 * states.counts.T[:, None, :, None]
    by_type = zip(after, before, spared[:, None, None], strict=True)
    return functools.reduce(jnp.multiply, (binomial_chances(*each) for each in by_type))


def _around_first_positive(
    states: CensusStates, own: _Round, chosen: Array, stream: Stream
) -> tuple[Array, Array]:
    """Of the eligible in households with a positive: a pair before the first one, and all after.

    The infected are taken to be tested first.
    """
    place = np.arange(states.people.sum(1).max())[:, None, None]
    infected = own.eligible[:1]
    everyone = own.eligible.sum(0)[None]
    before = jnp.stack([jnp.minimum(place, infected), jnp.maximum(place - infected, 0)])
    positive = own.positive[:, None, None]
    is_first = jnp.where(place < infected, positive[0], positive[1])
    chances = jnp.multiply(*(1 - positive) ** before) * is_first
    words = stream.grid(len(place) - 1, states.total)
    firsts = multinomial(words, chosen, jnp.where(place < everyone, chances, 0))
    return (firsts[None] * before).sum((1, 2)), (firsts * (everyone - 1 - place)).sum((0, 1))


def _costs(
    states: CensusStates, own: _Round, census: Array, chosen: Array, cured: Array, stream: Stream
) -> tuple[Array, Array]:
    """The doses, and the people reached. Each array below is a count for each state, or a pair."""
    streams = (Stream(branch(stream.position, index), stream.stride) for index in range(4))

    def among(trials: Array, chance: Array) -> Array:
        words = next(streams).grid(len(trials))
        return binomial(words, trials, jnp.broadcast_to(chance, trials.shape))

    def eligible_in(households: Array) -> Array:
        return (own.eligible * households[None]).sum(1)

    # If only the positives get a dose, the chosen households are those that were reached.
    uncured = jnp.maximum(eligible_in(chosen).at[0].add(-cured), 0)
    cures = (own.positive * own.efficacy[None]).at[1].set(0)
    dosed_in_vain = among(uncured, _given_not(own.positive - cures, cures))
    doses = cured + dosed_in_vain.sum(0)

    # Otherwise they are those with a positive, and some of the others were reached too.
    negative = among(census - chosen, _given_not(own.visit[None] - own.chosen, own.chosen))
    then = own.then_household
    earlier, later = _around_first_positive(states, own, chosen * then[None], next(streams))
    household_doses = (chosen * states.people.sum(1)[:, None]).sum(0)

    not_positive = jnp.where(then[None], earlier + eligible_in(negative), uncured - dosed_in_vain)
    unsettled = jnp.concatenate([not_positive, later[None]])
    reach = own.reach[None]
    chances = jnp.concatenate([_given_not(reach - own.positive, own.positive), reach])
    reached = jnp.where(then, chosen.sum(0), doses) + among(unsettled, chances).sum(0)
    return jnp.where(then, household_doses, doses), reached


def words_used(states: CensusStates) -> int:
    return (len(states.outcomes) - 1) * states.total


def treat(states: CensusStates, census: Array, rates: LaneRates, stream: Stream) -> Treated:
    own = _round(states, rates)
    stays = states.within, np.arange(states.total)
    if_chosen = own.chosen[None] * _outcomes_if_chosen(states, rates, own)
    chances = if_chosen.at[stays].add(1 - own.chosen)
    moved = multinomial(stream.grid(len(states.outcomes) - 1, states.total), census, chances)
    after = states.arrivals(moved)

    stream = Stream(mix(stream.position), stream.stride)
    unchanged = moved[stays].astype(np.int64)
    in_vain = jnp.where(chances[stays] > 0, if_chosen[stays] / chances[stays], 0)
    chosen = census - unchanged + binomial(stream.grid(states.total), unchanged, in_vain.clip(0, 1))
    cured = ((census - after) * states.cases.astype(np.int64)[:, None]).sum(0)
    doses, reached = _costs(states, own, census, chosen, cured, stream)
    return Treated(after, doses.astype(np.float64), reached.astype(np.float64) * rates["screens"])
