"""`chi`, `moment_ratio` and the search for the peak of a finite population."""

import functools
from pathlib import Path

import exact_peaks as exact
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from kernel_choices import without_guard
from small_population import ring_links
from support import agrees, assert_same_data, write_config

import hhjax
from hhjax.ensemble.critical import scan
from hhjax.ensemble.critical.curve import CurvePoint, as_curve
from hhjax.ensemble.critical.peak_fit import fit_peak
from hhjax.ensemble.critical.rounds import Rounds
from hhjax.ensemble.localisation import has_parts
from hhjax.studies import plan

pytestmark = pytest.mark.filterwarnings("ignore::hhjax.ResultWarning")

ALONE = {"n": 1, "w": 0}
TEXT = """study: critical
model: {n: 1, w: 0}
ring: {m: 200, L: all}
critical: {precision: 0.02}
simulation: {seed: 1}
"""
mixing = functools.partial(exact.mixing, 200)


@pytest.fixture(autouse=True)
def _unguarded(monkeypatch):
    without_guard(monkeypatch)


def search(network, precision=0.05):
    config = {"study": "critical", "model": ALONE, "network": network}
    return config | {"critical": {"precision": precision}, "simulation": {"seed": 1}}


def sampled(model, ring, **keys):
    simulation = {"replicas": 64, "t_max": 4000, "sample_every": 40, "quasi_stationary": True}
    simulation |= {"record": [], "seed": 2} | keys
    return hhjax.run({"model": model, "ring": ring, "simulation": simulation}, workers=1)


def test_the_moments_under_random_mixing():
    found = sampled(ALONE | {"b": 1.1}, {"m": 200, "L": "all"})
    for name, value in mixing(1.1).items():
        assert agrees(found[name], value, found[f"{name}_se"])
        assert found[f"{name}_se"] < 0.03 * value
    assert found.chi == pytest.approx(found.sigma_total**2 / (200 * found.f))


@pytest.mark.slow
def test_the_moments_leave_out_the_spread_between_arrangements():
    model = {"sizes": {1: 4, 4: 2}, "w": 0.05, "b": 12}
    found = sampled(model, {"m": 6, "L": 1}, replicas=2048, t_max=100, sample_every=1)
    for name, value in exact.arranged((1, 1, 1, 1, 4, 4), ring_links(6, 1), 0.05, 12).items():
        assert agrees(found[name], value, found[f"{name}_se"])
    assert not agrees(found.chi, found.sigma_total**2 / (12 * found.f), found.chi_se)
    brief = sampled(model, {"m": 6, "L": 1}, replicas=2048, t_max=2, sample_every=1)
    assert np.isnan(brief.chi)
    assert "chi and moment_ratio are withheld" in brief.warnings


def test_which_networks_have_parts_that_compete():
    def divides(graph):
        config = search({"edges": graph, "directed": graph.is_directed()})
        return has_parts(plan(config)[1].population.points[0])

    regular = [nx.random_regular_graph(6, nodes, seed=1) for nodes in (300, 400)]
    assert not divides(regular[0])
    assert divides(nx.disjoint_union(*regular))
    assert not divides(nx.complete_graph(5, nx.DiGraph))
    joined = nx.disjoint_union(nx.complete_graph(9, nx.DiGraph), nx.cycle_graph(3, nx.DiGraph))
    joined.add_edge(0, 9)
    assert divides(joined)


def readings(log_b, chi, noise=1e-9):
    blank = CurvePoint(*[0.0] * len(CurvePoint._fields))
    return [
        blank._replace(log_b=x, f=np.exp(x), chi=height, noise=noise)
        for x, height in zip(log_b, chi, strict=True)
    ]


@pytest.mark.parametrize("offset", [-0.35, 0, 0.35])
@pytest.mark.parametrize("width", [0.06, 0.13])
def test_the_error_covers_the_bias_of_the_fit(width, offset):
    truth = np.log(1.11274)
    log_b = truth + width * (offset + np.linspace(-1, 1, 12))
    fit = fit_peak(as_curve(readings(log_b, [mixing(b)["chi"] for b in np.exp(log_b)])))
    assert abs(fit.log_b - truth) < fit.se / 2 < 0.04 * width


def test_only_peaks_that_stand_out_from_the_noise_count():
    chi = [1, 1.5, 1.2, 2, 4, 2, 1]
    assert [c.top.chi for c in scan.candidates(readings(range(7), chi, 0.01))] == [4, 1.5]
    assert [c.top.chi for c in scan.candidates(readings(range(7), chi, 0.1))] == [4]
    assert scan.candidates(readings(range(4), [1, 2, 3, 4])) == []


