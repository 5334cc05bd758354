"""Small versions of the shipped studies."""

import math
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import ROOT, agrees, assert_same_data, reference, write_config

import hhjax
from hhjax.ensemble.correlation import correlations
from hhjax.ensemble.critical.rounds import Rounds
from hhjax.ensemble.task import Protocol
from hhjax.studies.crossing import crossing_text, first_crossing
from hhjax.studies.line_fit import fit_leading

MODEL = {"n": 3, "w": 0.2, "b": 1}


@pytest.fixture
def study(cli, tmp_path):
    """Runs a config, and gives its archive and its report."""

    def run(config, *arguments):
        path = config if isinstance(config, Path) else write_config(tmp_path / "run.yaml", config)
        code, out, err = cli("run", path, "-o", "out.nc", *arguments)
        assert (code, "The figure is" in err) == (0, True), err
        return xr.load_dataset("out.nc"), out

    return run


@pytest.mark.slow
def test_scf_over_a_sweep_with_trajectories(study):
    times = {"times": [1, 2, 5, 10, 20, 50]}
    model = {"n": [3, 1], "w": [0.2, 1], "b": [0.3, 1]}
    found, _ = study(
        {"study": "scf", "model": model, "initial": {"fraction": 0.01}, "simulation": times}
    )
    answers = reference("scf")
    for table, names in (
        ("steady", ["f", "b_c"]),
        ("linear", ["growth_rate"]),
        ("trajectory", ["f"]),
    ):
        rows = [
            r for r in answers[table] if r["n"] == 3 and r["w"] in (0.2, 1) and r["b"] in (0.3, 1)
        ]
        assert len(rows) == 3
        for row, name in ((row, name) for row in rows for name in names):
            value = found["f_trajectory" if table == "trajectory" else name]
            np.testing.assert_allclose(value.sel(n=3, w=row["w"], b=row["b"]), row[name], rtol=1e-6)
    assert found.household_distribution.dims == ("n", "w", "b", "k")
    assert found.household_distribution.sel(n=1, k=[2, 3]).isnull().all()


@pytest.mark.slow
def test_scf_with_member_types_and_with_sizes(study):
    found, out = study(ROOT / "configs" / "adults_and_child.yaml")
    np.testing.assert_allclose(found.f_member, reference("scf")["member_types"][0]["f"], rtol=1e-8)
    assert "f_child" in out
    assert_same_data(hhjax.run(found.config), found)
    row = reference("scf")["mixed_sizes"][0]
    mixed = hhjax.run({"study": "scf", "model": {key: row[key] for key in ("sizes", "w", "b")}})
    assert float(mixed.f) == pytest.approx(row["f"], rel=1e-8)


@pytest.mark.slow
def test_finite_size(study):
    simulation = {"replicas": 256, "t_max": 900, "burn_in": 200, "record": [], "seed": 1}
    ring = {"m": [21, 31, 201, 401, 801], "L": "all"}
    found, out = study(
        {"study": "finite_size", "model": MODEL, "ring": ring, "simulation": simulation}
    )
    rows = reference("finite")["random_mixing"][2:4]
    np.testing.assert_allclose(
        found.lifetime_exact[:2], [row["lifetime"] for row in rows], rtol=1e-8
    )
    np.testing.assert_allclose(found.f_exact[:2], [row["f"] for row in rows], rtol=1e-8)
    assert found.f_exact[2:].isnull().all()
    assert agrees(found.f_limit, 0.262219, found.f_limit_se)
    assert found.f_limit_se < 0.001
    assert agrees(found.f_shift, -0.62, found.f_shift_se)
    growth = math.log(rows[1]["lifetime"] / rows[0]["lifetime"]) / 10
    assert agrees(found.lifetime_exponent, growth, found.lifetime_exponent_se)
    np.testing.assert_allclose((found.sigma_total / found.sigma_total_scf)[3:], 1.79, rtol=0.02)
    assert "f_limit = 0.26" in out
    assert "> " in out


def test_the_line_fit_leaves_out_points_that_bend():
    x = np.arange(1.0, 11)
    found = fit_leading(x, 2 + 3 * x + np.maximum(x - 6, 0) ** 2, np.full(10, 0.01))
    assert (found.points, found.fits) == (5, True)
    assert (found.intercept, found.slope) == pytest.approx((2, 3))


def test_range(study):
    simulation = {"replicas": 64, "t_max": 1200, "burn_in": 200, "sample_every": 5, "seed": 1}
    ring = {"m": 501, "L": [4, 5, 10, 20]}
    found, out = study({"study": "range", "model": MODEL, "ring": ring, "simulation": simulation})
    rows = {row["L"]: row for row in reference("ring_simulated")["range"] if row["w"] == 0.2}
    for L in ring["L"]:
        point = found.sel(L=L)
        assert agrees(point.f, rows[L]["f"], math.hypot(point.f_se, rows[L]["f_se"]))
    assert "\nL_c = 5\n" in out
    assert "L_scf = 20; it lies from 11 to 20 (the grid only brackets it)" in out
    assert found.correlation_length.sel(L=5) > found.correlation_length.sel(L=10) > 5


