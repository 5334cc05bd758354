"""The fit at finite range, on surveys that the C baseline simulated."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from kernel_choices import without_guard

import hhjax
from hhjax.errors import InputError, ResultWarning
from hhjax.likelihood.ranged.nodes import Simulator
from hhjax.studies import plan
from hhjax.studies.from_fit import fitted_model
from hhjax.workspace import Stopped, Workspace

# The share of households of 3 with each count, in 256 rings of 5,001 with L = 2 and gamma = 1:
# `rings` in scripts/validate_range_fit.py.
TRUTH = {"w": 0.2, "b": 2.0}
CHANCES = np.array([0.1101, 0.3042, 0.3854, 0.2003])


def survey(households, chances=CHANCES):
    counts = np.rint(households * np.asarray(chances)).astype(int)
    return pd.DataFrame({"size": 3, "infected": range(4), "households": counts})


def study(frame, **keys):
    return plan({"study": "fit", "fit": keys}, frame=frame)[1]


@pytest.fixture(autouse=True, scope="module")
def _without_guard():
    with pytest.MonkeyPatch.context() as monkeypatch:
        without_guard(monkeypatch)
        yield


@pytest.fixture(scope="module")
def fit(_without_guard):
    return hhjax.fit(survey(2000), L=2)


@pytest.mark.slow
def test_it_finds_the_rates_that_random_mixing_misses(fit):
    rates = fit.sel(parameter=["w", "b"])
    truth = np.array(list(TRUTH.values()))
    assert (abs(rates["estimate"] - truth) < 0.4 * rates["estimate_se"]).all()
    assert (abs(rates["mixing_estimate"] - truth) > 1.5 * rates["estimate_se"]).all()
    assert (rates["monte_carlo_error"] > 0).all()
    assert (rates["monte_carlo_error"] < 0.1 * rates["estimate_se"]).all()
    assert (fit["L"], fit.attrs["layout"]) == (2, "ring")
    assert fitted_model(fit).w == rates["estimate"][0]


def test_derived_values_are_those_of_the_range_or_withheld(fit):
    k, values = np.arange(4), fit["estimate"].to_series()
    assert values["f"] == pytest.approx(CHANCES @ k / 3, abs=2e-3)
    share = values["w"] * (CHANCES @ (k * (3 - k))) / (CHANCES @ k)
    assert values["share_home"] == pytest.approx(share, rel=0.02)
    withheld = fit.sel(parameter="R_star")
    assert withheld["status"] == "withheld"
    for name in ("estimate", "lower", "upper", "estimate_se", "covariance", "monte_carlo_error"):
        assert withheld[name].isnull().all()


@pytest.mark.slow
def test_a_stopped_fit_resumes_to_the_same_result(fit, x64):
    class Impatient(Workspace):
        saves = 0

        def save(self, name, arrays):
            super().save(name, arrays)
            self.saves += 1
            if self.saves == 12:
                self.stop.set()

    work, workspace = study(survey(2000), L=2), Impatient(workers=1)
    with pytest.raises(Stopped):
        work.compute(work.units, workspace)
    kept = {name: workspace.load(name) for name in workspace.names("")}
    assert 0 < workspace.seconds_done < work.units[0].seconds
    workspace.stop.clear()
    workspace.seconds_done, save = 0.0, workspace.save
    workspace.save = lambda name, arrays: pytest.fail(name) if name in kept else save(name, arrays)
    work.compute(work.units, workspace)
    assert workspace.names("") == [work.units[0].name]
    assert workspace.seconds_done == pytest.approx(work.units[0].seconds)
    xr.testing.assert_equal(work.reduce(workspace.load).dataset, fit)


@pytest.mark.slow
def test_an_imperfect_test_a_unit_of_time_and_another_seed():
    caught = [np.pad(np.poly1d([0.8, 0.2]) ** k, (3 - k, 0))[::-1] for k in range(4)]
    keys = {"sensitivity": 0.8, "fixed": {"gamma": 0.1}, "seed": 7}
    rates = hhjax.fit(survey(2000, CHANCES @ caught), L=2, **keys).sel(parameter=["w", "b"])
    assert (abs(rates["estimate"] - [0.02, 0.2]) < 0.4 * rates["estimate_se"]).all()


def test_the_seed_decides_the_simulations(x64):
    def level(seed):
        simulator = Simulator("a", np.array([0, 0, 1.0]), 0.0, "ring", 2, seed, Workspace())
        return simulator.run("b", [(0.2, 2.0)], 64.0, 0)[0].late_y

    assert level(7) == level(7) != level(8)


@pytest.mark.slow
def test_the_log_likelihood_has_the_fits_peak_and_is_nan_outside_its_region(fit, x64):
    function = hhjax.log_likelihood(survey(2000), L=2)
    both = jax.jit(jax.value_and_grad(function))
    peak = {name: fit["estimate"].sel(parameter=name).item() for name in TRUTH}
    assert both(peak)[0] == pytest.approx(fit["log_likelihood"].item(), abs=1e-6)
    at = {"w": peak["w"] + 0.01, "b": peak["b"] + 0.03}
    for name in at:
        up, down = (both(at | {name: at[name] + step})[0] for step in (1e-5, -1e-5))
        assert both(at)[1][name] == pytest.approx(float(up - down) / 2e-5, rel=1e-5)
    w, low, high = function.region.iloc[8]
    heights = [
        both({"w": w, "b": b})[0] for b in (low * 0.999, low * 1.001, high * 0.999, high * 1.001)
    ]
    assert np.isnan(heights).tolist() == [True, False, False, True]
    assert np.isnan(both({"w": 1.01 * function.region["w"].max(), "b": peak["b"]})[0])


@pytest.mark.slow
def test_mixed_sizes_on_a_torus_with_an_exponent():
    config = {
        "model": {"sizes": {1: 0.5, 4: 0.5}, "w": 0.6, "b": 2.0, "exponent": 1.0},
        "torus": {"m": 2304, "L": 1},
        "simulation": {
            "t_max": 60,
            "burn_in": 30,
            "replicas": 8,
            "seed": 3,
            "record": ["households"],
        },
    }
    run = hhjax.run(config).sel(time=slice(30, None))
    counts, sizes = xr.broadcast(run["households"], run["household_sizes"])
    rows = pd.DataFrame({"size": sizes.values.ravel(), "infected": counts.values.ravel()})
    frame = (rows.value_counts(normalize=True) * 3000).round().rename("households").reset_index()
    found = hhjax.fit(frame, L=1, layout="torus", fixed={"exponent": 1}).sel(parameter=["w", "b"])
    assert (abs(found["estimate"] - [0.6, 2.0]) < 0.6 * found["estimate_se"]).all()
    assert abs(found["mixing_estimate"][1] - 2.0) > 2 * found["estimate_se"][1]


@pytest.mark.slow
def test_a_list_of_ranges_for_each_group(cli, tmp_path):
    nobody = survey(50, [1, 0, 0, 0]).assign(site="$x")
    pd.concat([survey(500).assign(site="a"), nobody]).to_csv("data.csv", index=False)
    code, out, err = cli("fit", "data.csv", "--range", "20,2", "--group-by", "site")
    assert code == 0, err
    assert "do not tell these ranges apart" in out
    assert "L = 2, 20: Group '$x': The data do not show that anyone is infected" in out + err
    assert (tmp_path / "data.png").exists()
    fits = xr.load_dataset("data.nc")
    assert fits["estimate"].dims == ("group", "L", "parameter")
    assert fits["observed"].dims == ("group", "cell")
    long = fits.sel(group="a", L=20, parameter=["w", "b"])
    assert (abs(long["estimate"] - long["mixing_estimate"]) < 0.15 * long["estimate_se"]).all()
    assert cli("show", "data.nc", "--csv").out.startswith("group,L,parameter,estimate")
    with pytest.raises(InputError, match="several ranges"):
        fitted_model(fits, group="a")


@pytest.mark.slow
def test_rates_are_withheld_at_the_threshold():
    with pytest.warns(ResultWarning, match="sits at the threshold"):
        low = hhjax.fit(survey(2000, [0.95, 0.035, 0.012, 0.003]), L=1, fixed={"w": 0.2})
    assert low["doubt"] == "unsettled"
    assert low["status"].sel(parameter=["w", "b"]).values.tolist() == ["fixed", "withheld"]
    assert np.isnan([low["estimate"].sel(parameter="b"), low["log_likelihood"]]).all()
    with pytest.raises(InputError, match="withheld"):
        fitted_model(low)


def test_a_doubt_under_random_mixing_holds_at_any_range():
    with pytest.warns(ResultWarning, match="cannot tell w from b"):
        assert hhjax.fit(survey(50, [0, 0, 0, 1]), L=2)["estimate"][:2].isnull().all()


VISITS = pd.DataFrame({"household": 1, "person": [1, 2, 1], "time": [0, 0, 5], "result": [0, 1, 1]})
SERIES = pd.DataFrame({"time": [0, 1, 2], "tested": 100, "positive": [3, 9, 20]})
SITES = pd.concat([survey(99).assign(site="a"), survey(99).assign(site="b", size=4)])


@pytest.mark.parametrize(
    ("frame", "keys", "message"),
    [
        (VISITS, {"L": 2}, "repeat visits cannot"),
        (SERIES, {"L": 2, "size": 3, "fixed": {"gamma": 1}}, "a series cannot"),
        (SITES, {"L": 2, "group_by": "site", "shared": "w"}, "simulated apart"),
        (SITES, {"L": 2, "free": "exponent"}, "Hold the exponent"),
        (SITES, {"L": 2, "fixed": {"b": 1}}, "b cannot be held"),
        (SITES, {"L": 2, "free": "spread"}, "cannot take spread"),
        (SITES, {"L": 2, "free": "sensitivity"}, "cannot take sensitivity"),
        (SITES, {"L": 2, "effects": {"exposure": "site"}}, "cannot take exposure:site=b"),
        (SITES, {"seed": 0}, "no effect without a range"),
        (SITES, {"layout": "ring"}, "no effect without a range"),
        (SITES, {"L": 2, "layout": "grid"}, "torus"),
        (SITES, {"L": 2, "seed": True}, "not true or false"),
        (SITES, {"L": 41, "layout": "torus"}, "at most 40"),
        (SITES, {"L": [1, "all"]}, "leave out 'all'"),
        (SITES, {"L": [2, 2.0]}, "listed twice"),
        (SITES, {"L": []}, "1 to 50"),
        *((SITES, {"L": L}, "whole number") for L in (0, -1, 1.5, True, np.nan, "")),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_any_work(frame, keys, message):
    with pytest.raises(InputError, match=message):
        study(frame, **keys)


def test_people_seen_once_are_taken_and_defaults_do_not_change_the_run():
    once = VISITS[:2]
    written = study(once, L=np.array([3, 1]), layout="Ring", seed=0)
    assert written.config_text == study(once, L=[1, 3]).config_text
    assert len(written.units) == 2
