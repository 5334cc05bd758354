"""From a fit's archive to the keys of a model."""

import pandas as pd
import pytest
import xarray as xr
from support import ROOT

import hhjax
from hhjax.studies import plan
from hhjax.studies.from_fit import fitted_model


@pytest.fixture(scope="module")
def sites():
    counts = {"north": [60, 22, 11, 7], "south": [70, 0, 0, 30]}
    rows = [(site, 3, k, n) for site, row in counts.items() for k, n in enumerate(row)]
    table = pd.DataFrame(rows, columns=["site", "size", "infected", "households"])
    return hhjax.fit(table, group_by="site", fixed={"gamma": 0.5})


def test_an_archive_of_format_1_gives_its_rates_and_sizes():
    old = xr.load_dataset(ROOT / "tests/archives/format1/fit.nc")
    sizes = pd.read_csv(ROOT / "configs/fit_esbl.csv").groupby("size").households.sum() / 110
    model = fitted_model(old)
    assert model.sizes == pytest.approx(sizes.to_dict())
    assert (model.w, model.b, model.gamma) == pytest.approx((0.090028, 0.936041, 1), rel=1e-4)
    with pytest.raises(hhjax.InputError, match="no groups"):
        fitted_model(old, group="north")
    old.attrs["data_summary"] = old.attrs["data_summary"].replace("110", "112")
    with pytest.raises(hhjax.InputError, match="Give `n` or `sizes`"):
        fitted_model(old)
    assert fitted_model(old, n=2).w == model.w


def test_a_groups_model_has_the_fitted_level(sites):
    model = fitted_model(sites, group="north")
    assert (model.n, model.gamma) == (3, 0.5)
    assert hhjax.scf.endemic_level(model) == pytest.approx(65 / 300, rel=1e-4)


@pytest.mark.parametrize(
    ("group", "message"),
    [(None, "one of north, south"), ("nort", "mean 'north'"), ("south", "Give `w` beside")],
)
def test_what_the_fit_does_not_give_is_refused(sites, group, message):
    with pytest.raises(hhjax.InputError, match=message):
        fitted_model(sites, group=group)


def test_a_withheld_rate_that_the_caller_has_is_not_needed(sites):
    model = fitted_model(sites, group="south", w=1, b=2)
    assert (model.n, model.w, model.b, model.gamma) == (3, 1, 2, 0.5)


def warnings_of(fit, sections, folder, **model):
    fit.to_netcdf(folder / "fit.nc")
    config = {"model": {"from": str(folder / "fit.nc"), "group": "north"} | model} | sections
    if "study" not in sections:
        config["simulation"] = {"seed": 1, "t_max": 1}
    return plan(config)[1].grid.notes


@pytest.mark.parametrize(
    ("fitted_at", "sections", "message"),
    [
        (None, {"ring": {"m": 9, "L": "all"}}, None),
        (None, {"ring": {"m": 9, "L": 4}}, None),
        (None, {"study": "scf"}, None),
        (None, {"ring": {"m": 9, "L": 1}}, "under random mixing, but this run has another range"),
        (None, {"torus": {"m": 9, "L": 1}}, "under random mixing, but"),
        (2, {"ring": {"m": 25, "L": 2}}, None),
        (2, {"ring": {"m": 25, "L": "all"}}, "ring with L = 2, but this run assumes random mixing"),
        (2, {"study": "scf"}, "assumes random mixing"),
        (2, {"ring": {"m": 25, "L": [2, 3]}}, "another range"),
        (2, {"ring": {"m": 25, "L": 2}, "cases": {"a": {}, "c": {"L": "all"}}}, "another range"),
        (2, {"torus": {"m": 25, "L": 2}}, "another range or layout"),
    ],
)
def test_rates_draw_a_warning_at_another_range(sites, tmp_path, fitted_at, sections, message):
    fit = sites.assign_coords(L=fitted_at).assign_attrs(layout="ring") if fitted_at else sites
    found = warnings_of(fit, sections, tmp_path)
    assert [message in note for note in found] == ([True] if message else [])
    assert not warnings_of(fit, sections, tmp_path, w=1, b=1)
