"""`hhjax submit`, on a real one-node Slurm where its packages are installed."""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import xarray as xr
from support import ROOT, assert_same_data, small_config, wait_until, write_config

import hhjax
from hhjax.errors import RunError
from hhjax.jobs import slurm
from hhjax.jobs.worker import ShareJob

AWKWARD = 'it\'s "a" $(touch hacked) `touch hacked` #1'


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
        subprocess.run([sandbox, "start", folder], check=True)
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        yield
        subprocess.run([sandbox, "stop", folder], check=True)


def test_a_dry_run_shows_the_scripts_and_sends_nothing(cli):
    cli("init", "gpu_cluster")
    code, out, _ = cli("submit", "gpu_cluster.yaml", "-o", f"{AWKWARD}.nc", "--dry-run")
    _, array, merge = out.split("#!/bin/bash")
    assert code == 0
    for line in ("--array=0-15%16", "--gpus-per-node=1", "--time=240", "--mem=32768M", "--requeue"):
        assert f"#SBATCH {line}\n" in array
    assert "\nmodule load cuda\n" in array
    assert "--gpus" not in merge
    assert "--dependency=afterany:" in merge
    assert shlex.split(array.strip().splitlines()[-1])[-1] == str(
        Path(f"{AWKWARD}.nc.logs").absolute()
    )
    assert list(Path().iterdir()) == [Path("gpu_cluster.yaml")]


@pytest.mark.parametrize("arguments", [["-o", "100%j.nc"], ["--set", r'cluster.partition="a\nb"']])
def test_what_slurm_would_misread_is_refused(cli, arguments):
    cli("init", "gpu_cluster")
    assert cli("submit", "gpu_cluster.yaml", "--dry-run", *arguments).code == 2


def test_a_job_that_asked_for_a_gpu_and_got_none_fails_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "cpu")
    with pytest.raises(RunError, match="asked for a GPU"):
        ShareJob("", tmp_path / "out.nc", frozenset(), wants_gpu=True, force=False)()


def test_failing_resubmitting_and_requeueing_give_the_same_archive(cluster, cli, tmp_path):
    config = small_config(t_max=40_000, sample_every=400) | {"cluster": {"jobs": 2, "time": "30m"}}
    config["model"]["b"] = 3
    path, output = write_config(tmp_path / "long.yaml", config), Path(f"{AWKWARD}.nc")
    assert cli("run", path, "-o", output, "--shard", "1/4").code == 0

    code, out, _ = cli("submit", path, "-o", output, "--wait", "--set", "cluster.setup=[exit 3]")
    failed = slurm.submitted_jobs(output)[0]
    assert code == 1
    assert f"job {failed.id}: failed, see {failed.log}" in out
    assert Path(failed.log).exists()

    assert "Sent 12 of 16 units in 2 jobs" in cli("submit", path, "-o", output).out
    assert "Nothing was sent" in cli("submit", path, "-o", output).err
    job = slurm.submitted_jobs(output)[0]
    log = Path(job.log)
    wait_until(lambda: log.exists() and "left to do" in log.read_text())
    subprocess.run(["scancel", "--signal=USR2", job.id], check=True)  # as before a time limit
    wait_until(lambda: slurm.queue_states([job]) == {job.id: "pending"})
    assert list(Path(f"{output}.parts").glob("*.checkpoint.npz"))
    subprocess.run(["scontrol", "update", f"JobId={job.id}", "StartTime=now"], check=True)

    assert cli("submit", path, "-o", output, "--wait").code == 0
    assert log.read_text().count("left to do") == 2
    assert_same_data(xr.load_dataset(output), hhjax.run(config))
    assert not list(tmp_path.rglob("hacked"))
