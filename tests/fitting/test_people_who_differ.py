"""Effects, spread and seasons: likelihoods against plain sums, and fits against known answers."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from group_simulator import steady, study
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from scipy.optimize import minimize
from support import ROOT, agrees, reference

import hhjax
from hhjax.archive.inputs import read_inputs
from hhjax.errors import ResultWarning
from hhjax.studies import plan
from hhjax.studies.fit import Fit
from hhjax.studies.from_fit import fitted_model

pytestmark = pytest.mark.usefixtures("x64")

NAN = np.nan
PERIOD = 20.0
# Household a has an unlisted member, a change of x at a visit with no result, and two results of
# one person at one time. Household b is seen once.
ROWS = pd.DataFrame(
    [
        ("a", 1, 3.0, 1, 0.5, 0, 3),
        ("a", 2, 3.0, 0, -1.0, 0, 3),
        ("a", 1, 5.0, NAN, 1.5, 1, 3),
        ("a", 1, 9.5, 0, 1.5, 1, 3),
        ("a", 1, 9.5, 1, 1.5, 1, 3),
        ("a", 2, 31.0, 1, 2.0, 0, 3),
        ("b", 1, 17.0, 1, 0.0, 1, 2),
        ("b", 2, 17.0, 0, 1.0, 1, 2),
    ],
    columns=["household", "person", "time", "result", "x", "net", "size"],
)
# The same, as (time, each member's x from then on, net, [(member, result)]).
COURSES = [
    [
        (3.0, [0.5, -1, -0.25], 0, [(0, 1), (1, 0)]),
        (5.0, [1.5, -1, 0.25], 1, []),
        (9.5, [1.5, -1, 0.25], 1, [(0, 0), (0, 1)]),
        (31.0, [1.5, 2, 1.75], 0, [(1, 1)]),
    ],
    [(17.0, [0, 1], 1, [(0, 1), (1, 0)])],
]
KEYS = {
    "effects": {"susceptibility": "x", "recovery": "x", "exposure": "net"},
    "free": ["sensitivity", "specificity"],
}
POINT = {
    "w": 0.1,
    "outside_force": 0.12,
    "gamma": 0.3,
    "sensitivity": 0.85,
    "specificity": 0.95,
    "susceptibility:x": 1.6,
    "recovery:x": 0.8,
    "exposure:net": 0.5,
}
SEASON = {"season_amplitude": 0.9, "season_peak": 4.0}


def plain_household(course, at, exposure):
    """The chance of its results, and its number infected through a period at its first rows."""
    states = np.array(list(itertools.product((0, 1), repeat=len(course[0][1]))))
    change = states[None] - states[:, None]

    def force(t):
        angle = 2 * np.pi * (t - at.get("season_peak", 0)) / PERIOD
        return at["outside_force"] * np.exp(at.get("season_amplitude", 0) * np.cos(angle))

    def generator(t, x, net):
        pressure = exposure * at["exposure:net"] ** net * force(t) + at["w"] * states.sum(1)
        up = pressure[:, None] * ((change > 0) @ at["susceptibility:x"] ** np.array(x))
        down = at["gamma"] * ((change < 0) @ at["recovery:x"] ** np.array(x))
        rates = (up + down) * (np.abs(change).sum(2) == 1)
        return rates - np.diag(rates.sum(1))

    def carried(chances, times, *own):
        span, tight = (times[0], times[-1]), {"rtol": 1e-9, "atol": 1e-12, "method": "LSODA"}
        return solve_ivp(
            lambda t, p: p @ generator(t, *own), span, chances, t_eval=times, **tight
        ).y

    now, *own, _ = course[0]
    belief = null_space(generator(0, *own).T)[:, 0]
    phases = np.arange(48) / 48 * PERIOD
    table = carried(belief / belief.sum(), [-8 * PERIOD, *(phases - PERIOD), now], *own)
    belief, positive = table[:, -1], np.where(states, at["sensitivity"], 1 - at["specificity"])
    for time, x, net, results in course:
        belief = carried(belief, [now, time], *own)[:, -1] if time > now else belief
        now, own = time, (x, net)
        for member, result in results:
            belief = belief * (positive[:, member] if result else 1 - positive[:, member])
    return belief.sum(), states.sum(1) @ table[:, 1:-1] / force(phases)


def plain(at):
    """The log-likelihood, and b."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(12 if "spread" in at else 1)
    exposures = np.exp(at.get("spread", 0) * nodes - at.get("spread", 0) ** 2 / 2)
    total, cases = 0.0, 0.0
    for course in COURSES:
        chances, levels = zip(*(plain_household(course, at, e) for e in exposures), strict=True)
        total += np.log(np.average(chances, weights=weights))
        cases += np.average(levels, axis=0, weights=weights)
    return total, np.mean(5 / cases)


def with_b(at, b):
    return {name: value for name, value in at.items() if name != "outside_force"} | {"b": b}


