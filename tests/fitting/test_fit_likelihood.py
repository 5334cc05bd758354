"""The likelihoods against plain sums over every person's state."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space
from scipy.optimize import brentq
from scipy.special import comb
from scipy.stats import binom

import hhjax

pytestmark = pytest.mark.usefixtures("x64")

TEST = {"sensitivity": 0.85, "specificity": 0.95}
RATES = {"w": 0.11, "b": 0.45, "gamma": 0.3}
NAN = np.nan
# Each has a size, its test times and each listed person's results.
HOUSEHOLDS = [
    (5, [0, 0.5, 4, 4.25, 300], [[1, NAN, 0, 0, 1], [1, NAN, 1, NAN, 0],
                                 [NAN, 0, 0, 1, 1], [0, NAN, NAN, NAN, NAN]]),
    (3, [2, 9], [[0, 1], [0, 1], [1, 1]]),
    (3, [5, 12], [[1, 1], [0, 1], [0, 1]]),
    (4, [7], [[1], [0], [NAN]]),
    (1, [0, 1], [[1, 0]]),
    (2, [0], [[NAN]]),
]  # fmt: skip


def frame(households):
    rows = [
        (home, person, time, result, size)
        for home, (size, times, results) in enumerate(households)
        for person, own in enumerate(results)
        for time, result in zip(times, own, strict=True)
    ]
    return pd.DataFrame(rows, columns=["household", "person", "time", "result", "size"])


def chain(n, w, force, gamma):
    """Every arrangement of infection, its generator and its steady state."""
    states = np.array(list(itertools.product((0, 1), repeat=n)))
    change = states[None, :, :] - states[:, None, :]
    one_flip = np.abs(change).sum(axis=2) == 1
    rates = np.where(change.sum(axis=2) > 0, (w * states.sum(axis=1) + force)[:, None], gamma)
    generator = one_flip * rates - np.diag((one_flip * rates).sum(axis=1))
    steady = null_space(generator.T)[:, 0]
    return states, generator, steady / steady.sum()


def force_of(sizes, pair, b, gamma):
    def excess(f):
        chains = [chain(n, pair(n), b * f, gamma) for n in sizes]
        return sum(steady @ states.sum(axis=1) for states, _, steady in chains) / sum(sizes) - f

    return b * brentq(excess, 1e-4, 1, xtol=1e-14)


def chance_of(household, w, force, gamma):
    size, times, results = household
    states, generator, belief = chain(size, w, force, gamma)
    positive = np.where(states, TEST["sensitivity"], 1 - TEST["specificity"])
    for visit, gap in enumerate(np.diff(times, prepend=times[0])):
        belief = belief @ expm(generator * gap)
        for person, own in enumerate(results):
            if not np.isnan(own[visit]):
                belief = belief * (positive[:, person] if own[visit] else 1 - positive[:, person])
    return belief.sum()


def plain_log_likelihood(households, w, b, gamma, exponent=0.0):
    def pair(n):
        return w / max(n - 1, 1) ** exponent

    force = force_of([size for size, _, _ in households], pair, b, gamma)
    return sum(np.log(chance_of(one, pair(one[0]), force, gamma)) for one in households)


@pytest.fixture(scope="module")
def value_and_gradient():
    function = hhjax.log_likelihood(frame(HOUSEHOLDS), free=["exponent"], **TEST)
    return jax.jit(jax.value_and_grad(function))


@pytest.mark.parametrize("w", [0.11, pytest.param(2.0, marks=pytest.mark.slow)])
def test_people_and_their_gradient_match_the_sum_over_states(value_and_gradient, w):
    rates = RATES | {"w": w, "exponent": 0.4}
    value, gradient = value_and_gradient(rates)
    assert value == pytest.approx(plain_log_likelihood(HOUSEHOLDS, **rates), abs=1e-9)
    for name, rate in rates.items():
        up, down = (
            plain_log_likelihood(HOUSEHOLDS, **rates | {name: rate + h}) for h in (1e-5, -1e-5)
        )
        assert gradient[name] == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_below_threshold_every_positive_is_false(value_and_gradient):
    value, gradient = value_and_gradient(RATES | {"b": 0.01, "exponent": 0.4})
    results = frame(HOUSEHOLDS).result
    assert value == pytest.approx(
        (results == 1).sum() * np.log(0.05) + (results == 0).sum() * np.log(0.95)
    )
    assert np.allclose(list(gradient.values()), 0, atol=1e-9)


@pytest.mark.parametrize("change", [{"w": -0.1}, {"w": 1e7}])
def test_rates_that_cannot_be_followed_give_nan(value_and_gradient, change):
    assert np.isnan(value_and_gradient(RATES | {"exponent": 0.0} | change)[0])


def test_a_survey_with_untested_members_matches_the_sum_over_states():
    cells = [(4, 2, 1), (4, 4, 3), (2, 1, 0), (3, 0, 0)]
    survey = pd.DataFrame(cells, columns=["size", "tested", "infected"])
    listed = [(n, [0], [[1]] * k + [[0]] * (tested - k)) for n, tested, k in cells]
    orderings = np.log(comb(survey.tested, survey.infected)).sum()
    function = hhjax.log_likelihood(survey, fixed={"gamma": 0.3}, **TEST)
    value = function({"w": 0.11, "b": 0.45})
    assert value == pytest.approx(plain_log_likelihood(listed, **RATES) + orderings, abs=1e-9)
    with pytest.raises(hhjax.InputError, match="keys w, b"):
        function(RATES)


def test_a_series_matches_the_equations_of_one_household():
    states = chain(2, 0.11, 0.1, 0.3)[0]
    levels, inside, outside = states.mean(axis=1), chain(2, 0.11, 0, 0.3)[1], chain(2, 0, 1, 0)[1]
    start, times = np.where(states, 0.2, 0.8).prod(axis=1), [0, 2, 7]
    course = solve_ivp(
        lambda _, p: p @ (inside + 0.45 * (p @ levels) * outside),
        (0, 7),
        start,
        t_eval=times,
        rtol=1e-10,
        atol=1e-12,
    )
    series = pd.DataFrame({"time": times, "tested": 500, "positive": [90, 160, 210], "size": 2})
    exact = binom.logpmf(series.positive, 500, 0.05 + 0.8 * levels @ course.y).sum()
    function = hhjax.log_likelihood(series, free="gamma", **TEST)
    assert function(RATES | {"f0": 0.2}) == pytest.approx(exact, abs=1e-3)


def distinct_histories(people):
    return [[person >> bit & 1 for bit in range(4)] for person in range(people)]


@pytest.mark.slow
def test_twelve_people_are_followed_in_a_household_of_thirty():
    # With w = 0 people are independent, and each is a two-state chain.
    times, histories = [0, 1, 1.5, 3], distinct_histories(12)
    b, gamma = RATES["b"], RATES["gamma"]
    alone = sum(np.log(chance_of((1, times, [own]), 0, b - gamma, gamma)) for own in histories)
    function = hhjax.log_likelihood(frame([(30, times, histories)]), **TEST)
    assert function(RATES | {"w": 0.0}) == pytest.approx(alone, abs=1e-9)


@pytest.mark.slow
def test_expected_pairs_and_counts_match_the_sum_over_states():
    fit = hhjax.fit(frame([(3, [0, 1, 2.5], [[1, NAN, 0]])]), fixed=RATES, **TEST)
    rates = RATES["w"], force_of([3], lambda n: 0.11, 0.45, 0.3), RATES["gamma"]
    pairs = [chance_of((3, [0, 2.5], [o]), *rates) for o in itertools.product((0, 1), repeat=2)]
    assert fit.pairs_observed.values.tolist() == [0, 0, 1, 0]
    assert fit.pairs_expected.values == pytest.approx(pairs)
    assert fit.observed.values.tolist() == [1, 1]
    assert fit.expected.values == pytest.approx(
        [2 * chance_of((3, [0], [[r]]), *rates) for r in (0, 1)]
    )
