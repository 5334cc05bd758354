"""Estimates, intervals and checks: on real counts, on simulated epidemics and at the edges."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from people_simulator import cohort
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import binom, chi2
from support import ROOT, agrees

import hhjax
from hhjax.errors import ResultWarning
from hhjax.plots.fit import draw
from hhjax.studies import plan
from hhjax.studies.fit import Fit

ESBL = ROOT / "configs" / "fit_esbl.csv"


def threes(*households):
    return pd.DataFrame({"size": 3, "infected": range(4), "households": households})


def steady(n, w, force):
    weights = np.cumprod([1, *((n - k) * (k * w + force) / (k + 1) for k in range(n))])
    return weights / weights.sum()


def at(fit, name):
    return fit.sel(parameter=name)


def recovers(fit, **truth):
    """Within its error, which must be small enough to mean something."""
    for name, value in truth.items():
        one = at(fit, name)
        assert agrees(one.estimate, value, one.estimate_se), name
        assert one.lower < one.estimate < one.upper, name
        assert one.estimate_se < 0.16 * value, name


def render(fit):
    figure = draw(fit)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [panel.get_title() for panel in figure.axes]


@pytest.fixture(scope="module")
def esbl():
    return hhjax.run(ROOT / "configs" / "fit_esbl.yaml")


def test_the_real_counts_meet_their_reference_fit(esbl):
    rates = at(esbl, ["w", "b"])
    assert rates.estimate.values == pytest.approx([0.090028, 0.936041], rel=1e-4)
    assert esbl.log_likelihood == pytest.approx(-136.51181, abs=1e-4)
    assert (rates.estimate_se / rates.estimate).values == pytest.approx([0.427, 0.141], abs=1e-3)
    assert esbl.observed.sum() == 110
    assert esbl.expected.sum() == pytest.approx(110)


def test_the_archive_keeps_the_report_and_the_figure(esbl, tmp_path):
    esbl.to_netcdf(tmp_path / "fit.nc")
    stored = xr.load_dataset(tmp_path / "fit.nc")
    assert all(variable.attrs["long_name"] for variable in stored.variables.values())
    assert Fit.report(stored) == Fit.report(esbl)
    assert "0.090028" in Fit.report(stored)
    assert "in units of gamma" in Fit.report(stored)
    assert Fit.table(stored).set_index("parameter").upper["b"] == at(esbl, "b").upper
    assert render(stored)[-1] == "Likelihood"


def test_people_seen_once_fit_like_their_counts(esbl):
    counts = pd.read_csv(ESBL)
    homes = counts.loc[counts.index.repeat(counts.households)].to_numpy()
    rows = [(home, i, i < k) for home, (n, k, _) in enumerate(homes) for i in range(n)]
    fit = hhjax.fit(pd.DataFrame(rows, columns=["household", "person", "result"]))
    xr.testing.assert_allclose(fit[["estimate", "upper"]], esbl[["estimate", "upper"]], rtol=1e-4)


def test_gamma_sets_the_unit(esbl):
    fit = hhjax.fit(ESBL, fixed={"gamma": 0.002})
    scale = np.array([0.002, 0.002, 0.002, 1, 1, 1, 500, 0.002])
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(fit[name], esbl[name] * scale, rtol=1e-4)


@pytest.mark.parametrize("counts", [(60, 22, 11, 7), (137, 110, 46, 7)], ids=["clear", "near 0"])
def test_intervals_and_the_test_of_w_match_a_plain_profile(counts):
    k = np.arange(4)
    fit = hhjax.fit(threes(*counts))

    def height(w, force):
        return counts @ np.log(steady(3, w, force))

    def quantities(w, force):
        chances = steady(3, w, force)
        f = chances @ k / 3
        home = chances @ ((3 - k) * k * w) / (chances @ k)
        return {
            "w": w,
            "b": force / f,
            "f": f,
            "R_star": force / f * (1 + 2 * w + 2 * w**2),
            "share_home": home,
            "outside_force": force,
        }

    def ridge(w):
        return minimize_scalar(
            lambda h: -height(w, h), bounds=(1e-3, 2), options={"xatol": 1e-10}
        ).x

    floor, best = float(fit.log_likelihood) - chi2.ppf(0.95, 1) / 2, float(at(fit, "w").estimate)
    ends = [brentq(lambda w: height(w, ridge(w)) - floor, best, far) for far in (0, 5)]
    edge = pd.DataFrame(
        quantities(w, brentq(lambda h, w=w: height(w, h) - floor + 1e-9, ridge(w), far))
        for w in np.mean(ends) + np.ptp(ends) / 2 * np.cos(np.linspace(0, np.pi, 200))
        for far in (1e-3, 2)
    )
    for name, value in quantities(best, ridge(best)).items():
        one = at(fit, name)
        found = [one.estimate, one.lower, one.upper]
        assert found == pytest.approx(
            [value, edge[name].min(), edge[name].max()], rel=1e-3, abs=2e-5
        ), name
    statistic = 2 * (height(best, ridge(best)) - height(0, ridge(0)))
    assert fit.w0_p_value == pytest.approx(chi2.sf(statistic, 1) / 2, rel=1e-4)


def test_a_rare_infection_is_not_stranded_below_threshold():
    chances = steady(3, 0.5, 1e-4)
    fit = hhjax.fit(threes(*np.rint(1e9 * chances)))
    assert at(fit, "w").estimate == pytest.approx(0.5, rel=1e-4)
    assert 1 < at(fit, "R_star").lower < at(fit, "R_star").upper < 1.001


@pytest.mark.slow
def test_a_fixed_b_is_not_stranded_where_false_positives_flatten_the_likelihood():
    chances = steady(3, 2.0, 0.01)
    b = 0.01 / (chances @ np.arange(4) / 3)
    seen = sum(p * binom.pmf(np.arange(4) - k, 3 - k, 0.05) for k, p in enumerate(chances))
    fit = hhjax.fit(threes(*np.rint(1e7 * seen)), fixed={"b": b}, specificity=0.95)
    assert at(fit, "w").estimate == pytest.approx(2.0, rel=1e-4)
    assert at(fit, "b").status == "fixed"
    assert render(fit)[-1] == "Likelihood"


@pytest.mark.slow
def test_the_exponent_is_found():
    rows = [
        (n, k, round(1e6 * chance))
        for n in (2, 3, 6)
        for k, chance in enumerate(steady(n, 0.7 / (n - 1) ** 0.6, 0.1))
    ]
    fit = hhjax.fit(
        pd.DataFrame(rows, columns=["size", "infected", "households"]), free=["exponent"]
    )
    assert at(fit, ["w", "exponent"]).estimate.values == pytest.approx([0.7, 0.6], rel=1e-3)


def test_an_estimate_of_zero_gets_a_one_sided_interval():
    counts = np.array([30, 50, 19, 1])
    fit = hhjax.fit(threes(*counts))
    w = at(fit, "w")
    assert (w.estimate, w.lower, w.status, fit.w0_p_value) == (0, 0, "boundary", 1)
    edge = minimize_scalar(
        lambda h: -counts @ np.log(steady(3, float(w.upper), h)), bounds=(0.01, 2)
    )
    assert fit.log_likelihood + edge.fun == pytest.approx(chi2.ppf(0.95, 1) / 2, abs=1e-3)
    assert at(fit, "b").estimate == pytest.approx(1 / (1 - 91 / 300))
    assert "one-sided" in Fit.report(fit)


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        (threes(70, 30, 0, 0)[:2].assign(tested=1), "cannot tell w from b"),
        (threes(100, 0, 0, 0), "do not show that anyone is infected"),
        (threes(70, 0, 0, 30), "no estimate of w, b"),
    ],
    ids=["one tested", "no positives", "all or none"],
)
def test_what_the_data_cannot_show_gets_no_number(data, warning):
    with pytest.warns(ResultWarning, match=warning):
        fit = hhjax.fit(data)
    assert at(fit, ["w", "b"]).estimate.isnull().all()
    assert fit.converged
    assert render(fit)


def test_people_who_live_alone_give_all_but_w():
    with pytest.warns(ResultWarning, match="do not determine w:"):
        fit = hhjax.fit(pd.DataFrame({"size": 1, "infected": [0, 1], "households": [60, 40]}))
    known = at(fit, ["outside_force", "b", "f", "R_star", "share_home"])
    assert known.estimate.values == pytest.approx([2 / 3, 5 / 3, 0.4, 5 / 3, 0], rel=1e-4)
    force, f = known.upper.values[[0, 2]]
    assert force == pytest.approx(f / (1 - f), rel=1e-3)
    assert 2 * (fit.log_likelihood - 40 * np.log(f) - 60 * np.log(1 - f)) == pytest.approx(
        3.841, abs=2e-3
    )
    assert (at(fit, "w").status, fit.doubt) == ("unidentified", "none")


def test_a_poor_fit_is_flagged():
    with pytest.warns(ResultWarning, match="poorly.*worst cell is households of 3 with 3 positive"):
        assert hhjax.fit(threes(60, 5, 34, 1)).deviance_p_value < 0.001


def test_with_large_counts_the_goodness_of_fit_is_chi_squared():
    fit = hhjax.fit(threes(*np.rint(1e4 * steady(3, 0.4, 0.14)) + np.array([0, 20, -30, 10])))
    tail = chi2.sf(fit.deviance, 1)
    assert 0.05 < tail < 0.6
    assert agrees(fit.deviance_p_value, tail, np.sqrt(tail * (1 - tail) / 1999))


def test_a_fit_that_cannot_converge_fails():
    with pytest.warns(ResultWarning, match="did not converge"):
        fit = hhjax.fit(threes(60, 22, 11, 7), fixed={"w": 0.1, "b": 0.1})
    assert not fit.converged
    assert at(fit, "f").estimate.isnull()


@pytest.mark.slow
def test_groups_are_fitted_apart():
    tables = {"$x^$": threes(60, 22, 11, 7), "=1+1": threes(30, 50, 19, 1)}
    fit = hhjax.fit(pd.concat(t.assign(site=name) for name, t in tables.items()), group_by="site")
    for name, table in tables.items():
        xr.testing.assert_equal(fit.estimate.sel(group=name, drop=True), hhjax.fit(table).estimate)
    assert render(fit)[0].startswith(r"\$x^\$")
    assert len(render(fit.isel(group=[0, 1] * 4))) == 6
    assert len(Fit.table(fit)) == 16


SERIES = pd.DataFrame({"time": [0, 1], "tested": 9, "positive": 1, "size": 3})


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (threes(1, 1, 1, 1), {"fixed": {"f0": 0.1}}, "f0 has no effect"),
        (threes(1, 1, 1, 1), {"free": ["gamma"]}, "one visit cannot show"),
        (threes(1, 1, 1, 1), {"free": ["w"]}, "has no effect"),
        (threes(1, 1, 1, 1), {"free": ["exponent"]}, "two sizes"),
        (threes(1, 1, 1, 1), {"fixed": {"gama": 1}}, "Did you mean 'gamma'"),
        (threes(1, 1, 1, 1), {"fixed": {"gamma": 0}}, "gamma must lie between"),
        (threes(1, 1, 1, 1), {"sensitivity": 0.5, "specificity": 0.5}, "more than 1"),
        (SERIES, {}, "needs the recovery rate"),
        (SERIES, {"fixed": {"gamma": 1}, "free": ["gamma"]}, "both fixed and free"),
    ],
)
def test_keys_that_cannot_work_are_refused(data, keys, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.fit(data, **keys)


def test_the_data_are_part_of_a_runs_identity():
    def digest(table):
        return plan({"study": "fit"}, frame=table)[1].digest

    assert (
        digest(threes(4, 3, 2, 1)) == digest(threes(4, 3, 2, 1)[::-1]) != digest(threes(4, 3, 2, 2))
    )


def test_a_survey_of_a_simulated_epidemic_gives_its_rates():
    model, ring = hhjax.Model(n=3, w=0.15, b=0.45, gamma=0.5), hhjax.Ring(m=10_001, L=5_000)
    run = hhjax.simulate(
        model, ring, replicas=8, t_max=50, times=[50], seed=1, record=["households"]
    )
    infected = run.households.values[:, 0, ::5].ravel()
    fit = hhjax.fit(pd.DataFrame({"size": 3, "infected": infected}), fixed={"gamma": 0.5})
    recovers(fit, w=0.15, b=0.45)


@pytest.fixture(scope="module")
def epidemic():
    model, ring = hhjax.Model(n=3, w=0.25, b=0.5, gamma=0.5), hhjax.Ring(m=1_000_000, L="all")
    times = np.arange(12) * 1.0
    run = hhjax.simulate(
        model, ring, replicas=1, t_max=11, times=times, seed=1, initial={"fraction": 0.03}
    )
    return times, run.infected.values[0] / 3e6


@pytest.mark.slow
def test_a_series_from_a_simulated_epidemic_gives_its_rates(epidemic):
    times, levels = epidemic
    positive = np.random.default_rng(1).binomial(100_000, 0.9 * levels + 0.02 * (1 - levels))
    series = pd.DataFrame({"time": times + 100, "tested": 100_000, "positive": positive})
    fit = hhjax.fit(series, size=3, fixed={"gamma": 0.5}, sensitivity=0.9, specificity=0.98)
    recovers(fit, w=0.25, b=0.5, f0=0.03)
    assert render(fit)[0].startswith("Series")


@pytest.mark.slow
def test_a_flat_series_gives_only_its_level():
    positive = np.random.default_rng(1).binomial(5_000, 0.3, 12)
    series = pd.DataFrame({"time": np.arange(12), "tested": 5_000, "positive": positive})
    with pytest.warns(ResultWarning, match="cannot tell w from b"):
        fit = hhjax.fit(series, size=3, fixed={"gamma": 0.5})
    f = at(fit, "f")
    assert at(fit, ["w", "b"])[["estimate", "lower", "upper"]].to_dataarray().isnull().all()
    assert f.estimate == pytest.approx(positive.mean() / 5_000)
    assert f.upper - f.lower == pytest.approx(2 * 1.96 * np.sqrt(0.3 * 0.7 / 60_000), rel=0.01)


@pytest.mark.slow
def test_people_from_a_simulated_epidemic_give_their_rates():
    test = {"sensitivity": 0.9, "specificity": 0.98}
    people = cohort(0.03, 0.08, 0.1, households=800, visits=[0, 3, 10], seed=1, **test)
    fit = hhjax.fit(people, **test)
    recovers(fit, w=0.03, b=0.08, gamma=0.1)
    assert fit.pairs_expected.sum() == pytest.approx(fit.pairs_observed.sum())
    assert fit.pairs_expected.values == pytest.approx(fit.pairs_observed.values, rel=0.25)
    assert "Repeat tests" in render(fit)
