import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, null_space
from scipy.special import softmax

from hhjax.household import (
    INFECTION,
    TRANSITIONS,
    Rates,
    States,
    Transition,
    is_birth_death,
    propagator,
    steady_state,
)
from hhjax.household.steady import count_polynomials, log_weights

S, R, E = np.array([1.0, 2.0, 0.6]), np.array([1.3, 0.5, 1.0]), 1.7
BASE = Rates(w=0.4, force=0.3, gamma=0.9)
CLEARANCE = Transition(
    "clearance",
    ways=lambda infected, people: infected,
    rate=lambda rates, cases: 0.7 / (cases + (cases == 0)),
    after=lambda infected, member: 0 * infected,
)


def by_hand(w, force, gamma, clearance=0.0):
    """The generator over every set of infected people; `w` is a matrix."""
    sets = list(itertools.product((0, 1), repeat=len(gamma)))
    matrix = np.zeros((len(sets), len(sets)))
    for row, x in enumerate(sets):
        for i in range(len(x)):
            flipped = sets.index((*x[:i], 1 - x[i], *x[i + 1 :]))
            matrix[row, flipped] = gamma[i] if x[i] else force[i] + w[i] @ x
        matrix[row, 0] += clearance * any(x)
    return matrix - np.diag(matrix.sum(axis=1))


def stationary(generator):
    vector = null_space(generator.T)[:, 0]
    return vector / vector.sum()


def unlike_people():
    own = BASE.of_person(S, R, E)
    return own._replace(w=own.w[:, None])


def test_people_who_differ_have_the_stated_generator():
    expected = by_hand(0.4 * np.outer(S, np.ones(3)), 0.3 * E * S, 0.9 * R)
    np.testing.assert_allclose(States.of([1, 1, 1]).generator(unlike_people()), expected)


def test_like_people_rise_and_fall_by_one():
    k = np.arange(6)
    rises = (5 - k) * (0.4 * k + 0.3)
    expected = np.diag(rises[:-1], 1) + np.diag(0.9 * k[1:], -1)
    np.testing.assert_array_equal(States.of(5).rate_matrix(BASE), expected)
    np.testing.assert_array_equal(INFECTION.total(BASE, np.arange(8), 5), [*rises, 0, 0])


def test_kinds_of_household_do_not_mix():
    states = States.of(np.diag([1, 3]))
    matrix = states.rate_matrix(BASE._replace(w=np.diag([0.0, 0.4])))
    np.testing.assert_array_equal(matrix[2:, 2:], States.of(3).rate_matrix(BASE))
    np.testing.assert_array_equal(matrix[:2], [[0, 0.3, 0, 0, 0, 0], [0.9, 0, 0, 0, 0, 0]])


def test_the_product_form_is_the_steady_state_of_people_who_differ():
    states = States.of([1, 1, 1])
    exact = stationary(states.generator(unlike_people()))
    with jax.enable_x64(True):
        sums = np.asarray(count_polynomials(jnp.ones(3), jnp.asarray(S / R)))
    counts = softmax(log_weights(BASE.of_person(exposure=E), 3) + np.log(sums))
    np.testing.assert_allclose(counts, np.bincount(states.cases, exact), rtol=1e-12)


@pytest.mark.parametrize("transitions", [TRANSITIONS, (*TRANSITIONS, CLEARANCE)])
def test_types_with_a_matrix_are_their_people_merged(transitions):
    w, force, gamma = np.array([[0.2, 0.9], [0.1, 0.5]]), np.array([0.3, 0.05]), np.array([1, 0.6])
    types, clearance = [0, 0, 1], 0.0 if is_birth_death(transitions) else 0.7
    full = by_hand(w[np.ix_(types, types)], force[types], gamma[types], clearance)
    merged = np.eye(6)[[2 * (a + b) + c for a, b, c in itertools.product((0, 1), repeat=3)]]
    states, rates = States.of([2, 1], transitions), Rates(w, force, gamma)
    np.testing.assert_allclose(steady_state(states, rates), stationary(full) @ merged)
    np.testing.assert_allclose(merged @ propagator(states, rates, 0.8), expm(0.8 * full) @ merged)


@pytest.mark.parametrize("transitions", [TRANSITIONS, (*TRANSITIONS, CLEARANCE)])
def test_the_steady_state_of_like_people_has_the_right_slope(transitions):
    states = States.of(4, transitions)
    low, high = (stationary(states.generator(BASE._replace(w=w))) for w in (0.39999, 0.40001))
    with jax.enable_x64(True):
        slope = jax.jit(jax.jacrev(lambda w: steady_state(states, BASE._replace(w=w))))(0.4)
    np.testing.assert_allclose(slope, (high - low) / 2e-5, rtol=1e-6)


def test_a_large_household_does_not_overflow():
    chances = steady_state(States.of(1000), Rates(w=0.01, force=1e-3, gamma=1.0))
    assert chances @ np.arange(1001) == pytest.approx(900, abs=0.2)


def test_with_no_force_a_clear_household_stays_clear():
    rates = BASE._replace(force=np.array([[0.0], [0.3]]))
    chances = propagator(States.of(3), rates, 2.5)
    np.testing.assert_array_equal(chances[0, 0], [1, 0, 0, 0])
    np.testing.assert_allclose(chances[1], expm(2.5 * States.of(3).generator(BASE)))
    np.testing.assert_array_equal(steady_state(States.of(2), BASE._replace(force=0.0)), [1, 0, 0])


def test_jax_rates_keep_their_precision():
    rates = BASE._replace(force=jnp.array([[0.1], [0.3]], jnp.float32))
    with jax.enable_x64(True):
        chances = jax.jit(lambda force: propagator(States.of(3), BASE._replace(force=force), 2.5))(
            rates.force
        )
    assert chances.dtype == np.float32
    np.testing.assert_allclose(chances[1], expm(2.5 * States.of(3).generator(BASE)), rtol=1e-4)
