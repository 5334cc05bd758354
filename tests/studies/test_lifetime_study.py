"""`study: lifetime` against exact answers, and its promises as a study."""

import itertools
import math

import numpy as np
import pytest
import xarray as xr
from kernel_choices import WARP, use_kernel, without_guard
from scipy import sparse
from scipy.sparse.linalg import splu
from small_population import ring_links
from stars import exact_stars, star_sections
from support import agrees, assert_same_data, reference, write_config

import hhjax
from hhjax.ensemble.lifetime import measure
from hhjax.jobs.local import compute
from hhjax.plots.lifetime import draw
from hhjax.studies import plan
from hhjax.workspace import Stopped, Workspace

SMALL = {"model": {"n": 3, "w": 0.2, "b": 1}, "ring": {"m": 10, "L": "all"}}


@pytest.fixture(autouse=True)
def _unguarded(monkeypatch):
    without_guard(monkeypatch)


def config(precision=0.1, seed=3, **sections):
    fixed = {"simulation": {"seed": seed}, "lifetime": {"precision": precision}}
    return {"study": "lifetime"} | fixed | (sections or SMALL)


def meets(found, lifetime):
    assert not found.attrs["warnings"]
    return agrees(found.log10_lifetime, math.log10(lifetime), found.log10_lifetime_se)


def exact_lifetime(rates, gamma):
    """By inverse iteration, with a state for each set of people. Rates are [target][source]."""
    people = len(rates)
    ill = np.arange(2**people)[:, None] >> np.arange(people)[None] & 1
    flips = np.where(ill, np.broadcast_to(gamma, ill.shape), ill @ rates.T)
    states = np.arange(2**people).repeat(people)
    targets = states ^ np.tile(1 << np.arange(people), 2**people)
    moves = sparse.csc_array((flips.ravel(), (states, targets)))
    solver = splu(sparse.csc_array(sparse.diags(flips.sum(1)) - moves)[1:, 1:])
    times = np.ones(2**people - 1)
    for _ in range(100):
        times = solver.solve(times / times.max())
    return times.max()


def sized_lifetime(sizes, links, w, b):
    home = np.repeat(np.arange(len(sizes)), sizes)
    away = b * links[np.ix_(home, home)] / (links.sum(1).mean() * np.mean(sizes))
    return exact_lifetime(away + w * np.equal.outer(home, home), 1.0)


@pytest.mark.parametrize("kernel", ["native", pytest.param("jax", marks=pytest.mark.slow), WARP])
def test_a_short_lifetime_on_a_ring(kernel, monkeypatch):
    use_kernel(kernel, monkeypatch)
    row = reference("finite")["ring"][4]
    model = {name: row[name] for name in ("n", "w", "b", "gamma")}
    found = hhjax.run(config(model=model, ring={"m": row["m"], "L": row["L"]}))
    assert meets(found, row["lifetime"])
    assert found.attrs["kernel"].startswith(kernel)


def test_far_below_the_threshold_it_is_that_of_a_branching_process():
    found = hhjax.run(config(model={"n": 1, "w": 0, "b": 0.4}, ring={"m": 10**9, "L": "all"}))
    assert meets(found, 1 / (1 - 0.4))
    assert found.action == 0


def test_a_lifetime_far_beyond_direct_runs():
    row = reference("lifetimes")["random_mixing"][0]
    found = hhjax.run(config(model={"n": 1, "w": 0, "b": 2}, ring={"m": 100, "L": "all"}))
    assert meets(found, row["time"][0])
    assert found.log10_lifetime_se * math.log(10) <= 0.1
    assert found.action == pytest.approx(row["action"], abs=1e-6)


@pytest.mark.slow
def test_members_on_a_torus_have_their_exact_lifetime():
    model = {"members": {"adult": 1}, "w": 0, "b": 2.5}
    square = np.kron(ring_links(3, 1), np.eye(3)) + np.kron(np.eye(3), ring_links(3, 1))
    found = hhjax.run(config(model=model, torus={"m": 9, "L": 1}))
    assert meets(found, sized_lifetime([1] * 9, square, 0, 2.5))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["native", "jax"])
