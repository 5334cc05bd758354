"""Resuming, shards and merging give the data of one uninterrupted process."""

import errno
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import assert_same_data, small_config, start, wait_until, write_config

import hhjax
from hhjax.jobs import shards
from hhjax.jobs.parts import Parts
from hhjax.studies import plan
from hhjax.studies.base import Unit

PARTS = Path("out.nc.parts")
LONG = small_config(t_max=24_000, sample_every=200)
LONG["model"]["b"] = 3


@pytest.fixture(scope="module")
def sweep():
    config = small_config()
    config["model"]["b"] = [1.0, 1.4, 3.0]
    return config, hhjax.run(config)


@pytest.fixture(scope="module")
def long_result():
    return hhjax.run(LONG)


@pytest.fixture
def run(cli, sweep, tmp_path):
    path = write_config(tmp_path / "sweep.yaml", sweep[0])
    return lambda *arguments: cli("run", path, "-o", "out.nc", *arguments)


def test_shards_in_any_order_and_twice(cli, run, sweep):
    for shard in (4, 1, 5, 1, 3):
        assert run("--shard", f"{shard}/5").code == 0
    code, _, err = cli("merge", "out.nc")
    missing = [unit.name for unit in shards.Shard(2, 5).share(plan(sweep[0])[1].units)]
    assert (code, f"{len(missing)} of 24 parts" in err) == (2, True)
    assert all(name in err for name in missing)
    assert not Path("out.nc").exists()
    assert f"{24 - len(missing)} of 24 units" in cli("status", "out.nc").out
    run("--shard", "2/5", "--set", "cluster.jobs=7")
    assert cli("merge", "out.nc").code == 0
    assert_same_data(xr.load_dataset("out.nc"), sweep[1])
    assert not PARTS.exists()
    assert "complete" in cli("status", "out.nc").out


def test_shares_are_balanced_by_cost():
    units = [Unit(str(index), 1.0 + index % 7) for index in range(200)]
    shares = shards.divide(units, 6)
    costs = [sum(unit.seconds for unit in share) for share in shares]
    assert max(costs) - min(costs) <= 1
    assert sorted(unit for share in shares for unit in share) == sorted(units)


def test_only_missing_and_damaged_parts_are_done_again(run, sweep, monkeypatch):
    run("--shard", "1/1")
    cut, flipped, lost = sorted(PARTS.glob("*.npz"))[:3]
    cut.write_bytes(cut.read_bytes()[:-40])
    content = bytearray(flipped.read_bytes())
    content[content.index(b"infected.npy") + 300] ^= 1
    flipped.write_bytes(content)
    lost.unlink()
    saved, save = [], Parts.save
    monkeypatch.setattr(Parts, "save", lambda s, name, x: (saved.append(name), save(s, name, x)))
    assert run().code == 0
    assert sorted(saved) == [path.stem for path in (cut, flipped, lost)]
    assert_same_data(xr.load_dataset("out.nc"), sweep[1])


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ("hhjax_version", "hhjax is X there"),
        ("jax_version", "JAX is X there"),
        ("device", "device is X there"),
        ("kernel", "HHJAX_KERNEL chooses) is X there"),
    ],
)
def test_parts_from_another_setup_are_refused(run, field, message):
    run("--shard", "1/5")
    manifest = PARTS / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {field: "X"}))
    code, _, err = run()
    assert (code, message in err) == (2, True)


def test_parts_from_another_config_are_never_mixed_in(cli, run):
    run("--shard", "1/1", "--set", "simulation.seed=8")
    code, _, err = run()
    assert (code, "simulation.seed is 8 there and 7 here" in err) == (2, True)
    foreign = shutil.copy(PARTS / "p0-r0.npz", ".")
    assert run("--shard", "1/1", "--force").code == 0
    shutil.copy(foreign, PARTS)
    code, _, err = cli("merge", "out.nc")
    assert (code, "p0-r0.npz is from another run" in err) == (2, True)


@pytest.mark.slow
def test_a_full_disk_loses_no_finished_part(run, sweep, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run("--shard", "1/2")
    before = sorted(PARTS.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full)
        code, _, err = run()
    assert (code, "No space left" in err) == (1, True)
    assert sorted(PARTS.iterdir()) == before

    run("--shard", "2/2")
    limit = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (20_000, 20_000))"
    script = f"{limit}; from hhjax.cli import main; main(['merge', 'out.nc'])"
    merging = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    assert (merging.returncode, "Finished work is kept" in merging.stderr) == (1, True)
    assert len(list(PARTS.glob("*.npz"))) == 24
    assert not Path("out.nc").exists()
    assert run().code == 0
    assert_same_data(xr.load_dataset("out.nc"), sweep[1])


def start_checkpointing_often(config, folder):
    script = (
        "from hhjax.ensemble import batch; batch.CHECKPOINT_SECONDS = batch.CALL_SECONDS = 0.05\n"
        "from hhjax.cli import main; main()"
    )
    command = [sys.executable, "-c", script, "run", config, "-o", "out.nc"]
    return subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)


def newest_checkpoint(folder):
    stamps = [0]
    for path in (folder / PARTS).glob("*.checkpoint.npz"):
        try:
            stamps.append(path.stat().st_mtime_ns)
        except FileNotFoundError:
            continue
    return max(stamps)


@pytest.mark.slow
def test_a_run_survives_being_stopped_and_killed(tmp_path, long_result):
    config, moments = write_config(tmp_path / "long.yaml", LONG), random.Random(1)
    endings = [(signal.SIGINT, 130), (signal.SIGTERM, 143)] + [(signal.SIGKILL, -9)] * 2
    for ending, code in endings:
        before = newest_checkpoint(tmp_path)
        process = start_checkpointing_often(config, tmp_path)
        wait_until(lambda: newest_checkpoint(tmp_path) > before)  # noqa: B023
        time.sleep(moments.uniform(0, 0.1))
        process.send_signal(ending)
        err = process.communicate(timeout=60)[1]
        assert process.returncode == code
        assert ending == signal.SIGKILL or "Repeat the command" in err
        assert "Traceback" not in err
        assert not (tmp_path / "out.nc").exists()
    twins = [start("run", config, "-o", "out.nc", cwd=tmp_path) for _ in range(2)]
    errors = [twin.communicate()[1] for twin in twins]
    assert [twin.returncode for twin in twins] == [0, 0], errors
    assert_same_data(xr.load_dataset(tmp_path / "out.nc"), long_result)


@pytest.mark.slow
def test_a_sweep_of_1000_points(tmp_path):
    config = small_config(replicas=2, t_max=2)
    config["model"] |= {
        "w": {"start": 0, "stop": 1, "num": 25},
        "b": {"start": 1, "stop": 2, "num": 40},
    }
    with hhjax.run(config, output=tmp_path / "out.nc") as sweep:
        assert sweep.infected.shape == (25, 40, 2, 5)
        config["model"] |= {"w": 0.5, "b": 2}
        assert_same_data(sweep.sel(w=0.5, b=2).load(), hhjax.run(config))
