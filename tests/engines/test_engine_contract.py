"""What every engine must do."""

import math

import jax
import numpy as np
import pytest
from kernel_choices import NATIVE, use_kernel
from support import agrees, assert_same_data

import hhjax
from hhjax.engines import Point, engine_for
from hhjax.ensemble import batch, driver, guard, programs
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.names import METHODS
from hhjax.workspace import Stopped, Workspace

MODEL = hhjax.Model(n=3, w=0.3, b=1.4, gamma=0.9)
QUICK = {
    ("exact", 2, "native:avx2"),
    ("exact", "all", "native:portable"),
    ("tau_leap", 2, "native:avx2"),
}


def is_compiled(method, L):
    return method == "exact" or (method == "tau_leap" and L != "all")


ENGINES = [
    pytest.param(
        (method, L, kernel),
        id=f"{method}-{L}-{kernel}",
        marks=[pytest.mark.slow] * ((method, L, kernel) not in QUICK),
    )
    for method in METHODS
    for L in (2, "all")
    for kernel in (["jax", *NATIVE, "warp"] if is_compiled(method, L) else ["jax"])
]


class Engine:
    def __init__(self, method, L, kernel):
        self.method, self.L, self.kernel = method, L, kernel
        self.tau = None if method == "exact" else 0.1
        self.point = Point.plain(3, 21, L, 0.3, 1.4, 0.9, method, self.tau)

    def simulate(self, model=MODEL, **keys):
        usual = {"replicas": 128, "t_max": 12, "sample_every": 0.5, "seed": 3, "workers": 1}
        keys = usual | {"method": self.method, "tau": self.tau} | keys
        return hhjax.simulate(model, hhjax.Ring(m=21, L=self.L), **keys)


@pytest.fixture(params=ENGINES)
def engine(request, monkeypatch):
    # One width, so that these tests share one compiled program for each engine.
    monkeypatch.setattr(driver, "batch_width", lambda *_: 128)
    monkeypatch.setattr(batch, "_COMPILE_SECONDS", math.inf)
    method, L, kernel = request.param
    return Engine(method, L, use_kernel(kernel, monkeypatch))


def test_a_replica_is_the_same_in_any_batch(engine, monkeypatch):
    dying = hhjax.Model(n=3, w=0.3, b=0.4, gamma=0.9)  # extinction times show the clock's last bit
    whole = engine.simulate(dying)
    assert whole.extinction_time.count() > 20
    assert_same_data(engine.simulate(dying, workers=3), whole)
    few = engine.simulate(dying, replicas=21)
    np.testing.assert_array_equal(few.infected, whole.infected[:21])
    sweep = engine.simulate(hhjax.Model(n=3, w=0.3, b=[0.1, 0.4, 3], gamma=0.9))
    assert_same_data(sweep.sel(b=0.4), whole)
    for width in (1, 7):  # XLA compiles a narrow batch in other ways
        monkeypatch.setattr(driver, "batch_width", lambda *_, width=width: width)
        assert_same_data(engine.simulate(dying), whole)


def test_a_path_does_not_depend_on_the_grid_or_on_t_max(engine):
    fine, coarse = engine.simulate(sample_every=0.1), engine.simulate(sample_every=1.5, t_max=30)
    shared = coarse.time[coarse.time <= 12]
    np.testing.assert_array_equal(fine.infected.sel(time=shared), coarse.infected.sel(time=shared))


def test_no_two_paths_match(engine):
    seeds = [0, 1, 2**31, 2**32, 2**63 - 1]
    runs = [engine.simulate(seed=seed) for seed in seeds]
    runs.append(engine.simulate(hhjax.Model(n=3, w=0.3, b=1.4 + 1e-12, gamma=0.9), seed=0))
    paths = np.concatenate([run.infected for run in runs])
    assert len(np.unique(paths, axis=0)) == len(paths)


def test_the_first_and_last_samples(engine):
    assert engine.simulate(t_max=0).infected.values.tolist() == [[63]] * 128
    short = engine.simulate(t_max=0.3, sample_every=0.1)
    assert short.time.values.tolist() == [0, 0.1, 0.2, 0.3]
    assert (short.infected.mean("replica").diff("time") < -1).all()


def test_summaries_are_those_of_the_living_in_the_window(engine):
    model = hhjax.Model(n=3, w=0.3, b=0.6, gamma=0.9)
    run = engine.simulate(model, burn_in=4, t_max=30.2)
    window = run.infected.sel(time=slice(4, None))
    living = window.values[window.values > 0]
    assert 0 < run.final_survival < 0.9
    assert float(run.f) == pytest.approx(living.mean() / 63, rel=1e-12)
    assert float(run.sigma_total) == pytest.approx(living.std(), rel=1e-12)
    np.testing.assert_array_equal(run.survival, (run.infected > 0).mean("replica"))
    is_dead = run.extinction_time <= run.time + 1e-12
    np.testing.assert_array_equal(is_dead, run.infected == 0)


