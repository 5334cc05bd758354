"""The command line and the archive."""

import csv
import io
import json
import shutil
import subprocess
from pathlib import Path

import netCDF4
import pytest
import xarray as xr
from support import ROOT, assert_same_data, small_config, write_config

import hhjax
from hhjax.studies import plan

NAMES = ["$x^$", "[red]", "=1+1", "_a, 'b'", "1e3", "null", "été"]


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path / "small.yaml", small_config())


def test_a_run_gives_a_summary_an_archive_and_a_figure(cli, config):
    code, out, _ = cli("run", config)
    assert code == 0
    assert sorted(path.name for path in Path().iterdir()) == ["small.nc", "small.png", "small.yaml"]
    archive = xr.load_dataset("small.nc")
    assert f"{archive.f_scf:.6g}" in out
    assert cli("show", "small.nc").out == out
    assert archive.hhjax_format == 3
    assert all(variable.attrs["long_name"] for variable in archive.variables.values())
    for kind, start in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
        for _ in range(2):  # its own figure may be drawn again
            assert cli("plot", "small.nc", "-o", f"small.{kind}").code == 0
        assert Path(f"small.{kind}").read_bytes().startswith(start)


def test_an_archive_runs_again_from_its_own_config(cli, config):
    seed = 2**63 - 1
    sets = [f"simulation.seed={seed}", "simulation.record=[infected,households]", "ring.m=[21,9]"]
    assert cli("run", config, *(word for one in sets for word in ("--set", one))).code == 0
    archive = xr.load_dataset("small.nc")
    again = hhjax.run(archive.config)
    assert str(seed) in archive.config
    assert_same_data(again, archive)
    assert again.attrs == archive.attrs


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_ncdump_reads_it(cli, config):
    cli("run", config)
    header = subprocess.check_output(["ncdump", "-hs", "small.nc"], text=True)
    assert "int infected(replica, time)" in header
    assert "infected:_DeflateLevel" in header


def test_nothing_is_overwritten_unasked(cli, config):
    cli("run", config)
    before = Path("small.nc").read_bytes()
    code, _, err = cli("run", config, "--set", "cluster.time=2h")
    assert (code, "already complete" in err) == (0, True)
    code, _, err = cli("run", config, "--set", "model.b=2")
    assert (code, "model.b is 1.4 there and 2.0 here" in err) == (2, True)
    assert Path("small.nc").read_bytes() == before
    for name in ("notes.nc", "photo.png", "quickstart.yaml"):
        Path(name).write_text("mine")
    assert cli("run", config, "-o", "notes.nc").code == 2
    assert cli("plot", "small.nc", "-o", "photo.png").code == 2
    assert cli("init", "quickstart").code == 2
    assert {Path(name).read_text() for name in ("notes.nc", "photo.png", "quickstart.yaml")} == {
        "mine"
    }
    assert cli("run", config, "--set", "model.b=2", "--force").code == 0
    assert xr.load_dataset("small.nc").b == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "nowhere/out.nc"], "cannot write nowhere/out.nc"),
        (["-o", "small.yaml", "--force"], "cannot be the output"),
        (["--shard", "0/4"], "I from 1 to N"),
        (["--set", "model.w=-1"], "model.w: must be"),
        (
            [
                "--set",
                "ring.m=3e7",
                "--set",
                "simulation.record=households",
                "--set",
                "simulation.t_max=5e4",
            ],
            "of memory",
        ),
    ],
)
def test_bad_input_exits_with_2_before_any_work(cli, config, arguments, message):
    code, out, err = cli("run", config, *arguments)
    assert (code, out) == (2, "")
    assert message in err
    assert [path.name for path in Path().iterdir()] == ["small.yaml"]


