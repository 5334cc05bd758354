"""Rounds and detection in a household, through the master equation of six people."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from support import reference

from hhjax.household import (
    Rates,
    States,
    detection_doses,
    detection_generator,
    propagator,
    round_of,
)
from hhjax.model.programme import Change, Detection, Factors, Screen, programme

PEOPLE = {name: np.array(values) for name, values in reference("people")["people"].items()}
HOMES = PEOPLE["household"]
SIZES = np.bincount(HOMES)
EVERYONE = States.of([1] * len(HOMES))
HOUSEHOLDS = [States.of([1] * size) for size in SIZES]


def untreated(row):
    """The generator of the whole population."""
    rates = row["model"]
    links = np.zeros((3, 3))
    for source, target, weight in row["edges"]:
        links[source, target] = links[target, source] = weight
    outside = rates["b"] * links[HOMES][:, HOMES] / (links.sum() / 3 * SIZES.mean())
    pairs = PEOPLE["exposure"][:, None] * outside + rates["w"] * (HOMES[:, None] == HOMES)
    s = PEOPLE["susceptibility"]
    force = s * PEOPLE["exposure"] * rates["importation"]
    return EVERYONE.generator(Rates(s[:, None] * pairs, force, rates["gamma"] * PEOPLE["recovery"]))


def detecting(detection):
    total = np.zeros((1, 1))
    for states in HOUSEHOLDS:
        own = detection_generator(states, detection).toarray()
        total = np.kron(total, np.eye(len(own))) + np.kron(np.eye(len(total)), own)
    return total


def outcome(row, changes, missed):
    """The chance of each total at the end, and then the doses and the burden."""
    types = (PEOPLE["type"] == "child").astype(int)
    state = np.eye(66)[63]
    now, detection = 0.0, Detection()
    for change in [*changes, Change(row["t_max"], Factors())]:
        generator = np.zeros((66, 66))
        generator[:64, :64] = untreated(row) + detecting(detection)
        generator[:64, 64] = EVERYONE.counts @ detection_doses(detection, SIZES[HOMES])
        generator[:64, 65] = EVERYONE.cases
        state = state @ expm((change.time - now) * generator)
        now, detection = change.time, change.detection
        rounds = [
            round_of(states, change, types[home == HOMES], missed[home == HOMES])
            for home, states in enumerate(HOUSEHOLDS)
        ]
        state[64] += state[:64] @ functools.reduce(np.add.outer, [r.doses for r in rounds]).ravel()
        state[:64] = state[:64] @ functools.reduce(np.kron, [r.chances.toarray() for r in rounds])
    return np.append(np.bincount(EVERYONE.cases, state[:64]), state[64:])


@pytest.mark.parametrize("row", [r for r in reference("people")["plans"] if not r["directed"]])
def test_reference(row):
    changes = programme(row["interventions"], row["t_max"], ["adult", "child"])
    never = max((change.never for change in changes), default=0)
    found = sum(
        np.where(missed, never, 1 - never).prod() * outcome(row, changes, np.array(missed))
        for missed in itertools.product([False, True][: 1 + (never > 0)], repeat=6)
    )
    assert_allclose(found, [*row["infected"], row["doses_mean"], row["burden_mean"]], rtol=1e-7)


def test_like_people_are_treated_as_they_are_one_by_one():
    merged, apart = States.of([[2, 1], [0, 2]]), States.of([1, 1, 1])
    sums = np.eye(6)[2 * apart.counts[:, :2].sum(axis=1) + apart.counts[:, 2]]
    change = Change(0, Factors(), 0.7, True, 0.6, who=(0,), screen=Screen(0.8, 0.9, True))
    found, expected = round_of(merged, change), round_of(apart, change, [0, 0, 1])
    assert_allclose(sums @ found.chances.toarray()[:6, :6], expected.chances @ sums)
    assert_allclose(sums @ found.doses[:6], expected.doses)
    assert_allclose(found.tests, [0.7 * 2] * 6 + [0] * 3)
    detection = Detection(0.3, 0.9, 0.5, 0.6)
    found, expected = (detection_generator(s, detection).toarray() for s in (merged, apart))
    assert_allclose(sums @ found[:6, :6], expected @ sums)


def test_a_case_found_alone_recovers_sooner():
    found = propagator(States.of(3), Rates(0.4, 0.2, 0.7), 0.6, Detection(0.5, 0.8))
    assert_allclose(found, propagator(States.of(3), Rates(0.4, 0.2, 1.1), 0.6))
