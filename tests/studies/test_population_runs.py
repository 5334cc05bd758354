"""Sizes, types, the plane and networks, from a config to an archive, a report and a figure."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from kernel_choices import without_guard
from matplotlib.figure import Figure
from support import ROOT, agrees, assert_same_data, small_config, write_config

import hhjax
from hhjax.plots.households import picture
from hhjax.studies import plan

SIZES = {"sizes": {1: 0.3, 2: 0.35, 4: 0.35}, "w": 0.5, "b": 1.3, "gamma": 0.9, "exponent": 0.5}
MEMBERS = {
    "members": {"adult": 2, "child": 1},
    "w": {"adult": {"adult": 0.2, "child": 0.4}, "child": {"adult": 0.3}},
    "b": {"child": {"child": 1.5}, "adult": {"child": 0.1}},
    "gamma": {"adult": 1, "child": 0.7},
}


@pytest.fixture(autouse=True)
def _unguarded(monkeypatch):
    without_guard(monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "keys"), [("f_size", SIZES), ("f_member", MEMBERS)])
def test_each_group_of_a_large_population_meets_the_scf(name, keys):
    model, ring = hhjax.Model(**keys), hhjax.Ring(5001, "all")
    found = hhjax.simulate(
        model,
        ring,
        t_max=24,
        burn_in=4,
        sample_every=1,
        replicas=48,
        seed=1,
        initial={"steady": True},
    )
    for level, error, theory in zip(
        *(found[name + end] for end in ("", "_se", "_scf")), strict=True
    ):
        assert agrees(level, theory, error, rounding=1 / 5001)
        assert error < 0.004 * level
    assert agrees(found.sigma_total, found.sigma_total_lna, found.sigma_total_se)
    assert found.sigma_total_se < 0.04 * found.sigma_total


@pytest.mark.slow
def test_levels_by_size_are_those_of_the_recorded_households(cli, tmp_path):
    config = small_config(record=["infected", "households"], t_max=6, burn_in=2)
    config["model"] = SIZES | {"sizes": SIZES["sizes"] | {9: 0.001}}
    code, out, err = cli("run", write_config(tmp_path / "run.yaml", config))
    assert (code, "f_size_scf" in out, Path("run.png").exists()) == (0, True, True), err
    found = xr.load_dataset("run.nc")
    assert (found.size_count.values.tolist(), found.people) == ([6, 8, 7, 0], 50)
    assert np.unique(found.household_sizes, axis=0).shape == (64, 21)
    shares = (found.households / found.household_sizes).where(found.infected > 0)
    shares = shares.sel(time=slice(2, None))
    levels = [float(shares.where(found.household_sizes == size).mean()) for size in (1, 2, 4)]
    np.testing.assert_allclose(found.f_size, [*levels, np.nan])
    assert "f_size_4_se" in cli("show", "run.nc", "--csv").out


@pytest.mark.slow
def test_covariances_on_a_torus_run_along_its_axes(cli, tmp_path):
    config = small_config(record=["households"], t_max=6, burn_in=2)
    config |= {"study": "range", "ring": None, "torus": {"m": 36, "L": [1, 2]}}
    code, out, err = cli("run", write_config(tmp_path / "run.yaml", config))
    assert (code, "not for this torus" in out, Path("run.png").exists()) == (0, True, True), err
    found = xr.load_dataset("run.nc").sel(L=1)
    counts = found.households.sel(time=slice(2, None)).values.reshape(-1, 6, 6).astype(float)
    counts = counts[counts.any((1, 2))]
    products = [[counts * np.roll(counts, d, axis) for axis in (1, 2)] for d in range(4)]
    direct = np.mean(products, axis=(1, 2, 3, 4)) - counts.mean() ** 2
    np.testing.assert_allclose(found.covariance, direct, atol=1e-12)
    for shown in (found, found.drop_vars("extinction_time")):
        picture(panel := Figure().add_subplot(), shown)
        assert panel.get_title().startswith("one torus at time 6\n")
        assert panel.collections[0].get_array().shape == (6, 6)


@pytest.fixture
def villages(cli):
    assert cli("init", "villages").code == 0
    return "run", "villages.yaml", "--set", "simulation={replicas: 32, t_max: 3, seed: 1}"


@pytest.mark.slow
def test_a_network_runs_again_from_its_archive_and_from_python(cli, villages):
    code, out, err = cli(*villages)
    assert (code, "random mixing, and not for this network" in out) == (0, True), err
    edges, homes = (pd.read_csv(f"villages.{name}.csv") for name in ("edges", "households"))
    for path in Path().glob("*.csv"):
        path.unlink()
    first = xr.load_dataset("villages.nc")
    assert_same_data(hhjax.run("villages.nc"), first)
    network = hhjax.Network(
        edges[::-1].rename(columns={"source": "target", "target": "source"}), homes
    )
    keys = {"replicas": 32, "t_max": 3, "seed": 1}
    direct = hhjax.simulate(hhjax.Model(1, 0.2, 1.2), network, **keys)
    assert_same_data(direct, first)
    assert "no effect" not in direct.warnings
    with pytest.raises(hhjax.InputError, match="came from Python"):
        plan(direct.config)


def test_a_changed_edge_file_is_not_resumed(cli, villages):
    assert cli(*villages, "--shard", "1/2").code == 0
    edges = Path("villages.edges.csv")
    edges.write_text(edges.read_text().replace(",0.5\n", ",0.6\n", 1))
    code, _, err = cli(*villages)
    assert (code, "the data differ" in err) == (2, True), err


def test_a_pairing_that_is_not_built_is_refused_with_the_remedy():
    with pytest.raises(hhjax.InputError, match="exact"):
        plan(
            ROOT / "configs" / "member_types.yaml",
            ["simulation.method=sequential", "simulation.tau=0.1"],
        )


@pytest.mark.slow
def test_the_threshold_of_the_square_lattice():
    rough = ["critical={precision: 0.008}"]
    found = hhjax.run(plan(ROOT / "configs" / "square_lattice.yaml", rough)[1].config_text)
    assert agrees(found.b_c, 1.64877, found.b_c_se)
    assert found.b_c_se <= 0.008 * found.b_c
    assert math.isqrt(int(found.search_m)) ** 2 == found.search_m