def test_types_with_their_own_rates(kernel, monkeypatch):
    use_kernel(kernel, monkeypatch)
    w, b, gamma = [[0, 1.5], [0.5, 0]], [[0.5, 2], [0.3, 1]], [1.5, 0.6]

    def named(rows):
        return {t: dict(zip("ac", row, strict=True)) for t, row in zip("ac", rows, strict=True)}

    model = {
        "members": {"a": 1, "c": 1},
        "w": named(w),
        "b": named(b),
        "gamma": named([gamma] * 2)["a"],
    }
    rates = np.kron(np.eye(4), w) + np.kron(ring_links(4, 1), b) / 2
    found = hhjax.run(config(model=model, ring={"m": 4, "L": 1}))
    assert meets(found, exact_lifetime(rates, np.tile(gamma, 4)))
    assert np.isnan(found.action)


@pytest.mark.slow
def test_a_network_runs_again_from_its_archive(tmp_path):
    edges, homes = tmp_path / "edges.csv", tmp_path / "homes.csv"
    edges.write_text("source,target,weight\na,b,2\na,c,1\na,d,1\nc,d,3\n")
    homes.write_text("household,size\na,3\nb,1\nc,2\nd,2\n")
    network = {"edges": str(edges), "households": str(homes)}
    found = hhjax.run(config(model={"w": 1, "b": 1.5}, network=network), output=tmp_path / "a.nc")
    links = np.array([[0, 2, 1, 1], [2, 0, 0, 0], [1, 0, 0, 3], [1, 0, 3, 0]])
    assert meets(found, sized_lifetime([3, 1, 2, 2], links, 1, 1.5))
    edges.unlink()
    assert_same_data(hhjax.run(tmp_path / "a.nc"), found)


@pytest.mark.slow
def test_two_lasting_parts_with_no_link_give_no_number(tmp_path, monkeypatch):
    monkeypatch.setattr(measure, "PATIENCE", 0)
    monkeypatch.setattr(measure, "LEAST_BUDGET", 6)
    (edges := tmp_path / "edges.csv").write_text("source,target\na,b\nc,d\n")
    with pytest.warns(hhjax.ResultWarning, match="still changing.*linked too weakly"):
        found = hhjax.run(config(model={"n": 3, "w": 1, "b": 4}, network={"edges": str(edges)}))
    assert np.isnan(found.log10_lifetime)


@pytest.mark.slow
def test_sizes_at_random_places_give_the_mean_log_over_arrangements(monkeypatch):
    orders = set(itertools.permutations([1, 1, 3, 3]))
    logs = np.log10([sized_lifetime(sizes, ring_links(4, 1), 0.5, 1.5) for sizes in orders])
    model = {"sizes": {1: 1, 3: 1}, "w": 0.5, "b": 1.5}
    found = hhjax.run(config(model=model, ring={"m": 4, "L": 1}))
    # Large households stand together or apart. The mean says how often each was drawn.
    count, gap = int(found.arrangements), np.ptp(logs)
    together = round(count * float(found.log10_lifetime - logs.min()) / gap) / count
    assert agrees(together, 2 / 3, math.sqrt(2 / 9 / count))
    spread = gap * math.sqrt(together * (1 - together) * count / (count - 1))
    assert found.log10_lifetime_spread == pytest.approx(spread, rel=0.15)
    assert found.log10_lifetime_se == pytest.approx(spread / math.sqrt(count), rel=0.15)


@pytest.mark.slow
def test_the_error_covers_a_lesser_hub_that_is_slow_to_fade():
    shape = (30, 20), 0.3, 0.001
    found = hhjax.run(config(**star_sections(*shape)))
    assert not found.warnings
    miss = found.log10_lifetime - math.log10(exact_stars(*shape)["lifetime"])
    assert abs(miss) < found.log10_lifetime_se <= 0.1 / math.log(10)


@pytest.mark.slow
def test_a_rough_precision_stops_no_search_early():
    """A search that stopped at an error of 0.25 came out 17% high here, on average."""
    steep = {"model": {"n": 1, "w": 0, "b": 30}, "ring": {"m": 10, "L": "all"}}
    found = hhjax.run(config(precision=0.25, **steep))
    step = lifetime = 0.0
    for k in range(10, 0, -1):  # the mean time from k infected to k - 1
        step = (1 + 30 * k * (10 - k) / 9 * step) / k
        lifetime += step
    assert meets(found, lifetime)
    assert found.log10_lifetime_se <= 0.1 / math.log(10)


class Interrupted(Workspace):
    durable, calls = True, 0

    def credit(self, seconds):
        self.calls += 1
        if self.calls % 37 == 0:
            self.stop.set()


