"""Groups that are too large to follow exactly, and the choice between the two likelihoods."""

import jax
import numpy as np
import pytest
from group_simulator import perfect_log_likelihood, steady, study, truth
from support import agrees

import hhjax
from hhjax.fitting import following, visits
from hhjax.fitting.data import Accuracy, Household
from hhjax.fitting.population import RandomMixing, Rates
from hhjax.studies.fit import Fit

pytestmark = pytest.mark.usefixtures("x64")

TEST = {"sensitivity": 0.9, "specificity": 0.98}
TIMES = [0, 1, 2.5, 3, 5, 6, 9, 10]


def households(table, size):
    wide = [
        rows.pivot(index="time", columns="person", values="result").fillna(-1)
        for _, rows in table.groupby("household")
    ]
    return [Household("", size, w.index.to_numpy(), w.to_numpy(int)) for w in wide]


def approximate(homes, accuracy, w, force, gamma):
    chosen = following.Split([], visits.courses(homes))
    (part,) = following.tabulate(chosen, accuracy, lambda _: None)
    rates = np.array([w, 0, force, gamma])
    value, slopes = following.with_gradient(part.table, part.cuts[0], part.cuts[-1], rates)
    return float(value), np.delete(slopes, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("w", "error_per_result"), [(0.0, 1e-11), (0.006, 1e-3)])
def test_the_approximation_is_exact_for_independent_people_and_close_for_others(
    w, error_per_result
):
    table = study([26, 26], w, 0.05, 0.2, TIMES, seed=1)
    found = approximate(households(table, 26), Accuracy(), w, 0.05, 0.2)[0]
    exact = perfect_log_likelihood(table, w, 0.05, 0.2)
    assert found == pytest.approx(exact, abs=error_per_result * len(table))


@pytest.mark.slow
def test_the_approximation_has_the_gradient_of_its_values():
    homes = households(study([24], 0.01, 0.03, 0.2, TIMES, seed=2, lost=0.2, **TEST), 28)
    rates = np.array([0.01, 0.03, 0.2])

    def at(rates):
        return approximate(homes, Accuracy(**TEST), *rates)

    differences = [(at(rates + h)[0] - at(rates - h)[0]) / 2e-7 for h in 1e-7 * np.eye(3)]
    assert at(rates)[1] == pytest.approx(differences, rel=1e-5)
    assert np.isnan(at([1e6, 0.03, 0.2])[0])
    results = np.concatenate([home.results for home in homes])
    all_false = (results == 1).sum() * np.log(0.02) + (results == 0).sum() * np.log(0.98)
    assert at([0.01, 0.0, 0.2])[0] == pytest.approx(all_false)


@pytest.mark.parametrize(
    ("size", "count", "times", "exact"),
    [
        (7, 40, TIMES, {40}),
        (30, 1, TIMES[:2], {1}),
        (30, 2, TIMES, {0}),
        (11, 80, TIMES, range(1, 80)),
    ],
    ids=["everyday sizes", "two visits", "large", "as many as are affordable"],
)
def test_the_likelihood_is_exact_where_that_is_affordable(size, count, times, exact):
    homes = households(study([size] * count, 0.0, 0.2, 0.2, times, seed=3, **TEST), size)
    chosen = following.split(homes, lambda _: None)
    assert sum(plan.course.copies for plan in chosen.exact) in exact
    assert sum(c.copies for c in chosen.approximate + [p.course for p in chosen.exact]) == count


def test_the_fits_steady_state_is_the_scfs():
    shares = np.bincount([0, 2, 2, 49], minlength=50) / 4
    settle = jax.jit(lambda rates: RandomMixing(shares).settle(Rates(*rates)))
    for w, b in ((0.0, 0.9), (0.001, 1.1), (0.03, 0.2), (400.0, 1e-9), (0.2, 1e5)):
        chances, f = settle(np.array([w, b, 0.7, 0, 0]))
        expected = [steady(n, w / 0.7, b * f / 0.7, 1) for n in (1, 3, 3, 50)]
        assert f > 0
        assert f == pytest.approx(sum(p @ np.arange(len(p)) for p in expected) / 57, rel=1e-9)
        assert chances[49] == pytest.approx(expected[-1], rel=1e-9)
    assert settle(np.array([0.001, 0.5, 0.7, 0, 0])).level == 0


@pytest.mark.slow
def test_large_groups_among_small_ones_give_their_rates():
    sizes = [30] * 5 + [2] * 150
    table = study(sizes, 0.006, 0.03, 0.2, TIMES, seed=4, lost=0.1, **TEST)
    fit = hhjax.fit(table, **TEST)
    for name, value in (truth(sizes, 0.006, 0.03, 0.2) | {"duration": 5}).items():
        one = fit.sel(parameter=name)
        assert agrees(one.estimate, value, one.estimate_se), name
        assert one.lower < one.estimate < one.upper < 2.5 * one.estimate, name
    gamma, duration = fit.sel(parameter="gamma"), fit.sel(parameter="duration")
    assert duration.lower * gamma.upper == pytest.approx(1)
    assert "approximate for 5 of 155 households" in Fit.report(fit)
