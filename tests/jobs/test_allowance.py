"""A run keeps to the cores and the memory that it was given, and its cache heals."""

import os
import subprocess
import sys

import pytest

from hhjax import machine

GB = 2**30
LAYOUTS = {
    "version 2": (
        "0::/job/step",
        {
            "job/cpu.max": "250000 100000",
            "job/step/cpu.max": "max 100000",
            "job/step/memory.max": "max",
            "job/memory.max": GB,
            "job/memory.current": GB - 1000,
            "job/memory.stat": "anon 5\nactive_file 200\ninactive_file 300",
        },
    ),
    "version 1, in a container": (
        "4:memory:/docker/a\n1:cpu,cpuacct:/docker/a\n0::/",
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/docker/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/docker/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": GB,
            "memory/memory.usage_in_bytes": GB - 1000,
            "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 500",
        },
    ),
}


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "visible_cores", lambda: 64)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return tmp_path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_control_groups_quota_and_use_count(groups, layout):
    membership, files = LAYOUTS[layout]
    for name, content in (files | {"membership": membership}).items():
        (groups / name).parent.mkdir(parents=True, exist_ok=True)
        (groups / name).write_text(f"{content}\n")
    assert (machine.allowed_cores(), machine.available_memory()) == (3, 1500)


def test_an_allocation_counts_where_nothing_enforces_it(groups, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    assert machine.allowed_cores() == 64  # outside any job
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    assert machine.allowed_cores() == 8
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert machine.allowed_cores() == 2
    assert machine.available_memory() < 200 * 2**20
    monkeypatch.delenv("SLURM_MEM_PER_CPU")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # all of it
    assert machine.available_memory() > 200 * 2**20


HEALING = """
import jax, pathlib
from hhjax.jobs.cache import compilation_cache

def entry():
    jax.clear_caches()
    with compilation_cache():
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        assert jax.jit(lambda x: x + 1)(1) == 2
    (path,) = pathlib.Path().rglob("*lambda*-cache")
    return path

path = entry()
path.write_bytes(path.read_bytes()[:100])
assert entry().stat().st_size > 100
"""


def test_a_cut_off_program_in_the_cache_is_replaced(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", HEALING],
        cwd=tmp_path,
        env=os.environ | {"HHJAX_CACHE": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
