"""A round on counts of households has the law of one that goes person by person."""

import collections
import functools
import itertools

import jax
import numpy as np
import pytest
from leap_cases import ROUNDS, TYPE_NAMES
from populations import fits

from hhjax.engines import epochs, mixed_rounds
from hhjax.engines.kinds import Kinds
from hhjax.engines.states import CensusStates
from hhjax.kernels.streams import replica_streams
from hhjax.model.programme import Screen, programme

LANES = 2**14
STATES = CensusStates.of(Kinds((2, 3), (1, 2), (2, 2), ((0, 2), (2, 1))))
HOMES = [((0, 2), (0, 1)), ((2, 1), (1, 1)), ((2, 1), (0, 0))]  # the people and cases by type
ENTRIES = [*ROUNDS, {"at": 4, "treat": 1}, {"at": 4, "treat": 1, "screen": {"then": "household"}}]


def in_one_household(change, people, cases):
    """The chance of each number of cases left, doses and tests."""
    test = change.screen or Screen(1, 0)
    visit, reach = (change.treat, 1) if change.by_household else (1, change.treat)
    members = [(kind, i < cases[kind]) for kind in (0, 1) for i in range(people[kind])]
    law = collections.Counter({(sum(cases), 0, 0): 1 - visit})
    for events in itertools.product(np.ndindex(2, 2, 2), repeat=len(members)):
        chance = visit
        for (kind, is_infected), own in zip(members, events, strict=True):
            is_eligible = kind in change.who or not change.who
            positive = test.sensitivity if is_infected else 1 - test.specificity
            odds = np.array([reach * is_eligible, positive, change.efficacy])
            chance *= np.where(own, odds, 1 - odds).prod()
        reached, positives, works = np.transpose(events)
        dosed = reached * positives
        dosed = np.maximum(dosed, dosed.max() * test.then_household)
        left = np.array(members)[:, 1] @ (1 - dosed * works)
        law[left, dosed.sum(), reached.sum() * (change.screen is not None)] += chance
    return law


@functools.cache
def treat():
    return jax.jit(functools.partial(mixed_rounds.treat, STATES))


def treated(change, copies, lanes):
    census = np.zeros((STATES.total, lanes), np.int32)
    for people, cases in HOMES:
        census[(STATES.people == people).all(1) & (STATES.counts == cases).all(1)] += copies
    rates = {name: np.full(lanes, x[0]) for name, x in epochs.timetable((change,), 1).items()}
    after, doses, tests = treat()(census, rates, replica_streams("rounds", np.arange(lanes)))
    return np.stack([STATES.cases @ np.int64(after), doses, tests]).astype(np.int64)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES, ids=str)
def test_cases_doses_and_tests_have_their_joint_law(x64, entry):
    (change,) = programme([entry], 4, TYPE_NAMES)
    law = np.zeros((9, 9, 9))
    law[0, 0, 0] = 1
    for home in HOMES:
        own = in_one_household(change, *home)
        law = sum(chance * np.roll(law, shift, (0, 1, 2)) for shift, chance in own.items())
    found = np.ravel_multi_index(treated(change, 1, LANES), law.shape)
    assert law.ravel()[found].all()
    assert fits(found, law.ravel())

    means = np.indices(law.shape).reshape(3, -1) @ law.ravel()
    np.testing.assert_allclose(treated(change, 10**9, LANES).mean(1) / 1e9, means, atol=2e-6)