@pytest.mark.parametrize("more", [{"spread": 0.5}, SEASON], ids=["spread", "season"])
def test_the_value_matches_the_sum_over_states(more):
    """With no slopes, which compiles quickly."""
    keys = {"season": PERIOD} if more is SEASON else {"free": [*KEYS["free"], "spread"]}
    fit = plan({"study": "fit", "fit": KEYS | keys}, frame=ROWS)[1]
    problem = fit.design.problem(fit.reading.groups[""])
    at = POINT | more
    values = problem.defaults | {name: np.log(x) if ":" in name else x for name, x in at.items()}
    vector, none = np.array(list(values.values())), np.zeros((0, len(values)))
    found = problem.likelihood.evaluate("outside_force", vector, none, problem.runner)[0]
    assert (found.units.sum(), found.derived["b"]) == pytest.approx(plain(at), abs=1e-4)


@pytest.mark.slow
def test_effects_and_their_gradient_match_the_sum_over_states():
    function = hhjax.log_likelihood(ROWS, **KEYS)
    value, gradient = jax.value_and_grad(function)(POINT)
    assert value == pytest.approx(plain(POINT)[0], abs=1e-7)
    for name, x in POINT.items():
        up, down = (plain(POINT | {name: x + h})[0] for h in (1e-4, -1e-4))
        assert gradient[name] == pytest.approx((up - down) / 2e-4, rel=1e-3), name


@pytest.mark.slow
def test_a_season_and_a_spread_match_the_sum_over_states():
    keys = KEYS | {"season": PERIOD, "free": [*KEYS["free"], "spread"]}
    function, at = hhjax.log_likelihood(ROWS, **keys), POINT | SEASON | {"spread": 0.5}
    exact, b = plain(at)
    assert function(at) == pytest.approx(exact, abs=1e-4)
    assert function(with_b(at, b)) == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_the_trial_has_its_reference_value():
    row = reference("fits")["trial"]
    function = hhjax.log_likelihood(ROOT / "tests/reference" / row["data"], **row["keys"])
    at = row["at"]
    assert function(with_b(at, at.pop("b"))) == pytest.approx(row["log_likelihood"], abs=1e-4)
    assert function(at) == pytest.approx(row["log_likelihood"], abs=1e-4)


@pytest.mark.slow
def test_people_who_live_alone_have_the_fit_of_msm():
    row = reference("fits")["panel"]
    fit = hhjax.fit(ROOT / "tests/reference" / row["data"], **row["keys"])
    found = fit.sel(parameter=list(row["estimate"]))
    assert fit.log_likelihood == pytest.approx(row["log_likelihood"], abs=0.005)
    assert found.estimate.values == pytest.approx(list(row["estimate"].values()), rel=0.01)
    assert (found.status == "estimated").all()
    assert fit.aic == pytest.approx(14 - 2 * row["log_likelihood"], abs=0.01)
    assert fit.observed.sum() == 4000
    assert fit.deviance_p_value > 0.05
    level = hhjax.scf.endemic_level(fitted_model(fit))
    assert level == pytest.approx(fit.estimate.sel(parameter="f").item(), rel=1e-6)


@pytest.mark.slow
def test_a_survey_takes_a_spread_and_an_exposure():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def chances(n, force):
        exposures = np.exp(0.7 * nodes - 0.7**2 / 2)
        return np.average([steady(n, 0.1, force * e, 1) for e in exposures], 0, weights)

    rows = [
        (n, k, round(1e6 * chance), water)
        for n in (2, 6)
        for water, force in (("piped", 0.1), ("well", 0.25))
        for k, chance in enumerate(chances(n, force))
    ]
    survey = pd.DataFrame(rows, columns=["size", "infected", "households", "water"])
    fit = hhjax.fit(survey, free="spread", effects={"exposure": "water"})
    found = fit.estimate.sel(parameter=["w", "outside_force", "spread", "exposure:water=well"])
    assert found.values == pytest.approx([0.1, 0.1, 0.7, 2.5], rel=2e-3)
    assert fit.deviance_p_value == 1


def once(seed, households=300):
    people = study([3] * households, 0.2, 0.15, 1.0, [0], seed, s=np.array([1.0, 1.0, 2.0]))
    return people.assign(age=np.array([30, 20, 4])[people.person]).drop(columns="time")


@pytest.mark.slow
def test_an_effects_interval_is_its_profile():
    people, keys = once(1), {"effects": {"susceptibility": "age"}, "cuts": {"age": 5}}
    fit, name = hhjax.fit(people, **keys), "susceptibility:age=5+"
    both = jax.jit(jax.value_and_grad(hhjax.log_likelihood(people, **keys)))
    one = fit.sel(parameter=name)
    assert agrees(one.estimate, 0.5, one.estimate_se)
    for end in (one.lower.item(), one.upper.item()):

        def loss(x, end=end):
            value, slopes = both({"w": x[0], "outside_force": x[1], name: end})
            return -value, -np.array([slopes["w"], slopes["outside_force"]])

        best = minimize(loss, [0.4, 0.3], jac=True, bounds=[(0.01, 2)] * 2, tol=1e-12)
        assert fit.log_likelihood + best.fun == pytest.approx(1.9207, abs=2e-3)


