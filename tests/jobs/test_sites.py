"""Slurm's settings that a one-node sandbox cannot have, with stand-ins for its commands."""

import contextlib
import dataclasses
import json
import os
import sys
import time
from concurrent.futures import Future
from pathlib import Path

import jax
import pytest
import xarray as xr
from support import small_config, write_config

import hhjax
from hhjax.config.cluster_section import ClusterSection
from hhjax.ensemble import choice
from hhjax.errors import RunError
from hhjax.jobs.identity import Identity
from hhjax.jobs.parts import Parts
from hhjax.jobs.slurm import environment, scripts, worker
from hhjax.studies import plan


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Gives a command its script. Each notes its arguments in a file of its name here."""
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    write_config(tmp_path / "a.yaml", small_config() | {"cluster": {"jobs": 2}})

    def command(name, script):
        (folder / name).write_text(f'#!/bin/sh\necho "$@" >>{name}\n{script}\n')
        (folder / name).chmod(0o755)

    command("sbatch", 'echo "Submitted batch job $(wc -l <sbatch | tr -d " ")"')
    command("squeue", "")
    command("scontrol", "exit 1")
    return command


def test_a_queue_that_does_not_answer_is_not_empty(cli, site):
    assert cli("submit", "a.yaml").code == 0
    site("squeue", "echo 'Socket timed out' >&2; exit 1")
    for force in ((), ("--force",)):
        code, _, err = cli("submit", "a.yaml", *force)
        assert (code, "nothing was sent" in err) == (1, True)
    _, out, advice = cli("status", "a.nc")
    assert ("1_0: unknown" in out, "submit" in advice) == (True, False)
    assert Path("sbatch").read_text().count("\n") == 2
    Path(err.strip().removesuffix(".").rpartition("delete ")[2]).unlink()
    assert cli("submit", "a.yaml").code == 0


def test_jobs_are_followed_on_the_cluster_that_took_them(cli, site):
    site("sbatch", 'echo "Submitted batch job $(wc -l <sbatch | tr -d " ") on cluster west"')
    site(
        "squeue",
        'case "$*" in *--clusters=west*) printf "CLUSTER: west\\n1_1 RUNNING None\\n"; esac',
    )
    assert cli("submit", "a.yaml", "--set", "cluster.options.clusters=east,west").code == 0
    assert "#SBATCH --clusters=west\n" in Path("a.nc.logs/2_submission.sh").read_text()
    _, out, err = cli("status", "a.nc")
    assert ("job 1_1: running" in out, "scancel --clusters=west 1 2" in err) == (True, True)
    code, _, err = cli("submit", "a.yaml", "--force", "--set", "model.b=2")
    assert (code, "Cancel them first" in err) == (2, True)


def test_a_refused_merge_leaves_the_array_in_sight(cli, site):
    site("sbatch", '[ "$(wc -l <sbatch)" -eq 1 ] && echo 7 || { echo QOSMinGRES >&2; exit 1; }')
    code, _, err = cli("submit", "a.yaml")
    assert (code, "QOSMinGRES" in err, "Run `hhjax merge`" in err) == (1, True, True)
    assert "job 7_1" in cli("status", "a.nc").out


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({}, "--gres=gpu:2"),
        ({"gres": "tmp:10G"}, "--gres=gpu:2,tmp:10G"),
        ({"gres": "gpu:a100:1"}, "--gres=gpu:a100:1"),
        ({"gpus-per-node": "a100:1"}, "--gpus-per-node=a100:1"),
    ],
)
def test_gpus_are_asked_for_once(options, line, monkeypatch):
    cluster = ClusterSection(gpus=2, options=options)
    script = scripts.array_script(cluster, Path("a.nc"), 1)
    assert [one for one in script.text.splitlines() if "SBATCH --g" in one] == [f"#SBATCH {line}"]
    for name in ("SBATCH_GPUS", "SBATCH_QOS", "SLURM_CLUSTERS", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")  # as is wise on a login node
    passed = environment.for_sbatch(script).keys()
    assert passed >= {"SBATCH_QOS", "SLURM_CLUSTERS"}
    assert passed.isdisjoint({"SBATCH_GPUS", "JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES"})
    assert ["SBATCH_QOS=1" in note for note in environment.notes(script)] == [False, True]


def test_a_job_that_asked_for_a_gpu_and_got_none_fails_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setattr(worker, "local_devices", lambda: jax.devices("cpu"))
    with pytest.raises(RunError, match="asked for a GPU"):
        worker.ShareJob("", tmp_path / "out.nc", frozenset(), wants_gpu=True, force=False)()


def test_a_gpu_job_that_falls_back_says_so_in_its_status_and_its_archive(cli, monkeypatch):
    monkeypatch.setattr(worker, "_require_gpu", lambda: None)
    monkeypatch.setattr(worker, "_running", [])
    monkeypatch.setattr(worker.signal, "signal", lambda *_: None)
    monkeypatch.setattr(worker, "compilation_cache", contextlib.nullcontext)
    monkeypatch.setattr(choice, "_faults", {("native", jax.devices()[0]): "its driver is too old"})
    monkeypatch.delenv("HHJAX_KERNEL", raising=False)
    study = plan(small_config())[1]
    units = frozenset(unit.name for unit in study.units)
    worker.ShareJob(study.config_text, Path("a.nc").absolute(), units, True, force=False)()
    said = (
        "ran on the slower jax kernel, as the native kernel cannot be used: its driver is too old"
    )
    assert said in cli("status", "a.nc").err
    assert said in cli("merge", "a.nc").err
    assert said in xr.load_dataset("a.nc").warnings


def tries(job):
    """How often the job runs before it gives up, or None if it does not."""
    for count in range(1, 20):
        try:
            job = job.checkpoint().function
        except RunError as error:
            assert "cluster.time" in str(error)
            return count
    return None


def test_a_job_is_requeued_only_while_that_helps(tmp_path, monkeypatch):
    share = worker.ShareJob("", tmp_path, frozenset(), wants_gpu=False, force=False, minutes=600)
    parts, work = Parts(tmp_path / "a.nc", Identity("", "", "", "")), Future()
    work.set_result(None)
    monkeypatch.setattr(worker, "_running", [(parts, work)])
    monkeypatch.setattr(worker, "_STARTED", time.monotonic())
    assert tries(share) > 3  # pre-empted at its start
    monkeypatch.setattr(worker, "_STARTED", time.monotonic() - 598 * 60)
    assert tries(share) == 1
    assert tries(worker.MergeJob("", tmp_path, force=False, minutes=600)) == 2
    parts.folder.mkdir()
    parts.save("unit", {})
    assert tries(dataclasses.replace(share, wasted=0.4)) is None


def test_force_discards_parts_that_disagree_among_themselves(cli, site):
    assert cli("run", "a.yaml", "--shard", "1/8").code == 0
    manifest = Identity(**json.loads(Path("a.nc.parts/manifest.json").read_text()))
    Parts(Path("a.nc"), manifest._replace(device="NVIDIA V100")).save("p0-r60", {})
    code, _, err = cli("submit", "a.yaml")
    assert (code, "--force" in err, "constraint" in err) == (2, True, True)
    assert "Sent 16 of 16" in cli("submit", "a.yaml", "--force").out
    assert json.loads(Path("a.nc.parts/manifest.json").read_text())["device"] == ""


@pytest.mark.parametrize(
    "command",
    ["run a.yaml", "run a.yaml --force", "submit a.yaml --force", "status a.nc", "merge a.nc"],
)
def test_the_parts_of_the_first_release_are_left_alone(cli, site, monkeypatch, command):
    monkeypatch.setattr(hhjax, "__version__", "0.2.0")
    manifest = {"config": "", "input_digest": "", "hhjax_version": "0.1.0", "jax_version": "0.10.1"}
    (folder := Path("a.nc.parts")).mkdir()
    (folder / "manifest.json").write_text(json.dumps(manifest | {"device": "cpu (x86_64)"}))
    (folder / "p0-r0.npz").write_text("work")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, _, err = cli(*command.split())
    assert (code, "must be finished with 0.1.0" in err) == (2, True)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
