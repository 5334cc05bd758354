"""Groups with parameters in common, against a plain joint likelihood."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from group_simulator import steady, study, truth
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.stats import chi2
from support import agrees

import hhjax
from hhjax.errors import ResultWarning
from hhjax.studies.fit import Fit

SITES = {"a": [120, 22, 9, 3], "b": [60, 32, 15, 7], "c": [20, 35, 30, 18]}
DROP = chi2.ppf(0.95, 1) / 2


def table(sites):
    rows = [(site, 3, k, n) for site, counts in sites.items() for k, n in enumerate(counts)]
    return pd.DataFrame(rows, columns=["site", "size", "infected", "households"])


def height(site, w, force):
    return SITES[site] @ np.log(steady(3, w, force, 1))


def highest(function, low, high):
    found = minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-10})
    return -found.fun


def profile(w, sites=SITES):
    return sum(highest(lambda force, s=s: height(s, w, force), 1e-3, 3) for s in sites)


@pytest.fixture(scope="module")
def fit():
    return hhjax.fit(table(SITES), group_by="site", shared=["w"])


def test_a_shared_rate_has_the_joint_profiles_interval_and_tests(fit):
    top, w = highest(profile, 0, 2), fit.sel(parameter="w")
    assert fit.log_likelihood.sum() == pytest.approx(top, abs=1e-7)
    for name, drop in (("estimate", 0), ("lower", DROP), ("upper", DROP)):
        (value,) = set(w[name].values)
        assert top - profile(value) == pytest.approx(drop, abs=1e-3 if drop else 1e-7)
    best = w.estimate.values[0]
    curvature = (2 * top - profile(best - 1e-3) - profile(best + 1e-3)) / 1e-6
    assert w.estimate_se.values == pytest.approx(curvature**-0.5, rel=1e-3)
    assert fit.w0_statistic.values == pytest.approx(2 * (top - profile(0)), abs=1e-3)
    apart = sum(highest(lambda w, s=s: profile(w, [s]), 0, 2) for s in SITES)
    assert fit.shared_p_value.values == pytest.approx(chi2.sf(2 * (apart - top), 2), rel=1e-4)
    assert "The groups share w." in Fit.report(fit)


def test_a_groups_own_interval_allows_for_the_shared_rates_error(fit):
    force = fit.sel(parameter="outside_force", group="c")
    for end in (force.lower, force.upper):
        found = highest(lambda w, end=end: height("c", w, float(end)) + profile(w, "ab"), 0, 2)
        assert fit.log_likelihood.sum() - found == pytest.approx(DROP, abs=1e-3)


def test_the_archive_keeps_the_shape_of_separate_fits(fit):
    apart = hhjax.fit(table(SITES), group_by="site")
    assert {name: fit[name].dims for name in apart} == {name: apart[name].dims for name in apart}
    assert (fit.log_likelihood <= apart.log_likelihood).all()


@pytest.mark.slow
def test_groups_that_contradict_the_sharing_are_flagged():
    with pytest.warns(ResultWarning) as caught:
        hhjax.fit(table({s: SITES[s] for s in "ac"}), group_by="site", shared=["w", "b"])
    assert "do not seem to share w, b" in str(caught[-1].message)


@pytest.mark.slow
def test_a_shared_b_has_the_joint_maximum_and_test_of_w():
    fit = hhjax.fit(table({s: SITES[s] for s in "ac"}), group_by="site", shared="b")

    def loss(x):
        def force(w):
            return brentq(lambda h: x[0] * steady(3, w, h, 1) @ np.arange(4) / 3 - h, 1e-9, 9)

        return -sum(height(s, w, force(w)) for s, w in zip("ac", x[1:], strict=True))

    found = minimize(loss, [1.01, 0.1, 0.5], method="Nelder-Mead", options={"xatol": 1e-6})
    assert fit.log_likelihood.sum() == pytest.approx(-found.fun, abs=1e-4)
    assert fit.estimate.sel(parameter="b").values == pytest.approx(found.x[0], rel=1e-3)
    # With w = 0 the infection needs b > gamma, which is far from the estimate.
    null = minimize(lambda x: loss([x[0], 0, x[1]]), [1.2, 0.4], bounds=[(1.001, 2), (0, 2)])
    assert fit.w0_statistic[0] == pytest.approx(2 * (null.fun - found.fun), abs=1e-3)


@pytest.mark.slow
def test_a_group_without_infection_adds_nothing_to_a_shared_w(fit):
    more = hhjax.fit(table({"0": [50, 0, 0, 0]} | SITES), group_by="site", shared=["w"])
    ends = ["estimate", "lower", "upper"]
    xr.testing.assert_allclose(more[ends].sel(group=list(SITES)), fit[ends], rtol=1e-3)
    assert more.doubt.sel(group="0") == "no_infection"


@pytest.mark.parametrize(
    ("sites", "shared", "message"),
    [
        (SITES, "gamma", "gamma is not fitted"),
        (SITES, "exponent", "--free exponent"),
        ({"a": SITES["a"]}, "w", "only one group"),
        (SITES | {"d": [9, 0, 0, 0]}, "b", "'d' has no positive"),
    ],
)
def test_sharing_that_cannot_work_is_refused(sites, shared, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.fit(table(sites), group_by="site", shared=shared)


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "gammas"), [(["w"], [0.1, 0.4]), (["w", "gamma"], [0.2, 0.2])])
def test_people_at_two_sites_give_their_rates(shared, gammas):
    sizes, sites = [2, 3] * 400, dict(enumerate(zip([0.02, 0.15], gammas, strict=True)))
    people = pd.concat(
        study(sizes, 0.06, *rates, [0, 2], seed=site).assign(site=site)
        for site, rates in sites.items()
    )
    fit = hhjax.fit(people, group_by="site", shared=shared)
    assert (fit.estimate.sel(parameter=shared).std("group") < 1e-12).all()
    assert (fit.shared_p_value > 1e-6).all()
    for site, rates in sites.items():
        for name, value in truth(sizes, 0.06, *rates).items():
            one = fit.sel(parameter=name, group=str(site))
            assert agrees(one.estimate, value, one.estimate_se), name
            assert one.lower < one.estimate < one.upper < 1.6 * one.estimate, name
