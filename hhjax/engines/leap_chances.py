"""A point's rates in one step of a leap, and the households' propagators under them."""

import functools

import numpy as np

from hhjax import household
from hhjax.engines.leap_steps import Step
from hhjax.engines.states import CensusStates
from hhjax.model import pair_rate
from hhjax.model.point import Point


def link_rates(point: Point) -> np.ndarray:
    """The rate at which a case infects each person at a link of 1: (target type, source type)."""
    people = np.array(point.households.members or [point.households.mean_size])
    return np.atleast_2d(point.b) / (point.neighbours * people[None])


def household_rates(point: Point, step: Step, size: int, contacts: np.ndarray) -> household.Rates:
    """`contacts` is the force of other households before any factor, with a last axis of types."""
    factors = step.factors
    return household.Rates(
        w=factors.w * pair_rate(np.atleast_2d(point.w), size, point.exponent),
        force=factors.b * contacts + factors.importation * point.importation,
        gamma=factors.gamma * np.atleast_1d(point.gamma),
    )


@functools.lru_cache(maxsize=128)
def states_of(people: int | tuple[int, ...]) -> household.States:
    return household.States.of(people)


def propagators(point: Point, step: Step, contacts: np.ndarray, share: float = 1) -> np.ndarray:
    """Over this share of the step. Axes: each row of `contacts`, the state before, the outcome."""
    assert point.tau is not None
    households = point.households
    states = CensusStates.of(households)
    chances = np.zeros((len(contacts), states.total, len(states.outcomes)))
    for size, span in zip(households.sizes, states.spans, strict=True):
        rates = household_rates(point, step, size, contacts)
        own = states_of(households.members or size)
        time = share * point.tau * step.ticks
        chances[:, span, : len(own.kind)] = household.propagator(own, rates, time)
    return chances
