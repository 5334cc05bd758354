"""Batches, devices, memory and compilation."""

import math
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from support import assert_same_data, small_config, start, write_config

import hhjax
from hhjax.engines import Point, engine_for
from hhjax.ensemble import batch, driver, programs
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.task import Protocol


def shape_of(m, t_max=100.0):
    protocol = Protocol(1, np.linspace(0, t_max, 11), t_max)
    return Shape.of(engine_for(Point.plain(3, m, 1, 0.2, 1, 1)), protocol)


def test_a_sweep_over_rates_and_range_compiles_once(monkeypatch):
    monkeypatch.setattr(batch, "_COMPILE_SECONDS", math.inf)
    model = hhjax.Model(n=2, w=[0, 1], b=[1, 2], gamma=[1, 2])
    hhjax.run(small_config())  # so that the guard has run
    before = programs._slot.cache_info().misses
    hhjax.simulate(model, hhjax.Ring(m=17, L=[1, 8]), replicas=8, times=[1], seed=1)
    assert programs._slot.cache_info().misses == before + 1


@pytest.mark.slow
def test_narrowing_a_batch_changes_nothing(monkeypatch):
    monkeypatch.setenv("HHJAX_KERNEL", "jax")
    config = small_config(t_max=400, sample_every=4)
    config["model"]["b"] = 0.7
    monkeypatch.setattr(batch, "_COMPILE_SECONDS", math.inf)
    wide = hhjax.run(config, workers=1)
    widths, advance = [], batch.Batch._advance
    monkeypatch.setattr(batch, "_COMPILE_SECONDS", 0)
    monkeypatch.setattr(batch, "CALL_SECONDS", 1e-3)
    monkeypatch.setattr(
        batch.Batch, "_advance", lambda s, f, x: (widths.append(f.size), advance(s, f, x))[1]
    )
    assert_same_data(hhjax.run(config, workers=1), wide)
    assert min(widths) < max(widths)


def test_memory_does_not_grow_with_t_max():
    assert shape_of(501, 1e4) == shape_of(501, 1e2)


def test_a_gpus_batch_follows_its_memory():
    def width(gigabytes):
        gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 1e9})
        return driver.batch_width(shape_of(5001), 10**6, "gpu", driver.batch_bytes(gpu, 1))

    assert 512 < width(0.5) < width(1) <= 0.5e9 / shape_of(5001).lane_bytes


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system has no CPU affinity")
def test_workers_follow_cpu_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 5, 8})
    assert len(driver.worker_devices(None)) == 3


@pytest.mark.slow
def test_four_virtual_devices_give_the_same_data(tmp_path):
    path = write_config(tmp_path / "run.yaml", small_config())
    script = (
        "import sys, hhjax; from hhjax.ensemble import batch; seen, run = set(), batch.Batch.run\n"
        "batch.Batch.run = lambda s, *a: (run(s, *a), seen.update(s.lanes.log.sample.devices()))\n"
        "hhjax.run(sys.argv[1], output=sys.argv[2]); print(len(seen))"
    )
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    used = subprocess.check_output(
        [sys.executable, "-c", script, path, tmp_path / "out.nc"], env=env
    )
    assert int(used) >= 4
    assert_same_data(xr.load_dataset(tmp_path / "out.nc"), hhjax.run(path))


@pytest.mark.slow
def test_a_repeated_command_compiles_nothing(tmp_path):
    path = write_config(tmp_path / "run.yaml", small_config())
    env = os.environ | {
        "HHJAX_CACHE": str(tmp_path / "cache"),
        "JAX_LOGGING_LEVEL": "DEBUG",
    }
    first, second = (
        start("run", path, "--force", env=env, cwd=tmp_path).communicate()[1] for _ in "12"
    )
    assert "CACHE MISS for 'jit_run_blocks'" in first
    assert "CACHE MISS for 'jit_run_blocks'" not in second
    assert "cache hit for 'jit_run_blocks'" in second
    plain = {name: value for name, value in env.items() if "_LOG" not in name}
    assert "XLA" not in start("run", path, "--force", env=plain, cwd=tmp_path).communicate()[1]


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import sys, hhjax, hhjax.cli\n"
        "assert not {'jax', 'numpy', 'xarray', 'pydantic'} & set(sys.modules)\n"
        "import jax; before = dict(jax.config.values); hhjax.simulate, hhjax.scf\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
