"""`tau` and `order`: their defaults, their refusals, and what an archive keeps of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same_data, small_config, write_config

import hhjax
from hhjax.config.document import dump
from hhjax.studies import plan

LEAPS = small_config(method="tau_leap")
MODEL = LEAPS["model"]


def steps(config, *overrides):
    return [(point.tau, point.order) for point in plan(config, overrides)[1].grid_points]


@pytest.mark.parametrize("interventions", [[], [{"at": 7, "every": 7, "treat": 0.1}]])
def test_the_default_step_is_round_with_or_without_a_plan(interventions):
    config = LEAPS | {
        "model": MODEL | {"b": [0.5, 1, 1.2, 1.37, 5]},
        "interventions": interventions,
    }
    assert steps(config) == [(tau, 2) for tau in (0.25, 0.25, 0.2, 0.1, 0.05)]


def test_a_plan_that_raises_a_rate_keeps_the_step_and_names_a_smaller_one():
    study = plan(LEAPS | {"interventions": [{"at": 7, "scale": {"b": 10}}]})[1]
    assert study.grid.column("tau").tolist() == [0.1]
    assert [note[-16:] for note in study.grid.notes] == ["Give tau = 0.01."]


def test_the_default_step_follows_hubs_and_member_types():
    star = pd.DataFrame({"source": 0, "target": np.arange(1, 401)})
    config = {"model": MODEL, "network": {"edges": star}, "simulation": LEAPS["simulation"]}
    assert steps(config) == [(0.01, 2)]  # its largest eigenvalue is 10 times z
    typed = {"members": {"a": 1, "c": 1}, "w": 0.1, "b": 1, "gamma": {"a": 1, "c": 4}}
    assert steps(LEAPS | {"model": typed}) == [(0.05, 2)]


@pytest.mark.slow
def test_cases_may_differ_in_their_order():
    config = small_config(method="tau_leap", tau=[0.5, 0.25]) | {
        "cases": {"a": {"order": 1}, "b": {}}
    }
    run = hhjax.run(config)
    assert run.order.values.tolist() == [1, 2]
    coarse, fine = run.f.values.T
    np.testing.assert_allclose(run.f_extrapolated, fine + (fine - coarse) / [1, 3])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "tau_leap", "order": 3}, "must be .*2"),
        ({"method": "tau_leap", "order": 1.5}, "whole"),
        ({"order": 2}, "`method: exact` has no order"),
        ({"method": "sequential", "tau": 0.1, "order": 1}, "`method: sequential` has no order"),
    ],
)
def test_a_wrong_order_is_refused_with_its_line(tmp_path, keys, message):
    path = write_config(tmp_path / "a.yaml", small_config(**keys))
    line = next(i for i, text in enumerate(path.read_text().splitlines(), 1) if "order" in text)
    with pytest.raises(hhjax.InputError, match=f"line {line}: simulation.order: .*{message}"):
        plan(path)


def test_an_archive_runs_again_at_its_own_order_and_step(tmp_path):
    hhjax.run(LEAPS, output=tmp_path / "new.nc").close()
    assert steps(tmp_path / "new.nc") == [(0.1, 2)]
    assert steps(tmp_path / "new.nc", "simulation.method=exact") == [(None, 2)]
    old = xr.load_dataset(tmp_path / "new.nc").assign_coords(tau=0.25 / 1.4)
    old.assign_attrs(config=dump(LEAPS)).to_netcdf(tmp_path / "old.nc")
    assert steps(tmp_path / "old.nc") == [(0.25 / 1.4, 1)]
    assert steps(tmp_path / "old.nc", "simulation.order=2") == [(0.1, 2)]
    assert steps(tmp_path / "old.nc", "model.b=5") == [(0.05, 1)]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "tau_leap"])
def test_changes_that_change_nothing_leave_the_baselines_path(method):
    idle = [
        {"at": 2.03, "treat": 0},
        {"at": 3.01, "until": 5, "scale": {"b": 2, "gamma": 1, "w": 3}},
        {"at": 3.01, "until": 5, "scale": {"b": 0.5}},
    ]
    config = small_config(method=method) | {"model": MODEL | {"w": 0, "b": 2.5}}
    plans = {"none": [], "idle": idle, "late": [{"at": 15, "scale": {"b": 4}}]}
    cases = {name: {"interventions": entries} for name, entries in plans.items()}
    infected = hhjax.run(config | {"cases": cases}).infected
    alone = hhjax.run(config).infected
    np.testing.assert_array_equal(infected.sel(case="idle"), alone)
    late = infected.sel(case="late")
    np.testing.assert_array_equal(late.sel(time=slice(15)), alone.sel(time=slice(15)))
    assert (late != alone).any()


@pytest.mark.slow
def test_shards_of_compiled_leaps_give_the_same_data(cli, tmp_path):
    write_config(tmp_path / "a.yaml", LEAPS)
    for shard in "2/2", "1/2":
        assert cli("run", "a.yaml", "--shard", shard).code == 0
    assert cli("merge", "a.nc").code == 0
    assert_same_data(xr.load_dataset("a.nc"), hhjax.run(LEAPS))


def test_a_step_divides_each_part_of_a_season():
    def seasonal(period, **keys):
        model = MODEL | {"b": 0.5, "season": {"period": period, "b": [0.5, 2]}}
        return LEAPS | {"model": model, "simulation": LEAPS["simulation"] | keys}

    assert steps(seasonal(2)) == [(0.25, 2)]
    assert steps(seasonal(1.2)) == [(0.2, 2)]
    grid = plan(seasonal(2.2, tau=[0.5, 0.1]))[1].grid
    assert grid.coordinates()["tau"][1].tolist() == [1.1 / 3, 0.1]
    assert any("tau is shortened to 0.366667" in note for note in grid.notes)
    with pytest.raises(hhjax.InputError, match="two of these come to the same number"):
        plan(seasonal(2.2, tau=[0.5, 0.4]))
