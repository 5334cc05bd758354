"""`study: scf` with people, spread, a season, a fit and the keys of a plan."""

import io
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plain_field import TABLE, PlainField
from support import reference

import hhjax
from hhjax.model.programme import programme
from hhjax.plots.scf import draw
from hhjax.studies.scf import Scf

RATES = {"w": 0.3, "b": 0.8, "gamma": 0.9}
ROWS = reference("people")["scf"]


@pytest.fixture
def people(tmp_path):
    pd.DataFrame(TABLE).to_csv(tmp_path / "people.csv", index=False)
    return str(tmp_path / "people.csv")


def run(**config):
    found = hhjax.run({"study": "scf"} | config)
    draw(found).savefig(io.BytesIO(), format="png")
    return found


@pytest.mark.slow
def test_a_sweep_of_spread_runs_again_from_its_archive(people, tmp_path):
    config = {"study": "scf", "model": RATES | {"people": people, "spread": [0, 1.2]}}
    found = hhjax.run(config, output=tmp_path / "a.nc")
    assert_allclose(found.f, [row["f"] for row in ROWS[:2]], rtol=1e-8)
    assert_allclose(found.f_member.sel(member="child"), [r["f_member"]["child"] for r in ROWS[:2]])
    assert_allclose(found.b_c * found.reproduction_number, 0.8)
    assert found.lna_variance_per_household.notnull().values.tolist() == [True, False]
    assert "(spread = 1.2): the lna_variance_per_household is NaN. With people" in found.warnings
    assert "failed" not in found.warnings
    Path(people).unlink()
    assert hhjax.run(tmp_path / "a.nc").equals(found)


@pytest.mark.slow
def test_a_plan_s_keys_sweep(people):
    plan = {"at": [1, 2], "treat": 0.8, "who": "child", "never": [0, 0.3], "efficacy": 0.9}
    times = [1.0, 3.0]
    found = run(model=RATES | {"people": people}, interventions=[plan], simulation={"times": times})
    for never in 0, 0.3:
        field = PlainField(**RATES, nevers=[0.3])
        changes = programme([plan | {"never": never}], 3, ["adult", "child"])
        expected = field.course(times, field.start(1), changes)[0]
        assert_allclose(found.f_trajectory.sel(never=never), expected, rtol=1e-6)


@pytest.mark.slow
def test_detection_in_a_batch_is_faster_recovery_and_too_many_states_are_withheld():
    plan = [{"at": 0, "detect": 0.5, "efficacy": 0.6}, {"at": 1, "treat": 0, "never": 0.5}]
    keys = {"initial": {"fraction": 0.5}, "simulation": {"times": [1, 2]}}
    found = run(model=RATES | {"n": 2, "b": [0.8, 2]}, interventions=plan, **keys)
    expected = hhjax.scf.trajectory(hhjax.Model(2, 0.3, [0.8, 2], 1.2), [1, 2], 0.5)
    assert_allclose(found.f_trajectory, expected, rtol=1e-4)
    plan = [{"at": 1, "treat": 0.5, "never": 0.5}]
    found = run(model={"n": 120, "w": 0.001, "b": 2}, interventions=plan, **keys)
    assert found.f_trajectory.isnull().all()
    assert found.warnings.startswith("The f_trajectory is NaN. The households have more than")
    assert "failed" not in found.warnings


@pytest.mark.slow
def test_a_season_gives_means_over_a_period():
    model = {"n": 1, "w": 0, "b": [0.5, 2], "gamma": 0.9, "season": {"period": 4, "b": [1.5, 0.5]}}
    found = run(
        model=model, initial={"steady": True}, simulation={"t_max": 4, "sample_every": 0.01}
    )
    assert_allclose(found.b_c, 0.9, rtol=1e-6)
    assert_allclose(found.growth_rate, [-0.4, 1.1], rtol=1e-6)
    assert_allclose(found.f, found.f_trajectory.integrate("time") / 4, rtol=1e-4)
    assert "means over a period" in Scf.report(found)


@pytest.mark.slow
def test_imported_keeps_a_fit_s_level():
    archive = Path(__file__).parents[1] / "archives" / "format3" / "fit.nc"
    found = run(model={"from": str(archive), "imported": [0, 0.3]})
    assert_allclose(found.f[0], found.f[1], rtol=1e-5)
    assert_allclose(found.b[1], 0.7 * found.b[0], rtol=1e-5)
    assert found.importation[1] > 0 == found.importation[0]


def test_a_link_rate_is_refused():
    with pytest.raises(hhjax.InputError, match="link_rate: needs a `network`"):
        run(model={"n": 2, "w": 1, "link_rate": 1})