def test_names_stay_text(cli, tmp_path):
    config = small_config() | {"cases": {name: {"b": 1 + i / 4} for i, name in enumerate(NAMES)}}
    del config["model"]["b"]
    out = cli("run", write_config(tmp_path / "named.yaml", config)).out
    assert all(f"\n{name} " in out for name in NAMES)
    rows = list(csv.DictReader(io.StringIO(cli("show", "named.nc", "--csv").out)))
    assert [row["case"] for row in rows] == [name.replace("=1", "'=1") for name in NAMES]
    archive = xr.load_dataset("named.nc")
    assert [float(row["f"]) for row in rows] == archive.f.values.tolist()
    assert hhjax.run(archive.config).case.values.tolist() == NAMES
    assert cli("plot", "named.nc", "-o", "named.svg").code == 0
    assert "x^" in Path("named.svg").read_text()


def test_a_control_character_cannot_reach_the_terminal(cli):
    err = cli("run", "\x1b[2Jrun.yaml").err
    assert "\x1b" not in err
    assert "\\x1b[2Jrun.yaml" in err


@pytest.mark.parametrize("command", ["show", "plot"])
def test_files_that_are_not_ours_are_explained(cli, command):
    sound = ROOT / "tests" / "archives" / "format1" / "ensemble.nc"
    Path("cut.nc").write_bytes(sound.read_bytes()[:5000])
    xr.Dataset({"x": 1}).to_netcdf("foreign.nc")
    with netCDF4.Dataset(shutil.copyfile(sound, "newer.nc"), "a") as file:
        file.hhjax_format = 4
    reasons = {
        "cut": "truncated",
        "foreign": "did not write",
        "newer": "Upgrade",
        "absent": "no such",
    }
    for name, reason in reasons.items():
        code, _, err = cli(command, f"{name}.nc")
        assert (code, reason in err) == (2, True)


def test_every_shipped_config_can_be_written_and_planned(cli):
    names = [line.split()[0] for line in cli("init").out.splitlines()]
    assert names == sorted(path.stem for path in (ROOT / "configs").glob("*.yaml"))
    for name in names:
        assert cli("init", name).code == 0
        if name == "treat_esbl":  # it starts from a fit
            assert "first run the config" in cli("run", f"{name}.yaml", "--dry-run").err
            assert cli("run", "fit_esbl.yaml").code == 0
        code, out, _ = cli("run", f"{name}.yaml", "--dry-run")
        assert code == 0
        assert [line.split()[0] for line in out.splitlines()[-5:]] == [
            "points",
            "units",
            "time",
            "memory",
            "archive",
        ]
    assert list(Path().glob("*.nc*")) == [Path("fit_esbl.nc")]


def test_scf_and_schema(cli):
    assert "0.262219" in cli("scf", "-n", 3, "-w", 0.2, "-b", 1).out
    assert cli("scf", "-n", 3, "-w", "nan", "-b", 1).code == 2
    assert "simulation" in json.loads(cli("schema").out)["properties"]


@pytest.mark.parametrize(
    ("b", "keys", "warning"),
    [
        (1.4, {"burn_in": 0, "t_max": 4}, "still drifts"),
        (0.6, {"t_max": 40, "burn_in": 15}, "Few replicas are alive at t_max"),
        (0.0, {"t_max": 60, "burn_in": 55}, "No replica is alive"),
        (1e-9, {}, "may be off"),
    ],
)
def test_doubtful_summaries_come_with_a_warning(b, keys, warning):
    config = small_config(**keys)
    config["model"]["b"] = b
    with pytest.warns(hhjax.ResultWarning) as caught:
        result = hhjax.run(config)
    assert any(warning in str(one.message) for one in caught)
    assert warning in result.warnings


def test_a_steady_run_has_no_warning():
    assert hhjax.run(small_config(t_max=40)).warnings == ""


@pytest.mark.slow
@pytest.mark.parametrize("study", ["ensemble", "range"])
def test_the_estimated_size_is_the_archives(study):
    config = small_config(t_max=50) | {"study": study, "ring": {"m": 501, "L": [2, 3]}}
    estimate = plan(config)[1].footprint().archive
    assert estimate == pytest.approx(hhjax.run(config).nbytes, rel=0.25)
