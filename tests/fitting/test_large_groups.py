"""Groups that are too large to follow exactly, and the choice between the two likelihoods."""

import numpy as np
import pandas as pd
import pytest
from group_simulator import perfect_log_likelihood, steady, study, truth
from support import agrees

import hhjax
from hhjax.likelihood.base import Runner
from hhjax.likelihood.problem import Problem
from hhjax.likelihood.sample import sample_of
from hhjax.likelihood.steady import SteadyLikelihood, split
from hhjax.studies import plan
from hhjax.studies.fit import Fit

pytestmark = pytest.mark.usefixtures("x64")

TEST = {"sensitivity": 0.9, "specificity": 0.98}
TIMES = [0, 1, 2.5, 3, 5, 6, 9, 10]


def sample(table, **keys):
    reading = plan({"study": "fit", "fit": keys}, frame=table)[1].reading
    return sample_of(reading.groups[""], reading.effects, keys.get("season"))


def evaluator(sample, exact_up_to=0):
    """The log-likelihood, and its slopes in w, the outside force and gamma."""
    likelihood = SteadyLikelihood(sample, exact_up_to=exact_up_to)
    defaults = Problem(likelihood, (), {}).defaults | dict.fromkeys(sample.effects, 0.0)
    tangents = np.array([[x == name for x in defaults] for name in ("w", "outside_force", "gamma")])

    def at(w, force, gamma, **more):
        values = defaults | {"w": w, "outside_force": force, "gamma": gamma} | more
        vector = np.array(list(values.values()))
        found, slopes = likelihood.evaluate("outside_force", vector, 1.0 * tangents, Runner())
        return found.units @ sample.copies, slopes.units @ sample.copies

    return at


@pytest.mark.parametrize(("w", "error_per_result"), [(0.0, 1e-11), (0.006, 1e-3)])
def test_the_approximation_is_exact_for_independent_people_and_close_for_others(
    w, error_per_result
):
    table = study([26, 26], w, 0.05, 0.2, TIMES, seed=1)
    found = evaluator(sample(table))(w, 0.05, 0.2)[0]
    exact = perfect_log_likelihood(table, w, 0.05, 0.2)
    assert found == pytest.approx(exact, abs=error_per_result * len(table))


def test_the_approximation_is_exact_for_people_who_start_alike():
    table = study([26, 26], 0.006, 0.05, 0.2, TIMES[:2], seed=1)
    table.loc[table.time == 0, "result"] = 0
    found = evaluator(sample(table))(0.006, 0.05, 0.2)[0]
    assert found == pytest.approx(perfect_log_likelihood(table, 0.006, 0.05, 0.2), abs=1e-8)


@pytest.mark.slow
def test_the_approximation_has_the_gradient_of_its_values():
    table = study([24], 0.01, 0.03, 0.2, TIMES, seed=2, lost=0.2, **TEST).assign(size=28)
    rates, approximate = np.array([0.01, 0.03, 0.2]), evaluator(sample(table))

    def at(rates):
        return approximate(*rates, **TEST)

    differences = [(at(rates + h)[0] - at(rates - h)[0]) / 2e-7 for h in 1e-7 * np.eye(3)]
    assert at(rates)[1] == pytest.approx(differences, rel=1e-5)
    assert np.isnan(at([1e6, 0.03, 0.2])[0])
    all_false = (table.result == 1).sum() * np.log(0.02) + (table.result == 0).sum() * np.log(0.98)
    assert at([0.01, 0.0, 0.2])[0] == pytest.approx(all_false)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("w", "season", "error_per_result"), [(0.0, None, 1e-11), (0.02, None, 1e-3), (0.02, 8.0, 1e-3)]
)
def test_the_approximation_takes_effects_and_a_season(w, season, error_per_result):
    people = {"s": np.tile([1.0, 2.0], 4), "r": np.tile([1.0, 0.6], 4)}
    table = study([8] * 6, w, 0.05, 0.2, TIMES, seed=5, lost=0.1, **people, **TEST)
    effects = {"susceptibility": "child", "recovery": "child"}
    own = sample(table.assign(child=table.person % 2), effects=effects, season=season)
    more = {"susceptibility:child": np.log(2), "recovery:child": np.log(0.6)} | TEST
    more |= {"season_amplitude": 0.8, "season_peak": 2.0} if season else {}
    approximate, exact = (evaluator(own, size)(w, 0.05, 0.2, **more)[0] for size in (0, 50))
    assert approximate == pytest.approx(exact, abs=error_per_result * len(table))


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
    histories = sample(study([size] * count, 0.0, 0.2, 0.2, times, seed=3, **TEST)).histories
    exactly, roughly = split(dict(enumerate(histories)), lambda _: None)
    assert sum(history.copies for history in exactly.values()) in exact
    assert sum(history.copies for history in (exactly | roughly).values()) == count


@pytest.mark.slow
def test_the_force_that_b_implies_is_the_scfs():
    survey = pd.DataFrame({"size": [1, 3, 3, 50], "infected": [0, 1, 3, 20]})
    function = hhjax.log_likelihood(survey, fixed={"gamma": 0.7})
    for w, b in ((0.0, 0.9), (0.001, 1.1), (0.03, 0.2), (400.0, 1e-9), (0.2, 1e5)):
        model = hhjax.Model(sizes={1: 1, 3: 2, 50: 1}, w=w, b=b, gamma=0.7)
        force = b * float(hhjax.scf.endemic_level(model))
        exact = sum(np.log(steady(n, w, force, 0.7)[k]) for n, k in survey.values)
        assert function({"w": w, "b": b}) == pytest.approx(exact, rel=1e-9)
    assert function({"w": 0.001, "b": 0.5}) == -np.inf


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