def test_stops_and_workers_change_no_number():
    study, whole, broken = plan(config())[1], Workspace(1), Interrupted(3)
    compute(study, study.units, whole)
    for stops in itertools.count():  # noqa: B007
        broken.stop.clear()
        try:
            compute(study, study.units, broken)
            break
        except Stopped:
            assert broken.names(".search")
    assert stops > 2
    np.testing.assert_equal(broken.load("p0"), whole.load("p0"))
    assert not broken.names(".search")
    assert whole.seconds_done == pytest.approx(study.units[0].seconds)


def test_a_sweep_in_shards_with_its_report_and_figure(cli, tmp_path):
    rows = reference("finite")["random_mixing"][:2]
    sweep = config(model=SMALL["model"], ring={"m": [10, 2], "L": "all"})
    path = write_config(tmp_path / "sweep.yaml", sweep)
    for shard in "1/2", "2/2":
        assert cli("run", path, "-o", "sweep.nc", "--shard", shard).code == 0
    assert cli("merge", "sweep.nc").code == 0
    found = xr.load_dataset("sweep.nc")
    assert all(meets(found.sel(m=row["m"]), row["lifetime"]) for row in rows)
    slope = math.log(rows[1]["lifetime"] / rows[0]["lifetime"]) / 8
    assert agrees(found.lifetime_exponent, slope, found.lifetime_exponent_se)
    assert "from m = 2 to 10" in cli("show", "sweep.nc").out
    for shown in found, found.isel(m=0).drop_vars("lifetime_exponent"):
        x, y = draw(shown).axes[0].lines[-1].get_data()
        assert np.diff(y) / np.diff(x) == pytest.approx(0.12337 / math.log(10), rel=1e-3)


def test_a_search_that_is_cut_short_gives_no_number(monkeypatch):
    monkeypatch.setattr(measure, "PATIENCE", 0)
    monkeypatch.setattr(measure, "LEAST_BUDGET", 0.3)
    with pytest.warns(hhjax.ResultWarning, match="used up its budget.*withheld"):
        found = hhjax.run(config(model={"n": 1, "w": 0, "b": 2}, ring={"m": 100, "L": "all"}))
    assert np.isnan(found.log10_lifetime)
    assert draw(found).axes


def test_a_precision_out_of_reach_is_named(monkeypatch):
    monkeypatch.setattr(measure, "PATIENCE", 0)
    monkeypatch.setattr(measure, "LEAST_BUDGET", 1.5)
    with pytest.warns(hhjax.ResultWarning, match="before it could confirm lifetime.precision"):
        found = hhjax.run(config(precision=1e-4))
    lifetime = reference("finite")["random_mixing"][1]["lifetime"]
    assert agrees(found.log10_lifetime, math.log10(lifetime), found.log10_lifetime_se)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": SMALL["model"] | {"importation": 0.1}}, "importation.*no extinction lasts"),
        ({"cases": {"open": {"importation": 0.1}}}, "cases.open.importation.*no extinction lasts"),
        ({"interventions": [{"at": 1, "treat": 0.5}]}, "interventions.*no steady state"),
        ({"ring": {"m": 10**6, "L": "all"}}, r"ring\.m.*core-seconds, and the limit is 1e\+06"),
        ({"ring": {"m": 501, "L": 10}, "lifetime": {"precision": 1e-4}}, "precision.*the limit"),
        ({"lifetime": {"precision": 0.5}}, "lifetime.precision"),
        ({"simulation": {"seed": 1, "t_max": 5}}, "t_max.*no effect"),
        ({"simulation": {}}, "seed.*is missing"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(hhjax.InputError, match=message):
        plan(config() | change)


@pytest.mark.parametrize("rates", [{"b": 0}, {"gamma": 1e12}])
def test_extreme_rates_with_a_short_lifetime_are_priced(rates):
    assert 0 < plan(config() | {"model": SMALL["model"] | rates})[1].units[0].seconds < 100


@pytest.mark.parametrize("rates", [{"w": 1e12}, {"b": 1e12}, {"gamma": 1e-29}, {"n": 1000}])
def test_extreme_rates_with_a_vast_lifetime_are_refused(rates):
    with pytest.raises(hhjax.InputError, match="the limit is"):
        plan(config() | {"model": SMALL["model"] | rates})