def test_the_peak_under_random_mixing_and_a_search_that_is_stopped(cli, monkeypatch):
    Path("peak.yaml").write_text(TEXT, "utf-8")
    code, out, _ = cli("run", "peak.yaml", "-o", "whole.nc", "--workers", 1)
    assert code == 0
    assert "not a true threshold" in out
    found = xr.load_dataset("whole.nc")
    assert agrees(found.b_peak, exact.peak(mixing, 1, 1.3), found.b_peak_se)
    assert found.b_peak_se <= 0.02 * found.b_peak
    assert np.isnan(found.b_second_peak)
    assert not found.warnings
    truths = [mixing(b)["chi"] for b in found.curve_b.values]
    assert np.mean(((found.chi - truths) / found.chi_se) ** 2) < 3
    run_on = Rounds.run_on

    def stopping(rounds, *arguments):
        if rounds.count == 3:
            rounds.workspace.stop.set()
        return run_on(rounds, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Rounds, "run_on", stopping)
        assert cli("run", "peak.yaml", "-o", "again.nc", "--workers", 1).code == 130
    assert list(Path("again.nc.parts").glob("p0.round3-*"))
    assert cli("run", "peak.yaml", "-o", "again.nc", "--workers", 1).code == 0
    assert_same_data(xr.load_dataset("again.nc"), found)


@pytest.mark.slow
def test_a_sweep_in_shards(cli):
    Path("peak.yaml").write_text(TEXT.replace("n: 1,", "n: 1, gamma: [1, 3],"), "utf-8")
    for shard in ("1/2", "2/2"):
        assert cli("run", "peak.yaml", "-o", "peak.nc", "--shard", shard, "--workers", 1).code == 0
    assert cli("merge", "peak.nc").code == 0
    assert cli("plot", "peak.nc").code == 0
    fast = xr.load_dataset("peak.nc").sel(gamma=3)
    assert agrees(fast.b_peak, 3 * 1.11274, fast.b_peak_se)


@pytest.mark.slow
def test_a_star_among_households_with_no_link(tmp_path, cli):
    graph = nx.star_graph(99)
    graph.add_nodes_from(["a", "b"])
    with hhjax.run(search({"edges": graph}), output=tmp_path / "star.nc", workers=1) as found:
        rate = exact.peak(exact.star, 0.2, 0.5) / 1.98
        assert agrees(found.link_rate_peak, rate, found.link_rate_peak_se)
        assert found.b_peak == pytest.approx(float(found.link_rate_peak) * 198 / 102)
        assert found.b_c_spectral == pytest.approx(198 / 102 / 99**0.5)
        assert found.parts == 3
        assert "has 3 parts that no link joins, and the largest has 100" in found.warnings
    assert cli("plot", "star.nc").code == 0
    assert plan(tmp_path / "star.nc")[1].population.points[0].m == 102


@pytest.mark.slow
def test_a_second_peak():
    found = hhjax.run(search({"edges": exact.class_edges(*exact.CLIQUES)}), workers=1)
    for name, bounds in {"b_peak": (1.2, 2), "b_second_peak": (0.3, 0.6)}.items():
        assert agrees(found[name], exact.peak(exact.cliques, *bounds), found[f"{name}_se"])


@pytest.mark.slow
def test_a_peak_with_sizes_at_random_places():
    changes = "model={sizes: {1: 3, 3: 2}, w: 0.5}", "ring={m: 5, L: 1}", "critical.precision=0.05"
    found = hhjax.run(plan(TEXT, changes)[1].config_text, workers=1)
    curve = functools.partial(exact.arranged, (1, 1, 1, 3, 3), ring_links(5, 1), 0.5)
    assert agrees(found.b_peak, exact.peak(curve, 0.5, 4), found.b_peak_se)


def test_a_network_with_no_cycle_has_no_peak(cli):
    Path("chain.csv").write_text("source,target\na,b\nb,c\n", "utf-8")
    path = write_config(Path("chain.yaml"), search({"edges": "chain.csv", "directed": True}))
    code, out, err = cli("run", path, "-o", "chain.nc")
    assert code == 0
    assert "no peak in reach" in out
    assert "No chain of links leads back" in err
    found = xr.load_dataset("chain.nc")
    assert np.isnan(found.b_peak)
    assert found.b_c_spectral == np.inf
    assert cli("plot", "chain.nc").code == 0


def test_a_peak_out_of_reach(monkeypatch):
    monkeypatch.setattr(scan, "STEP", 0.003)
    monkeypatch.setattr(scan, "_goes_higher", lambda *_: False)
    monkeypatch.setattr(scan, "_goes_lower", lambda *_: False)
    found = hhjax.run(TEXT, workers=1)
    assert np.isnan(found.b_peak)
    assert found.chi.notnull().all()
    assert "no peak in reach" in found.warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.b=1", "model.b: has no effect, as the search chooses"),
        ("cases={one: {b: 1}}", "cases.one.b: has no effect"),
        ("model.link_rate=1", "model.link_rate: has no effect"),
        ("model.importation=0.1", "leaves no threshold"),
        ("critical.exponents=true", "critical.exponents: belong to an infinite"),
        ("critical.precision=1e-6", "critical.precision: .*years of a core"),
        ("model={n: 1000, w: 1}", "years of a core"),
        ("simulation.t_max=10", "simulation.t_max: has no effect"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(hhjax.InputError, match=message):
        plan(TEXT, [change])
