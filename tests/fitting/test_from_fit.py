"""`model.from` with people, spread and a season; `model.imported`; and `model.draws`."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from group_simulator import study
from scipy.stats import beta, norm
from support import ROOT, SIGMAS, assert_same_data

import hhjax
from hhjax.inference import draws
from hhjax.studies import plan

pytestmark = pytest.mark.filterwarnings("ignore::hhjax.ResultWarning")

ARCHIVES = ROOT / "tests/archives"
ESBL = ARCHIVES / "format2/fit.nc"
RING = {"ring": {"m": 110, "L": "all"}, "simulation": {"t_max": 1, "replicas": 2, "seed": 1}}


def planned(path, seed=1, **model):
    simulation = RING["simulation"] | {"seed": seed}
    return plan(RING | {"model": {"from": str(path)} | model, "simulation": simulation})


def drawn(path, count, seed=1, **model):
    config = planned(path, seed, draws=count, **model)[0]
    assert not [note for note in config.warnings if "likelihood" in note]
    return config.fitted.annotate(xr.Dataset())["drawn"]


def assert_95_percent_inside(values, fit):
    """The rule is exact only for a normal likelihood, so 1.5 points are allowed beside chance."""
    fit = fit.isel(parameter=fit.status.isin(["estimated", "boundary"]).values)
    values = values.sel(parameter=fit.parameter)
    inside = ((fit.lower <= values) & (values <= fit.upper)).mean("draw")
    error = (0.95 * 0.05 / values.sizes["draw"]) ** 0.5
    assert inside.values == pytest.approx(0.95, abs=0.015 + SIGMAS * error)
    assert (values.std("draw") > 0).all()


def archived(folder, table, **keys):
    table.to_csv(folder / "data.csv", index=False)
    config = {"study": "fit", "fit": {"data": str(folder / "data.csv")} | keys}
    hhjax.run(config, output=folder / "fit.nc").close()
    return folder / "fit.nc", xr.load_dataset(folder / "fit.nc")


def counts(households, **columns):
    size = len(households) - 1
    return pd.DataFrame(
        {"size": size, "infected": range(size + 1), "households": households} | columns
    )


def sampled(log_likelihood, scales, count=4000, most=40_000):
    def evaluate(rows):
        return list(log_likelihood(*rows.T)[:, None])

    unknown = np.full((len(scales),) * 2, np.nan)
    return draws.draw(evaluate, scales, unknown, count=count, seed=1, most=most)


def test_draws_find_a_narrow_ridge():
    scales = [draws.on_line(0, -1.96, 1.96)] * 2
    found = sampled(lambda x, y: norm.logpdf(x) + norm.logpdf(y, 0.999 * x, 0.0447), scales)
    x, y = found.values[found.chosen].T
    assert (x.std(), (y - 0.999 * x).std() / 0.0447) == pytest.approx(
        (1, 1), abs=SIGMAS / 8000**0.5
    )
    assert len(set(x)) == 4000
    assert found.excess < 0.01


def test_no_events_give_the_draws_of_jeffreys_prior():
    found = sampled(lambda p: 500 * np.log1p(-p), [draws.from_zero(0.003834, 500)])
    shares = np.array([0.25, 0.5, 0.95])
    below = (found.values[found.chosen] < beta(0.5, 500.5).ppf(shares)).mean(axis=0)
    assert below == pytest.approx(shares, abs=SIGMAS * 0.5 / 4000**0.5)


def test_a_likelihood_that_the_proposals_cannot_follow_is_diagnosed():
    scales = [draws.on_line(0, -1.96, 1.96)] * 2
    found = sampled(lambda x, y: -(((x**2 + y**2 - 2) / 1e-3) ** 2), scales, count=200, most=1500)
    assert found.effective < 50
    assert found.excess > 0.5


def test_draws_of_a_survey_agree_with_its_intervals_and_keep_their_level():
    values = drawn(ESBL, 1000)
    assert_95_percent_inside(values, xr.load_dataset(ESBL))
    one = values.isel(draw=7).to_series()
    model = hhjax.fitted_model(ESBL, w=one["w"], b=one["b"])
    assert hhjax.scf.endemic_level(model) == pytest.approx(one["f"], rel=1e-4)


def test_a_rate_on_its_boundary_is_drawn(tmp_path):
    path, fit = archived(tmp_path, counts([48, 42, 9, 1]))
    assert fit.status.sel(parameter="w") == "boundary"
    assert_95_percent_inside(drawn(path, 1000), fit)


def test_the_seed_decides_the_draws_of_any_archive_of_the_same_survey():
    first = drawn(ESBL, 5)
    assert_same_data(first.to_dataset(), drawn(ESBL, 5).to_dataset())
    assert not np.isin(drawn(ESBL, 5, seed=2).sel(parameter="w"), first.sel(parameter="w")).any()
    older = drawn(ARCHIVES / "format1/fit.nc", 5).sel(parameter=["w", "b", "f"])
    assert older.values == pytest.approx(first.sel(parameter=["w", "b", "f"]).values, rel=5e-3)


@pytest.mark.parametrize("name", ["format1/fit.nc", "format2/fit.nc", "format3/fit.nc"])
def test_any_imported_share_keeps_the_level(name):
    fit = xr.load_dataset(ARCHIVES / name).estimate.to_series()
    for share in (0.3, 1):
        model = hhjax.fitted_model(ARCHIVES / name, imported=share)
        assert model.b == pytest.approx((1 - share) * fit["b"])
        assert hhjax.scf.endemic_level(model) == pytest.approx(fit["f"], rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"imported": 0.2}, None),
        ({"importation": 0.01}, "lifts the level above the survey's.*`model.imported`"),
        ({"imported": [0, 0.2], "n": 2}, "the config replaces its n"),
        ({"draws": 2, "w": 0.1}, "The config's w holds in every draw"),
    ],
)
def test_what_moves_the_level_draws_a_warning(keys, warning):
    found = pd.Series(planned(ESBL, **keys)[0].warnings, dtype=str)
    assert found.str.contains(warning or "").tolist() == [True] * bool(warning)


def test_no_share_of_a_force_of_0_is_imported():
    fit = xr.load_dataset(ESBL)
    fit["estimate"].loc["f"] = 0
    with pytest.raises(hhjax.InputError, match="needs a steady outside force above 0"):
        hhjax.fitted_model(fit, imported=0.1)


@pytest.mark.parametrize("key", ["imported", "draws"])
def test_they_are_refused_without_from(key):
    with pytest.raises(hhjax.InputError, match=f"model.{key}: has no effect without model.from"):
        plan(RING | {"model": {"n": 2, "w": 1, "b": 1, key: 1}})


def test_what_the_data_do_not_bound_cannot_be_drawn(tmp_path):
    path, _ = archived(tmp_path, counts([70, 0, 0, 30]))
    with pytest.raises(hhjax.InputError, match="draws: cannot draw w, as the data give only"):
        planned(path, draws=5, w=1, b=1)


@pytest.mark.slow
def test_a_plan_runs_again_without_its_fit_and_says_what_it_assumed(cli, tmp_path):
    shutil.copy(ESBL, "fit.nc")
    config = RING | {"interventions": [{"at": 0.5, "treat": 0.5}]}
    model = {"from": "fit.nc", "imported": [0, 0.25], "draws": 3}
    with hhjax.run(config | {"model": model}, output="a.nc") as first:
        first.load()
    hhjax.run(config | {"model": {"from": "fit.nc"}}, output="plain.nc").close()
    (tmp_path / "fit.nc").unlink()
    assert_same_data(first, hhjax.run("a.nc"))
    w, b, force = (first["drawn"].sel(parameter=x, drop=True) for x in ("w", "b", "outside_force"))
    assert abs(first["w"] - w).max() == 0
    assert abs(first["b"] - (1 - first["imported"]) * b).max() < 1e-12
    assert abs(first["importation"] - first["imported"] * force).max() < 1e-5
    report, plain = (" ".join(cli("show", name).out.split()) for name in ("a.nc", "plain.nc"))
    assert "is taken to be 0 to 0.25. The data cannot tell." in report
    assert "errors leave out the fit's" not in report
    assert "is taken to be 0. The data cannot tell." in plain
    assert "errors leave out the fit's" in plain


@pytest.mark.slow
def test_draws_that_overflow_an_interval_draw_a_warning(tmp_path):
    """Any exponent suits a small `w`, which gives those a large volume."""
    path, _ = archived(tmp_path, pd.read_csv(ROOT / "configs/fit_esbl.csv"), free=["exponent"])
    (warning,) = planned(path, draws=1000)[0].warnings
    assert "so the draws range more widely" in warning


@pytest.mark.slow
def test_a_case_may_hold_a_rate_at_its_estimate_of_0(tmp_path):
    path, _ = archived(tmp_path, counts([48, 42, 9, 1]))
    cases = {"cases": {"fitted": {}, "apart": {"w": 0}}}
    points = plan(RING | cases | {"model": {"from": str(path), "draws": 2}})[1].grid_points
    assert [point.w > 0 for point in points] == [True, True, False, False]


@pytest.mark.slow
def test_repeat_visits_with_an_effect_are_drawn():
    path = ARCHIVES / "format3/fit.nc"
    assert_95_percent_inside(drawn(path, 500), xr.load_dataset(path))


@pytest.mark.slow
def test_a_result_without_its_data_gives_its_model_but_no_draws(tmp_path):
    xr.load_dataset(ARCHIVES / "format3/fit.nc").to_netcdf(tmp_path / "fit.nc")
    with pytest.raises(hhjax.InputError, match="draws: needs the fit's data"):
        planned(tmp_path / "fit.nc", draws=5, n=2)
    assert "n replaces the fit's people" in planned(tmp_path / "fit.nc", n=2)[0].warnings[0]


@pytest.mark.slow
def test_other_groups_narrow_the_draws_of_a_shared_rate(tmp_path):
    table = pd.concat([counts([30, 11, 6, 3], site="a"), counts([300, 280, 250, 170], site="c")])
    path, fit = archived(tmp_path, table, group_by="site", shared=["w"])
    assert_95_percent_inside(drawn(path, 1000, group="a"), fit.sel(group="a"))


@pytest.mark.slow
def test_a_survey_gives_its_spread_and_its_exposures(tmp_path):
    rows = {"tap": ([700, 220, 80], [330, 260, 180, 120, 70, 40]), "well": ([250, 160, 90],)}
    table = pd.concat([counts(one, water=name) for name, own in rows.items() for one in own])
    path, fit = archived(tmp_path, table, free=["spread"], effects={"exposure": ["water"]})
    model, best = hhjax.fitted_model(fit, imported=0.5), fit.estimate.to_series()
    assert model.people.type_names.tolist() == ["tap", "well"]
    assert model.people.type_counts == (7000, 1000)
    assert model.spread == best["spread"] > 0
    assert hhjax.scf.endemic_level(model) == pytest.approx(best["f"], rel=1e-5)
    values = drawn(path, 20)
    source = planned(path, draws=20)[0].fitted
    for draw in (0, 19):
        level = hhjax.scf.endemic_level(hhjax.Model(**source.keywords({}, draw, 0.2)))
        assert level == pytest.approx(values.sel(parameter="f").values[draw], rel=1e-4)


@pytest.mark.slow
def test_a_season_repeats_the_fitted_level_through_its_period(tmp_path):
    from hhjax.ensemble.prediction import season_levels
    from hhjax.model.field import Field

    world = {"season": (0.9, 100, 365.25), "stagger": 365}
    table = study([1, 2] * 150, 0.01, 0.01, 0.04, [0], 1, **world)
    path, fit = archived(tmp_path, table, season=365.25, fixed={"gamma": 0.04, "w": 0.01})

    def assert_follows(model, levels):
        # The mean over each step of a cubic through the four nearest times.
        means = np.array([-1, 13, 13, -1]) / 24 @ [np.roll(levels, k) for k in (1, 0, -1, -2)]
        assert season_levels(Field.of(model)) == pytest.approx(means, rel=0.01)

    for share in (0, 0.4, 1):
        assert_follows(hhjax.fitted_model(fit, imported=share), fit.season_f.values)
    source = planned(path, draws=3)[0].fitted
    levels = source.inputs["fit_drawn_levels"]
    assert abs(levels[2] / fit.season_f.values - 1).max() > 0.03
    assert_follows(hhjax.Model(**source.keywords({}, 2, 0.4)), levels[2])


@pytest.mark.slow
def test_a_household_that_stands_out_is_named(cli):
    table = study([2] * 150, 0.01, 0.004, 0.04, 40.0 * np.arange(8), 1)
    table.loc[table.household == table.household.unique()[70], "result"] = 1
    table.to_csv("data.csv", index=False)
    report = " ".join(cli("fit", "data.csv").out.split())
    assert f"worst household, from row {2 + 70 * 16}, is of size 2: 16 positive of 16" in report