@pytest.mark.slow
def test_a_class_with_no_positives_gets_a_one_sided_interval():
    people = once(2)
    people["group"] = np.where((people.household < 20) & (people.result == 0), "b", "a")
    with pytest.warns(ResultWarning, match="no estimate of susceptibility:group=b"):
        fit = hhjax.fit(people, effects={"susceptibility": "group"})
    one = fit.sel(parameter="susceptibility:group=b")
    assert (one.status, one.lower, fit.converged) == ("unbounded", 0, 1)
    assert 0.02 < one.upper < 0.5
    assert (fit.status.sel(parameter=["w", "b"]) == "estimated").all()


@pytest.mark.slow
def test_one_visit_cannot_give_the_sensitivity():
    survey = pd.DataFrame({"size": 2, "infected": range(3), "households": [60, 25, 15]})
    with pytest.warns(ResultWarning) as caught:
        fit = hhjax.fit(survey, free="sensitivity")
    assert "To estimate sensitivity takes people who are tested again" in str(caught[-1].message)
    assert fit.estimate.sel(parameter=["sensitivity", "f", "w"]).isnull().all()


@pytest.mark.slow
def test_sites_share_an_effect():
    sites = pd.concat(once(seed, 150).assign(site=seed) for seed in range(3))
    keys = {"effects": {"susceptibility": "age"}, "cuts": {"age": 5}, "group_by": "site"}
    fit = hhjax.fit(sites, shared=["w", "susceptibility"], **keys)
    one = fit.sel(parameter="susceptibility:age=5+")
    assert len(set(one.estimate.values)) == 1
    assert agrees(one.estimate[0], 0.5, one.estimate_se[0])
    assert (fit.aic + 2 * fit.log_likelihood).sum() == pytest.approx(2 * 5)


@pytest.mark.slow
def test_a_season_is_asked_for_fitted_and_ranked(cli):
    season = (1.0, 100.0, 365.25)
    people = study([2, 3] * 60, 0.01, 0.01, 0.04, [0, 30, 90], 1, season=season, stagger=365)
    dates = pd.Timestamp("2018-01-01") + pd.to_timedelta(people.time, "D")  # 48 periods on
    people.assign(time=dates, village="a").to_csv("a.csv", index=False)
    assert "The data ask for season (`--season 365.25`" in cli("fit", "a.csv").out
    assert len(set(read_inputs(ROOT.cwd() / "a.nc")["start"])) == 12
    assert cli("fit", "a.csv", "--season", 365.25, "-o", "b.nc").code == 0
    fit = xr.load_dataset("b.nc")
    for name, value in {"season_amplitude": 1, "season_peak": 100, "outside_force": 0.01}.items():
        one = fit.sel(parameter=name)
        assert agrees(one.estimate, value, one.estimate_se), name
        assert one.lower < one.estimate < one.upper < 2 * one.estimate, name
    assert fit.season_f.mean() == pytest.approx(fit.estimate.sel(parameter="f"))
    assert fit.season_b.mean() == pytest.approx(fit.estimate.sel(parameter="b"))
    assert fit.season_observed.sum() == people.result.sum()
    assert fit.season_expected.sum() == pytest.approx(people.result.sum(), rel=0.05)
    assert "ask for season" not in Fit.report(fit)
    assert [line[:4] for line in cli("compare", "a.nc", "b.nc").out.splitlines()[1:]] == [
        "b.nc",
        "a.nc",
    ]
    assert cli("fit", "a.csv", "--where", "person=0,1", "-o", "c.nc").code == 0
    assert "different results" in cli("compare", "a.nc", "c.nc").err
    assert "only one fit" in cli("compare", "a.nc").err


@pytest.mark.slow
def test_an_archive_with_effects_runs_again_and_holds_only_what_it_used(tmp_path):
    once(1).assign(name="Chikondi").to_csv(tmp_path / "a.csv", index=False)
    keys = {
        "data": str(tmp_path / "a.csv"),
        "effects": {"susceptibility": "age"},
        "cuts": {"age": 5},
    }
    with hhjax.run({"study": "fit", "fit": keys}, output=tmp_path / "old.nc") as old:
        (tmp_path / "a.csv").unlink()
        xr.testing.assert_equal(hhjax.run(tmp_path / "old.nc"), old)
    held = read_inputs(tmp_path / "old.nc")
    assert set(held["covariates"].ravel()) == {0, 1}
    assert "Chikondi" not in str(held)