@pytest.mark.slow
@pytest.mark.parametrize("m", [20, 21])
def test_covariances_are_those_of_the_households_and_sum_to_the_variance(study, m):
    simulation = {"replicas": 32, "t_max": 40, "burn_in": 10, "record": ["households"], "seed": 1}
    found, _ = study(
        {"study": "range", "model": MODEL, "ring": {"m": m, "L": [1, 4]}, "simulation": simulation}
    )
    apart = np.minimum(np.arange(m), m - np.arange(m))
    np.testing.assert_allclose(
        found.covariance[:, apart].sum("distance"), found.sigma_total**2 / m, rtol=1e-9
    )
    counts = found.households.sel(L=1, time=slice(10, None)).values.reshape(-1, m).astype(float)
    counts = counts[counts.any(1)]
    direct = [
        (counts * np.roll(counts, d, 1)).mean() - counts.mean() ** 2 for d in found.distance.values
    ]
    np.testing.assert_allclose(found.covariance.sel(L=1), direct, atol=1e-12)
    assert float(found.sigma_household.sel(L=1)) == pytest.approx(counts.std())


@pytest.mark.parametrize(("strength", "length"), [(1, 12), (0, math.nan)])
def test_the_correlation_length_of_an_exponential_and_of_noise(strength, length):
    noise = np.random.default_rng(1).normal(0, 0.003, (64, 251))
    sums = {"samples_alive": np.ones(64, int), "origin": np.zeros(64), "total": np.zeros(64)}
    sums["pair_sums"] = 501 * (strength * np.exp(-np.arange(251) / 12) + noise)
    found = correlations(sums, 501, Protocol(1, np.zeros(1), 0))
    assert found["correlation_length"] == pytest.approx(length, rel=0.03, nan_ok=True)


@pytest.mark.parametrize(
    ("margins", "text"),
    [
        ([-9, 9, 9], "L_c = 5"),
        ([-9, -1, 9], "L_c = 6; it lies from 5 to 6 (sampling error leaves L = 5 in doubt)"),
        ([9, 9, 9], "L_c = 4; it lies from 1 to 4 (the grid only brackets it)"),
        ([-9, -9, -9], "L_c is not reached; it is at least 7 (the grid ends at 6)"),
    ],
)
def test_a_crossing_says_how_sure_it_is(margins, text):
    line = xr.Dataset({"margin": ("L", margins)}, {"L": [4, 5, 6]})
    found = first_crossing("L_c", line, line.margin, xr.ones_like(line.margin))
    assert crossing_text("L_c", line.assign(found)) == text


@pytest.mark.slow
def test_the_contact_process_and_a_search_that_is_stopped(study, cli, monkeypatch):
    path = ROOT / "configs" / "contact_process.yaml"
    rough, run = ("--set", "critical.precision=0.004"), Rounds.run
    found, _ = study(path, *rough)
    assert agrees(found.b_c, 3.29785, found.b_c_se)
    assert found.b_c_se <= 0.004 * found.b_c
    for name, value in (("delta", 0.159464), ("beta_over_nu", 0.252072), ("z", 1.580745)):
        assert agrees(found[name], value, found[f"{name}_se"]), name
        assert found[f"{name}_se"] < 0.15 * value

    def stopping(rounds, *arguments, **keys):
        if rounds.count == 3:
            rounds.workspace.stop.set()
        return run(rounds, *arguments, **keys)

    with monkeypatch.context() as patch:
        patch.setattr(Rounds, "run", stopping)
        assert cli("run", path, "-o", "again.nc", *rough).code == 130
    assert list(Path("again.nc.parts").glob("p0.round3-*"))
    assert cli("run", path, "-o", "again.nc", *rough).code == 0
    assert_same_data(xr.load_dataset("again.nc"), found)


@pytest.mark.slow
def test_thresholds_scale_with_gamma_and_give_the_least_range(study):
    config = {"study": "critical", "model": {"n": 3, "w": 0.4, "gamma": 2, "b": [2.7, 4]}}
    config |= {"ring": {"L": [1, 2]}, "critical": {"precision": 0.03}, "simulation": {"seed": 1}}
    found, out = study(config)
    nearest = found.sel(L=1, b=4)
    assert agrees(nearest.b_c, 2 * 1.474, math.hypot(nearest.b_c_se, 2 * 0.0044))
    assert found.L_c_infinite.values.tolist() == [2, 1]
    assert "b = 2.7: L_c_infinite = 2" in out
