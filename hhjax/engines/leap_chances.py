"""A point's rates in one step of a leap, and the households' propagators under them."""

import functools

import numpy as np

from hhjax import household
from hhjax.engines.kinds import classified, counted_households, kind_rows
from hhjax.engines.leap_steps import Step
from hhjax.engines.states import CensusStates
from hhjax.model import pair_rate
from hhjax.model.point import Point
from hhjax.model.programme import Factors


def link_rates(point: Point) -> np.ndarray:
    """The rate at which a case infects each person at a link of 1: (target type, source type).

    In a table of people everyone is of one type here, and the factors come on top.
    """
    people = np.array(point.households.members or [point.households.mean_size])
    return np.atleast_2d(point.b) / (point.neighbours * people[None])


def household_rates(point: Point, step: Step, kind: int, contacts: np.ndarray) -> household.Rates:
    """`contacts` is the force of other households before any factor, with a last axis of types."""
    factors = step.factors
    size = counted_households(point).sizes[kind]
    rates = household.Rates(
        w=factors.w * pair_rate(np.atleast_2d(point.w), size, point.exponent),
        force=factors.b * contacts + factors.importation * point.importation,
        gamma=factors.gamma * np.atleast_1d(point.gamma),
    )
    if point.people is None:
        return rates
    found = classified(point.people)
    rates = rates.of_person(found.susceptibility, found.recovery, found.exposure[kind])
    return rates._replace(w=rates.w.T)  # a row for each target


@functools.lru_cache(maxsize=1024)
def states_of(people: tuple[int, ...]) -> household.States:
    return household.States.of(people)


def propagators(point: Point, step: Step, contacts: np.ndarray, share: float = 1) -> np.ndarray:
    """Over this share of the step. Axes: each row of `contacts`, the state before, the outcome."""
    assert point.tau is not None
    households = counted_households(point)
    states = CensusStates.of(households)
    outcome = states.within
    time = share * point.tau * step.ticks
    chances = np.zeros((len(contacts), states.total, len(states.outcomes)))
    for kind, (people, span) in enumerate(zip(kind_rows(households), states.spans, strict=True)):
        rates = household_rates(point, step, kind, contacts)
        own = states_of(tuple(people.tolist()))
        chances[:, span, outcome[span]] = household.propagator(own, rates, time, step.detection)
    return chances


def steady_chances(point: Point, force: float) -> tuple[float, ...]:
    """Of the states of each kind of household in turn, under this force with its importation."""
    step = Step(1.0, Factors(importation=0.0))
    found = [
        household.steady_state(
            states_of(tuple(people)), household_rates(point, step, kind, np.array([force]))
        )
        for kind, people in enumerate(kind_rows(counted_households(point)).tolist())
    ]
    return tuple(np.concatenate(found).tolist())
