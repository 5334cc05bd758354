"""`hhjax submit`, on a real one-node Slurm where its packages are installed."""

import json
import os
import shlex
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
import xarray as xr
from support import ROOT, assert_same_data, small_config, wait_until, write_config

import hhjax
from hhjax.jobs.slurm import queue

AWKWARD = 'it\'s "a" $(touch hacked) `touch hacked` #1'
PASSED = ("PYTHONPATH", "HHJAX_CACHE", "HHJAX_KERNEL")
HOSTILE = {
    "SBATCH_EXPORT": "NONE",
    "SBATCH_TIMELIMIT": "1",
    "SBATCH_ARRAY_INX": "0-1",
    "SBATCH_NO_REQUEUE": "1",
    # As inside another job:
    "SLURM_JOB_ID": "999",
    "SLURM_NTASKS": "64",
    "SLURM_CPU_BIND": "mask_cpu:0xF00",
    "SLURM_MEM_PER_CPU": "900000",
    "SLURM_MEM_PER_NODE": "900000",
    "SLURM_ARRAY_JOB_ID": "998",
    "SLURM_ARRAY_TASK_ID": "7",
}


@pytest.fixture(scope="module")
def cluster():
    path = f"{os.environ['PATH']}:/usr/sbin"
    if not all(
        shutil.which(name, path=path) for name in ("slurmctld", "slurmd", "munged", "sbatch")
    ):
        pytest.skip("Slurm is absent: install slurmctld, slurmd, slurm-client and munge")
    if os.geteuid():
        pytest.skip("the sandbox's slurmd needs root")
    sandbox = ROOT / "scripts" / "slurm-sandbox"
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv(
            "SANDBOX_CONF", "MaxArraySize=4\nPartitionName=brief Nodes=localhost MaxTime=5"
        )
        subprocess.run([sandbox, "start", folder], check=True)
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        yield
        subprocess.run([sandbox, "stop", folder], check=True)


def test_a_dry_run_shows_the_scripts_and_sends_nothing(cli):
    cli("init", "gpu_cluster")
    code, out, _ = cli("submit", "gpu_cluster.yaml", "-o", f"{AWKWARD}.nc", "--dry-run")
    _, array, merge = out.split("#!/bin/bash")
    assert code == 0
    for line in ("--array=0-15%16", "--gres=gpu:1", "--time=240", "--mem=32768M", "--requeue"):
        assert f"#SBATCH {line}\n" in array
    assert "\nmodule load cuda\n" in array
    assert "--gres" not in merge
    assert "--dependency=afterany:" in merge
    assert shlex.split(array.strip().splitlines()[-1])[-1] == str(
        Path(f"{AWKWARD}.nc.logs").absolute()
    )
    assert list(Path().iterdir()) == [Path("gpu_cluster.yaml")]


@pytest.mark.parametrize("arguments", [["-o", "100%j.nc"], ["--set", r'cluster.partition="a\nb"']])
def test_what_slurm_would_misread_is_refused(cli, arguments):
    cli("init", "gpu_cluster")
    assert cli("submit", "gpu_cluster.yaml", "--dry-run", *arguments).code == 2


