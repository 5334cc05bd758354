import itertools
import math
import re
import warnings

import numpy as np
import pytest
from kernel_choices import use_kernel, without_guard
from stars import exact_mixing, exact_stars, star_sections
from support import agrees, assert_same_data, reference

import hhjax
from hhjax.ensemble import batch, driver
from hhjax.jobs.local import compute
from hhjax.studies import plan
from hhjax.workspace import Stopped, Workspace

FINITE = reference("finite")


@pytest.fixture(autouse=True)
def _unguarded(monkeypatch):
    without_guard(monkeypatch)


def sample(row, **keys):
    model = hhjax.Model(n=row["n"], w=row["w"], b=row["b"], gamma=row.get("gamma", 1))
    usual = {"replicas": 256, "t_max": 900, "burn_in": 200, "record": [], "seed": 9, "workers": 1}
    ring = hhjax.Ring(m=row["m"], L=row.get("L", "all"))
    return hhjax.simulate(model, ring, quasi_stationary=True, **usual | keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", FINITE["ring"] + FINITE["random_mixing"], ids=lambda r: f"{r['n']}x{r['m']}"
)
def test_it_converges_to_the_quasi_stationary_distribution(row):
    run = sample(row, t_max=200 + max(700, 4 * row["lifetime"]))
    for name, most in (("f", 0.01), ("sigma_total", 0.01), ("lifetime", 0.05)):
        assert agrees(run[name], row[name], run[f"{name}_se"]), name
        assert run[f"{name}_se"] < most * row[name]
    assert "survival" not in run
    assert "extinction_time" not in run


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [FINITE["ring"][2], FINITE["random_mixing"][1]], ids=["ring", "all"]
)
def test_leaps_tend_to_it(row):
    run = sample(row, method="tau_leap", tau=0.02, replicas=64, t_max=300, burn_in=100)
    assert agrees(run.f, row["f"], run.f_se)
    assert agrees(run.lifetime, row["lifetime"], run.lifetime_se)


def test_a_path_depends_on_neither_the_grid_nor_the_batch(monkeypatch):
    row, keys = FINITE["ring"][2], {"record": ["infected"], "t_max": 60, "burn_in": 30}
    fine = sample(row, **keys, sample_every=0.5)
    coarse = sample(row, **keys | {"t_max": 100, "burn_in": 70}, sample_every=4)
    np.testing.assert_array_equal(fine.infected[:, ::8], coarse.infected[:, :16])
    assert fine.infected.min() == 1
    monkeypatch.setattr(driver, "batch_width", lambda *_: 40)
    assert_same_data(sample(row, **keys, sample_every=0.5), fine)


def test_a_lifetime_out_of_reach_gets_a_bound():
    run = sample(FINITE["random_mixing"][3] | {"b": 3}, t_max=30, burn_in=10)
    assert np.isnan(run.lifetime)
    assert float(run.lifetime_lower_bound) == pytest.approx(256 * 20 / -math.log(0.05))


def config(sections, **keys):
    usual = {"quasi_stationary": True, "record": [], "seed": 2}
    return sections | {"simulation": usual | keys}


def mixing(m, b):
    return {"model": {"n": 1, "w": 0, "b": b}, "ring": {"m": m, "L": "all"}}


@pytest.mark.slow
@pytest.mark.parametrize("shape", [((60, 40), 0.1, 0.01), ((20, 50, 4), 0.3, 0.001)])
def test_it_finds_the_hub_that_lasts(shape):
    run = hhjax.run(config(star_sections(*shape), replicas=1024, t_max=1000))
    # The third star is too small to matter, and would make the master equation ten times larger.
    exact = exact_stars(shape[0][:2], *shape[1:])
    people = sum(shape[0][:2]) + 2
    assert agrees(run.f * run.m, exact["f"] * people, run.f_se * run.m)
    assert agrees(run.lifetime, exact["lifetime"], run.lifetime_se)
    assert run.lifetime_se < 0.02 * exact["lifetime"]


def test_a_run_of_ten_lifetimes_at_the_threshold_is_right():
    run = hhjax.run(config(mixing(400, 1), replicas=4096, t_max=180))
    for name, value in exact_mixing(400, 1).items():
        assert agrees(run[name], value, run[f"{name}_se"]), name
        assert run[f"{name}_se"] < 0.015 * value


UNEVEN_RING = {"model": {"sizes": {1: 1, 5: 1}, "w": 0.3, "b": 0.3}, "ring": {"m": 40, "L": 1}}
TWO_STARS = star_sections((60, 40), 0.3, 0.001)


@pytest.mark.parametrize(
    ("sections", "keys", "message"),
    [
        (mixing(400, 1), {"replicas": 4096, "t_max": 60}, "forget its start.*Raise t_max"),
        pytest.param(TWO_STARS, {"replicas": 256, "t_max": 60}, "to tell", marks=pytest.mark.slow),
        pytest.param(TWO_STARS, {"replicas": 16, "t_max": 4000}, "to 256", marks=pytest.mark.slow),
        pytest.param(
            UNEVEN_RING, {"replicas": 64, "t_max": 400}, "own arr", marks=pytest.mark.slow
        ),
    ],
)
def test_a_run_that_may_be_biased_says_so(sections, keys, message):
    with warnings.catch_warnings(action="ignore", category=hhjax.ResultWarning):
        run = hhjax.run(config(sections, **keys))
    assert re.search(message, run.warnings)


def test_errors_come_from_pools_and_not_from_replicas():
    run = sample(FINITE["ring"][2], replicas=70, t_max=80, burn_in=40, record=["infected"])
    levels = run.infected.sel(time=slice(40, None)).mean("time").values / 18
    assert len(np.unique(run.infected, axis=0)) == 70
    pools = np.add.reduceat(levels - levels.mean(), np.arange(0, 70, 4))
    noise = math.sqrt(np.square(pools).sum() * 18 / 17) / 70
    assert noise <= run.f_se < 1.2 * noise


class Interrupted(Workspace):
    durable = True
    calls = 0

    def credit(self, seconds):
        self.calls += 1
        if self.calls % 7 == 0 and self.calls < 80:
            self.stop.set()


@pytest.mark.parametrize(
    ("kernel", "method"),
    [
        pytest.param("native", "exact", marks=pytest.mark.slow),
        pytest.param("native", "tau_leap", marks=pytest.mark.slow),
        pytest.param("jax", "exact", marks=pytest.mark.slow),
        pytest.param("jax", "tau_leap", marks=pytest.mark.slow),
    ],
)
def test_stops_workers_and_shards_change_no_number(kernel, method, monkeypatch):
    use_kernel(kernel, monkeypatch)
    sections = {"model": {"n": 3, "w": 0.2, "b": 1}, "ring": {"m": 6, "L": 1}}
    study = plan(config(sections, replicas=70, t_max=80, method=method, record=["infected"]))[1]
    whole, broken = Workspace(1), Interrupted(2)
    compute(study, study.units, whole)
    monkeypatch.setattr(batch, "CALL_SECONDS", 0.005)
    monkeypatch.setattr(batch, "_COMPILE_SECONDS", math.inf)
    monkeypatch.setattr(driver, "batch_width", lambda *_: 16)
    stops = itertools.count()
    for shard in study.units[::2], study.units[1::2]:
        while missing := [unit for unit in shard if broken.load(unit.name) is None]:
            broken.stop.clear()
            try:
                compute(study, missing, broken)
            except Stopped:
                next(stops)
    assert next(stops) > 2
    for unit in study.units:
        np.testing.assert_equal(broken.load(unit.name), whole.load(unit.name))
