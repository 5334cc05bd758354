"""People who differ, and draws from a fit, from a config to an archive that runs again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from kernel_choices import without_guard
from support import agrees, assert_same_data, write_config

import hhjax
from hhjax.ensemble import batch
from hhjax.studies import plan
from hhjax.workspace import Workspace

pytestmark = pytest.mark.slow

PEOPLE = pd.DataFrame(
    {
        "household": list("aaabbc"),
        "type": ["adult", "child", "child", "adult", "child", "adult"],
        "susceptibility": [1, 3, 3, 1, 3, 1],
        "recovery": [1, 0.5, 0.5, 1, 0.5, 1],
    }
)
ROUND = {"at": 1, "every": 1.5, "treat": [0.4, 0.8], "efficacy": 0.8, "never": 0.2, "who": "child"}
PLANS = {
    "none": [],
    "screen": [ROUND | {"screen": {"sensitivity": 0.8, "specificity": 0.9, "then": "household"}}],
    "contacts": [{"at": 2, "until": 7, "detect": 0.4, "by": "household", "efficacy": 0.9}],
}
RATES = {"w": 0.2, "b": 0.6, "spread": 0.5, "season": {"period": 3, "b": [1.5, 0.5]}}
KEYS = {"replicas": 128, "t_max": 9, "sample_every": 0.5, "baseline": "none", "seed": 3}
CASES = {name: {"interventions": entries} for name, entries in PLANS.items()}


@pytest.fixture(scope="module", autouse=True)
def _unguarded():
    with pytest.MonkeyPatch.context() as patch:
        without_guard(patch)
        yield


@pytest.fixture(scope="module")
def direct():
    model = hhjax.Model(people=PEOPLE, **RATES)
    return hhjax.simulate(model, hhjax.Ring(21, 2), cases=CASES, initial={"steady": True}, **KEYS)


@pytest.fixture
def config(cli):
    PEOPLE.to_csv("people.csv", index=False)
    sections = {"ring": {"m": 21, "L": 2}, "initial": {"steady": True}, "cases": CASES}
    keys = {"model": {"people": "people.csv", **RATES}, **sections, "simulation": KEYS}
    return write_config(Path("run.yaml"), keys)


def test_plans_agree_replica_by_replica_until_they_act(direct):
    none = direct.infected.sel(case="none")
    for case, start in (("screen", 0.5), ("contacts", 2)):
        same = (direct.infected.sel(case=case) == none).all(["treat", "replica"])
        assert same.time[same].values.tolist() == np.arange(0, start + 0.1, 0.5).tolist()


def test_levels_are_by_type(direct):
    found = direct.sel(case="none", treat=0.4)
    assert found.member.values.tolist() == ["adult", "child"]
    assert found.f_member[1] > 2 * found.f_member[0]
    assert found.f_member.mean() == pytest.approx(float(found.f))


def test_shards_and_the_archive_alone_give_the_same_data(direct, cli, config):
    for shard in ("2/2", "1/2"):
        assert cli("run", config, "--shard", shard).code == 0
    code, out, err = cli("run", config)
    assert (code, "tests_mean" in out) == (0, True), err
    assert_same_data(xr.load_dataset("run.nc"), direct)
    Path("people.csv").unlink()
    assert_same_data(hhjax.run("run.nc"), direct)
    PEOPLE.assign(recovery=1).to_csv("other.csv", index=False)
    (point, *_) = plan("run.nc", ["model.people=other.csv"])[1].grid_points
    assert (point.people.recovery == 1).all()


def test_a_run_stopped_in_mid_programme_goes_on_to_the_same_result(
    direct, cli, config, monkeypatch
):
    credit = Workspace.credit
    halfway = sum(unit.seconds for unit in plan(config)[1].units) / 2

    def stopping(workspace, seconds):
        credit(workspace, seconds)
        if workspace.seconds_done > halfway:
            workspace.stop.set()

    with monkeypatch.context() as patch:
        patch.setattr(batch, "CALL_SECONDS", 1e-5)  # so that the stop finds replicas under way
        patch.setattr(Workspace, "credit", stopping)
        assert cli("run", config).code == 130
    assert any("checkpoint" in part.name for part in Path("run.nc.parts").iterdir())
    PEOPLE.assign(recovery=1).to_csv("people.csv", index=False)
    code, _, err = cli("run", config)
    assert (code, "the data differ" in err) == (2, True), err
    PEOPLE.to_csv("people.csv", index=False)
    assert cli("run", config).code == 0
    assert_same_data(xr.load_dataset("run.nc"), direct)


def test_a_type_that_rounding_leaves_out_has_no_level():
    table = {"household": [1, 2, 3, 4], "type": ["a", "b", "a", "a"]}
    model = hhjax.Model(people=table, w=0, b=0, importation=1)
    found = hhjax.simulate(model, hhjax.Ring(3, 1), replicas=256, t_max=12, seed=1)
    assert agrees(found.f_member[0], 0.5, found.f_member_se[0])
    assert found.f_member[1].isnull()


def test_the_shipped_treatment_has_draws_and_runs_again(cli):
    for name in ("fit_esbl", "treat_esbl"):
        assert cli("init", name).code == 0
    assert cli("run", "fit_esbl.yaml").code == 0
    code, out, err = cli("run", "treat_esbl.yaml", "--set", "model.draws=3")
    assert code == 0, err
    assert "3 draws of 32 replicas" in out
    assert "taken to be 0 to 0.1. The data cannot tell" in out
    assert "draw =" not in out + err
    found = xr.load_dataset("treat_esbl.nc")
    assert found.burden_averted.dims == ("case", "imported", "treat", "draw")
    assert found.treat_needed.dims == ("case", "imported", "draw", "chance")
    np.testing.assert_array_equal(found.w, found.drawn.sel(parameter="w"))
    np.testing.assert_allclose(found.b.sel(imported=0.1), 0.9 * found.drawn.sel(parameter="b"))
    np.testing.assert_allclose(*found.f_scf.transpose("imported", ...), rtol=1e-6)
    assert (found.burden_averted.diff("imported").sel(case="people") < -0.05).all()
    Path("fit_esbl.nc").unlink()
    assert_same_data(hhjax.run("treat_esbl.nc"), found)
