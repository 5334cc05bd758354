"""What plans cost and save, the coverage that is needed, and summaries under a season."""

import numpy as np
import pytest
import xarray as xr
from kernel_choices import without_guard
from support import agrees, small_config

import hhjax
from hhjax.archive.draws import over_draws
from hhjax.ensemble.coverage import CHANCES, coverage_needed
from hhjax.plots import ensemble as figure
from hhjax.plots.decision import unbeaten
from hhjax.studies import plan
from hhjax.studies.ensemble import Ensemble

SHARES = [0.6, 0.7, 0.8, 0.9, 0.95]
SEASON = {"period": 4, "b": [1.8, 1, 0.4, 1]}


@pytest.fixture(scope="module", autouse=True)
def _unguarded():
    with pytest.MonkeyPatch.context() as patch:
        without_guard(patch)
        yield


@pytest.fixture(scope="module")
def rounds():
    """Nobody is infected anew, so each of the 63 people is left to chance alone."""
    config = small_config(replicas=512, t_max=3, baseline="none")
    config["model"] |= {"w": 0, "b": 0, "gamma": 0.2}
    plans = {"rounds": [{"at": [1, 2], "treat": SHARES}], "none": []}
    return hhjax.run(config | {"cases": {k: {"interventions": v} for k, v in plans.items()}})


def test_the_burden_averted_meets_its_closed_form(rounds):
    found = rounds.sel(case="rounds")
    stretches = -np.diff(np.exp(-0.2 * np.arange(4))) / 0.2
    burden = (1 - found.treat.values[:, None]) ** np.arange(3) @ stretches
    assert all(map(agrees, found.burden_mean, 63 * burden, found.burden_mean_se))
    saved = 1 - burden / stretches.sum()
    assert all(map(agrees, found.burden_averted, saved, found.burden_averted_se))
    assert (rounds.burden_averted.sel(case="none") == 0).all()
    assert rounds.infections_averted.isnull().all()


def test_the_error_of_a_share_averted_allows_for_the_pairing(rounds):
    own, none = (rounds.burden.sel(case=case, treat=0.6) for case in ("rounds", "none"))
    ratio = own.mean() / none.mean()
    left_out = 1 - (own.sum() - own) / (none.sum() - none)
    error = rounds.burden_averted_se.sel(case="rounds", treat=0.6)
    assert error == pytest.approx(float(left_out.std() * 511**0.5), rel=0.01)
    unpaired = np.hypot(own.std(), ratio * none.std()) / none.mean() / 512**0.5
    assert error < 0.8 * unpaired


def test_rounds_take_doses_after_the_infection_is_gone(rounds):
    early = {"interventions": [{"at": [0, 1, 2], "treat": 1}]}
    assert (hhjax.run(small_config(replicas=512, t_max=3) | early).doses == 3 * 63).all()
    found = rounds.sel(case="rounds")
    assert all(map(agrees, found.doses_mean, 2 * 63 * found.treat, found.doses_mean_se))
    assert (found.doses.dtype, found.tests.max()) == (np.int64, 0)


def test_the_coverage_needed_meets_its_closed_form(rounds):
    found = rounds.sel(case="rounds")
    exact = 1 - np.sqrt((1 - found.chance ** (1 / 63)) * np.exp(0.6))
    assert all(map(agrees, found.treat_needed, exact, found.treat_needed_se))
    assert (found.treat_needed_se < 0.01).all()
    assert rounds.treat_needed.sel(case="none").isnull().all()


def test_the_report_has_a_row_for_each_plan(rounds):
    table, needed, _ = Ensemble.report(rounds).split("\n\n")
    _, heading, *rows = table.splitlines()
    assert heading.split()[:4] == ["case", "treat", "doses_mean", "burden_averted"]
    assert [row.split()[1] for row in rows] == [*map(str, SHARES), "-"]
    assert [row.split()[0] for row in needed.splitlines()] == ["treat_needed", "rounds"]
    assert "treat_needed_0.9_se" in Ensemble.table(rounds)