def test_recovery_alone(engine):
    """Under the sequential rule, too, the last case ends after (1 + 1/2 + ...) / gamma."""
    tau = engine.tau and 0.02
    model = hhjax.Model(n=3, w=0, b=0, gamma=0.9)
    run = engine.simulate(model, replicas=8192, t_max=40, times=[1.0], sample_every=None, tau=tau)
    times = run.extinction_time.values
    rounding_up = 0.01 * (engine.method == "tau_leap")
    expected = sum(1 / k for k in range(1, 64)) / 0.9 + rounding_up
    se = times.std() / math.sqrt(times.size)
    assert agrees(times.mean(), expected, se)
    assert not agrees(times.mean(), expected * 1.02, se)


def test_the_level_is_the_master_equations(engine):
    from hhjax import master

    model, m = hhjax.Model(n=3, w=0.3, b=1.4, gamma=0.9), 21
    exact = master.solve(3, m, "all", 0.3, 1.4, 0.9)
    ring = hhjax.Ring(m=m, L="all" if engine.L == "all" else 10)
    keys = {"method": engine.method, "tau": engine.tau and 0.02, "workers": 1}
    run = hhjax.simulate(model, ring, replicas=512, t_max=50, burn_in=10, seed=1, **keys)
    assert agrees(run.f, exact.f, run.f_se)
    assert not agrees(run.f, master.solve(3, m, "all", 0.3, 1.4, 0.9 * 1.02).f, run.f_se)
    assert float(run.sigma_total) == pytest.approx(exact.sigma_total, rel=0.03)


def test_extinct_saturated_and_idle_replicas_in_one_run(engine):
    high = 10 if engine.method == "sequential" else 1e4
    model = hhjax.Model(n=3, w=[0, high], b=[0, high], gamma=[1e-9, 0.9])
    run = engine.simulate(model, t_max=0.5, replicas=16)
    last = run.infected.isel(time=-1)
    assert (last.sel(gamma=1e-9) == 63).all()
    assert (last.sel(gamma=0.9, w=high, b=high) > 55).all()
    assert (last.sel(gamma=0.9, w=0, b=0) < 55).all()


def test_starting_from_a_count(engine):
    for count in (0, 1, 40, 63):
        run = engine.simulate(initial={"count": count}, t_max=0, replicas=2048)
        assert (run.infected == count).all()
        assert (run.extinction_time == 0).all() == (count == 0)
        if count:
            share = count / 63
            hypergeometric = math.sqrt(3 * share * (1 - share) * 60 / 62)
            assert agrees(run.sigma_household, hypergeometric, run.sigma_household_se, 1e-12)


class Stopping(Workspace):
    """Asks to stop after a few calls of the compiled loop."""

    durable, calls = True, 0

    def credit(self, seconds):
        self.calls += 1
        if self.calls % 5 == 0:
            self.stop.set()


def test_a_run_that_is_stopped_again_and_again_ends_the_same(engine, monkeypatch):
    protocol = Protocol(5, np.arange(7.0), 6.0, 2.0)
    tasks = [Task("a", engine.point, 0, 200), Task("b", engine.point, 200, 230)]
    driver.run_tasks(tasks, protocol, straight := Workspace(1))
    monkeypatch.setattr(batch, "CALL_SECONDS", 5e-3 if engine.kernel == "jax" else 1e-5)
    stopping, stops = Stopping(1), 0
    while missing := [task for task in tasks if stopping.load(task.name) is None]:
        stopping.stop.clear()
        try:
            driver.run_tasks(missing, protocol, stopping)
        except Stopped:
            stops += 1
    assert stops >= 1
    for task in tasks:
        np.testing.assert_equal(stopping.load(task.name), straight.load(task.name))


@pytest.mark.parametrize("engine", [e for e in ENGINES if "jax" in e.id], indirect=True)
def test_it_lowers_for_cuda_with_no_host_callback(engine, x64):
    is_ring = engine.L != "all"
    recording = Recording(households=is_ring, covariance=is_ring)
    protocol = Protocol(1, np.arange(4.0), 3.0, recording=recording, quasi_stationary=True)
    shape = Shape.of(engine_for(engine.point), protocol)
    leaves, tree = jax.tree.flatten(guard.arguments(shape, [engine.point] * 64, protocol, 1))
    flat = jax.jit(lambda *x: jax.tree.leaves(programs.program(shape)(*tree.unflatten(x))))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text  # which a host callback would be
