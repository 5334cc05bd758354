"""`study: scf` with importation and interventions."""

import io

import pytest
from numpy.testing import assert_allclose
from support import reference

import hhjax
from hhjax.plots.scf import draw
from hhjax.studies.scf import Scf

ROWS = reference("populations")["scf"]
MODEL = {name: ROWS[0][name] for name in ("n", "w", "b", "gamma")}
STEADY = {"initial": {"steady": True}, "simulation": {"times": ROWS[0]["time"]}}


def run(**config):
    return hhjax.run({"study": "scf", "model": MODEL} | config)


@pytest.mark.slow
def test_each_case_follows_its_own_plan():
    cases = {str(i): {"interventions": row["interventions"]} for i, row in enumerate(ROWS[:2])}
    found = run(cases=cases, **STEADY)
    assert_allclose(found.f_trajectory, [row["f"] for row in ROWS[:2]], rtol=1e-7)
    assert_allclose(found.f_final, found.f_trajectory[:, -1])
    assert "no interventions" in Scf.report(found)
    assert hhjax.run(found.config).equals(found)
    draw(found).savefig(io.BytesIO(), format="png")


@pytest.mark.slow
def test_a_swept_share_is_a_dimension():
    plan = [{"at": [1, 2], "treat": [0, 0.4, 1], "by": "household"}]
    levels = run(interventions=plan, **STEADY).f_trajectory
    assert levels.dims == ("treat", "time")
    start = ROWS[1]["f"][0]
    assert_allclose(levels, [[start] * 5, ROWS[1]["f"], [start, 0, 0, 0, 0]], rtol=1e-7)


@pytest.mark.slow
def test_importation_sweeps():
    row = ROWS[2]
    model = {name: row[name] for name in MODEL} | {"importation": [0, row["importation"]]}
    found = run(model=model, interventions=row["interventions"], **STEADY)
    assert_allclose(found.f_trajectory, [[0] * 5, row["f"]], rtol=1e-7)
    assert "(importation = 0): the steady state has nobody" in found.warnings


@pytest.mark.slow
def test_mixed_sizes_each_have_a_level():
    found = run(model={"sizes": {3: 0.5, 1: 0.5}, "w": 0.5, "b": 1.2})
    force = 1.2 * float(found.f)
    assert_allclose(found.f_size.sel(size=1), force / (1 + force), rtol=1e-12)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"interventions": [{"at": 1, "treat": 0.5}]}, "interventions: has no effect without"),
        ({"initial": {"steady": True}}, "initial.steady: has no effect without"),
        (STEADY | {"initial": {"steady": True, "fraction": 0.1}}, "cannot go with fraction"),
        (STEADY | {"interventions": [{"at": 11, "treat": 0.5}]}, "after t_max"),
    ],
)
def test_keys_without_meaning_are_refused(config, message):
    with pytest.raises(hhjax.InputError, match=message):
        run(**config)