@pytest.mark.slow
def test_failing_resubmitting_and_requeueing_give_the_same_archive(
    cluster, cli, tmp_path, monkeypatch
):
    monkeypatch.setenv("HHJAX_KERNEL", "jax")  # slow enough to be interrupted
    config = small_config(t_max=40_000, sample_every=400) | {"cluster": {"jobs": 2, "time": "30m"}}
    config["model"]["b"] = 3
    path, output = write_config(tmp_path / "long.yaml", config), Path(f"{AWKWARD}.nc")
    assert cli("run", path, "-o", output, "--shard", "1/4").code == 0

    code, out, _ = cli("submit", path, "-o", output, "--wait", "--set", "cluster.setup=[exit 3]")
    failed = queue.submitted_jobs(output)[0]
    assert code == 1
    assert f"job {failed.id}: failed, see {failed.log}" in out
    assert Path(failed.log).exists()

    assert "Sent 12 of 16 units in 2 jobs" in cli("submit", path, "-o", output).out
    assert "Nothing was sent" in cli("submit", path, "-o", output).err
    job = queue.submitted_jobs(output)[0]
    log = Path(job.log)
    wait_until(lambda: log.exists() and "left to do" in log.read_text())
    time.sleep(0.5)  # for its first batch to start, or it has nothing to save
    subprocess.run(["scancel", "--signal=USR2", job.id], check=True)  # as before a time limit
    wait_until(lambda: queue.queue_states([job])[job.id].name == "pending")
    assert list(Path(f"{output}.parts").glob("*.checkpoint.npz"))
    subprocess.run(["scontrol", "update", f"JobId={job.id}", "StartTime=now"], check=True)

    assert cli("submit", path, "-o", output, "--wait").code == 0
    assert log.read_text().count("left to do") == 2
    assert_same_data(xr.load_dataset(output), hhjax.run(config))
    assert not list(tmp_path.rglob("hacked"))


def test_too_many_jobs_name_their_key_and_leave_nothing(cluster, cli, tmp_path):
    path = write_config(tmp_path / "small.yaml", small_config())
    code, _, err = cli("submit", path, "--set", "cluster.jobs=5")
    assert (code, "Lower cluster.jobs to the site's MaxArraySize, which is 4" in err) == (1, True)
    assert list(tmp_path.iterdir()) == [path]


def test_a_job_that_cannot_start_is_seen_and_explained(cluster, cli, tmp_path, monkeypatch):
    config = small_config() | {"cluster": {"partition": "brief", "jobs": 4}}
    path = write_config(tmp_path / "small.yaml", config)
    with monkeypatch.context() as patch:
        for name, value in {"SQUEUE_STATES": "R", "SQUEUE_NAMES": "x", "LOGNAME": "nobody"}.items():
            patch.setenv(name, value)
        assert cli("submit", path).code == 0
        assert "Nothing was sent" in cli("submit", path).err
        wait_until(lambda: "PartitionTimeLimit" in cli("status", "small.nc").out)
        _, out, err = cli("status", "small.nc")
    assert "lower cluster.time" in out
    subprocess.run(err.split("`")[1].split(), check=True)
    wait_until(lambda: queue.queue_states(queue.submitted_jobs(Path("small.nc"))) == {})


@pytest.mark.slow
def test_a_hostile_site_and_unlike_devices_still_give_the_archive(
    cluster, cli, tmp_path, monkeypatch
):
    setup = [f"export {k}={shlex.quote(v)}" for k, v in os.environ.items() if k in PASSED]
    config = small_config() | {"cluster": {"setup": setup, "options": {"exclusive": True}}}
    path, manifest = write_config(tmp_path / "a.yaml", config), Path("a.nc.parts/manifest.json")
    assert cli("run", path, "--shard", "1/4").code == 0
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"device": "NVIDIA A100"}))
    for part in manifest.parent.glob("*.npz"):
        part.unlink()
    for name, value in HOSTILE.items():
        monkeypatch.setenv(name, value)

    code, out, err = cli("submit", path, "--wait")
    assert (code, "device is NVIDIA A100 there" in out, "constraint" in out) == (1, True, True)
    assert "SBATCH_TIMELIMIT=1" in err
    assert "Traceback" not in Path(queue.submitted_jobs(Path("a.nc"))[0].log).read_text()

    assert cli("submit", path, "--wait", "--force").code == 0
    job = queue.submitted_jobs(Path("a.nc"))[0]
    assert "TimeLimit=01:00:00" in queue.ask(["scontrol", "show", "job", job.id])
    assert "Cores: 1." in Path(job.log).read_text()  # of the node's two
    assert len(list(Path("a.nc.logs").glob(f"{job.id}_*_log.out"))) == 1
    assert_same_data(xr.load_dataset("a.nc"), hhjax.run(config))