def test_the_figure_rings_the_plans_that_no_other_beats(rounds):
    assert unbeaten(np.array([5, 0, 3, 3, 9]), np.array([0.4, 0, 0.5, 0.2, 0.6])).tolist() == [
        1,
        2,
        4,
    ]
    (panel,) = (axes for axes in figure.draw(rounds).axes if axes.get_xlabel() == "doses")
    assert panel.get_ylabel() == "burden averted"
    np.testing.assert_array_equal(panel.lines[-1].get_xdata(), [0, *rounds.doses_mean[0]])


@pytest.mark.parametrize("steps", [31, 7])
def test_the_error_of_the_coverage_matches_its_scatter(steps):
    """Each replica clears at a coverage of its own, from a logistic law."""
    treat = np.linspace(0.2, 0.8, steps)
    needs = np.random.default_rng(1).logistic(0.47, 0.06, (200, 300, 1))
    values, errors = np.array([coverage_needed(treat, own < treat) for own in needs]).swapaxes(0, 1)
    exact = 0.47 + 0.06 * np.log(np.divide(CHANCES, np.subtract(1, CHANCES)))
    ratios = np.sqrt(np.mean((values - exact) ** 2, 0) / np.mean(errors**2, 0))
    assert ratios == pytest.approx(1, abs=0.25)


def test_a_sweep_that_jumps_from_none_to_all_has_a_wide_error():
    values, errors = coverage_needed(np.array([0.8, 0.2]), np.tile([True, False], (1000, 1)))
    assert (abs(values[:, None] - [0.2, 0.8]) < 2.5 * errors[:, None]).all()


@pytest.mark.slow
def test_the_rebound_after_a_plan_is_no_drift():
    entries = {"interventions": [{"at": 9, "treat": 0.7}]}
    found = hhjax.run(small_config(replicas=512, t_max=13, burn_in=9.5) | entries)
    assert found.f_drift > 6 * found.f_drift_se
    assert "drift" not in found.warnings


def test_a_summary_over_draws_has_the_mean_and_the_range():
    values = np.arange(81.0)
    dataset = xr.Dataset({"x": ("draw", values), "x_se": ("draw", 0 * values)})
    found = over_draws(dataset)
    assert [found[name] for name in ("x", "x_2.5%", "x_97.5%")] == [40, 2, 78]


def seasonal(**simulation):
    config = small_config(replicas=512, **simulation)
    return config | {"model": config["model"] | {"season": SEASON, "importation": 0.05}}


@pytest.mark.parametrize(
    ("keys", "window"),
    [
        ({"t_max": 20, "burn_in": 9}, (12.5, 16.5)),
        ({"t_max": 21, "burn_in": 9}, (9.5, 17.5)),
        ({"t_max": 21.2, "burn_in": 0}, (1.5, 13.5)),
    ],
)
def test_a_window_and_its_halves_are_whole_periods(keys, window):
    study = plan(seasonal(**keys))[1]
    first, middle, _ = study.protocol.window
    assert tuple(study.protocol.times[[first, middle]]) == window
    assert plan(study.config_text)[1].protocol.window == study.protocol.window


def test_the_default_samples_divide_a_period():
    study = plan(seasonal(sample_every=None))[1]
    assert study.resolved["simulation"]["sample_every"] == pytest.approx(4 / 12)


@pytest.mark.slow
def test_summaries_pool_whole_periods():
    found = hhjax.run(seasonal(t_max=27, burn_in=13))
    assert found.f == pytest.approx(float(found.f_mean.sel(time=slice(15.5, None)).mean()))
    assert agrees(found.f_drift, 0, found.f_drift_se)
    assert not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"burn_in": 18}, "less than one period"),
        ({"sample_every": 4}, "do not cover the season evenly"),
        (
            {
                "sample_every": None,
                "times": [
                    *np.arange(12, 16, 0.5),
                    *np.arange(16, 18, 0.05),
                    18,
                    18.5,
                    19,
                    19.5,
                    20,
                ],
            },
            "do not cover the season evenly",
        ),
    ],
)
def test_samples_that_misjudge_a_season_draw_a_warning(keys, warning):
    assert warning in hhjax.run(seasonal(**keys)).warnings
