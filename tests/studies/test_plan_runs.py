"""Interventions and importation, from a config to an archive, a report and a figure."""

from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from kernel_choices import without_guard
from support import agrees, assert_same_data, small_config, write_config

import hhjax
from hhjax.ensemble import batch
from hhjax.studies import plan
from hhjax.workspace import Workspace

MODEL = {"n": 3, "w": 0.3, "b": 1.4, "gamma": 0.9}
FROZEN = {"w": 0, "b": 0, "gamma": 0}
PLANS = {
    "none": [],
    "edges": [{"at": [0, 10], "treat": 0.5}, {"at": 20, "treat": 1}],
    "together": [
        {"at": 0, "scale": FROZEN},
        {"at": 5, "treat": 0.5},
        {"at": 5, "treat": 0.2, "by": "household"},
    ],
    "overlap": [
        {"at": 0, "scale": {"w": 0, "b": 0, "gamma": 0.1}},
        {"at": 2.25, "until": 4.25, "scale": {"gamma": 3}},
    ],
    "pause": [{"at": 3, "until": 6, "scale": FROZEN}],
}


def planned(**simulation):
    cases = {name: {"interventions": entries} for name, entries in PLANS.items()}
    return small_config(**{"replicas": 256} | simulation) | {"cases": cases}


@pytest.fixture(scope="module", autouse=True)
def _unguarded():
    with pytest.MonkeyPatch.context() as patch:
        without_guard(patch)
        yield


@pytest.fixture(scope="module")
def plans():
    return hhjax.run(planned())


@pytest.mark.slow
def test_a_treatment_at_the_start_at_a_sample_and_at_the_end(plans):
    found = plans.sel(case="edges")
    assert agrees(found.f_mean[0], 0.5, found.f_mean_se[0])
    before, after = (found.sel(time=time) for time in (9.5, 10))
    assert agrees(after.f_mean, before.f_mean / 2, after.f_mean_se)
    assert (found.elimination, found.f_final, found.f_final_scf, found.f_mean[-1]) == (1, 0, 0, 0)
    assert found.elimination_se == pytest.approx(1 / 257)
    assert found.extinction_time.max() == 20


def test_two_treatments_at_one_time_both_act(plans):
    found = plans.sel(case="together")
    assert (found.f_mean.sel(time=slice(4.5)) == 1).all()
    assert agrees(found.f_final, 0.4, found.f_final_se)
    assert (found.f_final_scf, found.infections_mean) == (pytest.approx(0.4), 0)


def test_overlapping_factors_multiply_from_their_own_times(plans):
    found = plans.sel(case="overlap")
    expected = np.exp(-0.09 * (found.time + 2 * (found.time - 2.25).clip(0, 2)))
    np.testing.assert_allclose(found.f_trajectory, expected, rtol=1e-6)
    assert all(map(agrees, found.f_mean, expected, found.f_mean_se))


def test_nothing_moves_while_every_rate_is_0(plans):
    paused, free = (plans.infected.sel(case=case) for case in ("pause", "none"))
    assert (paused.sel(time=slice(3, 6)) == free.sel(time=3)).all()
    later = paused.sel(time=9) - free.sel(time=6)
    assert agrees(later.mean(), 0, later.std() / 16)
    assert (paused.sel(time=9) != paused.sel(time=6)).any()


def test_outcomes_are_those_of_the_replicas(plans):
    f = plans.infected / 63
    xr.testing.assert_allclose(plans.f_mean, f.mean("replica"))
    xr.testing.assert_allclose(plans.f_mean_se, f.std("replica", ddof=1) / 16)
    np.testing.assert_allclose(plans.elimination, 1 - plans.final_survival, atol=1e-15)
    free = plans.sel(case="none")
    assert (2 * free.infections == free.events + free.infected[:, -1] - 63).all()


def test_a_level_that_a_plan_moves_is_not_called_steady(plans):
    (moved,) = (line for line in plans.warnings.splitlines() if "no steady state" in line)
    assert "3 of 5 points (edges; together; overlap)" in moved


@pytest.mark.slow
def test_a_run_stopped_in_mid_programme_goes_on_to_the_same_result(plans, cli, monkeypatch):
    path, credit = write_config(Path("run.yaml"), planned(record=[])), Workspace.credit
    halfway = sum(unit.seconds for unit in plan(path)[1].units) / 2

    def stopping(workspace, seconds):
        credit(workspace, seconds)
        if workspace.seconds_done > halfway:
            workspace.stop.set()

    with monkeypatch.context() as patch:
        patch.setattr(batch, "CALL_SECONDS", 1e-5)  # so that the stop finds replicas under way
        patch.setattr(Workspace, "credit", stopping)
        assert cli("run", path).code == 130
    assert any("checkpoint" in part.name for part in Path("run.nc.parts").iterdir())
    code, out, err = cli("run", path)
    assert (code, "elimination" in out, "sigma_total" in out) == (0, True, False), err
    assert_same_data(xr.load_dataset("run.nc"), plans.drop_vars("infected"))
    assert Path("run.png").exists()


@pytest.mark.slow
def test_a_sweep_over_treat_compiles_nothing_new(caplog):
    def run(shares):
        entries = [{"at": 1, "every": 4, "treat": shares}]
        return hhjax.run(small_config(replicas=256) | {"interventions": entries}, workers=1)

    run([0.1, 0.2, 0.3])
    jax.config.update("jax_log_compiles", True)  # for every thread
    try:
        found = run([0, 0.5, 0.9])
        jax.jit(lambda x: x)(0)  # so that a silent log cannot pass
    finally:
        jax.config.update("jax_log_compiles", False)
    assert caplog.text.count("Compiling") == 1
    assert found.f_final.dims == ("treat",)
    assert found.f_final[0] > found.f_final[1] > found.f_final[2]


@pytest.mark.slow
def test_importation_from_nobody_infected():
    config = small_config(replicas=256) | {"initial": {"count": 0}}
    found = hhjax.run(config | {"model": MODEL | {"w": 0, "b": 0, "importation": 0.01}})
    expected = 0.01 / 0.91 * -np.expm1(-0.91 * found.time)
    np.testing.assert_allclose(found.f_trajectory, expected, rtol=1e-6)
    assert all(map(agrees, found.f_mean, expected, found.f_mean_se))
    assert agrees(found.f, 0.01 / 0.91, found.f_se)
    assert not {"survival", "final_survival", "extinction_time", "elimination"} & set(found)


@pytest.mark.slow
def test_a_sweep_of_importation_from_0_keeps_that_point_as_it_was():
    found = hhjax.run(small_config() | {"model": MODEL | {"importation": [0, 0.01]}})
    plain = hhjax.run(small_config())
    for name in ("infected", "f", "survival", "extinction_time"):
        np.testing.assert_array_equal(found[name].sel(importation=0), plain[name])
    assert found.final_survival.sel(importation=0.01).isnull()
