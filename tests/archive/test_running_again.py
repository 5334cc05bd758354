"""The tables that a study read travel with its parts and its archive."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import small_config, write_config

import hhjax
from hhjax import studies
from hhjax.archive.netcdf import Result
from hhjax.jobs.identity import Identity
from hhjax.studies.base import Study, Unit

TABLES = {
    "edges": np.arange(12, dtype=np.int32).reshape(6, 2),
    "weights": np.array([0.5, np.nan, np.inf, 9.969209968386869e36]),
    "bytes": np.array([0, 255], np.uint8),
    "flags": np.array([True, False]),
    "names": np.array(["", "été", "a b "]),
    "blank": np.array([""]),
    "kind": np.array("people"),
    "count": np.array(2**63 - 1),
    "nothing": np.empty((0, 2)),
    "nobody": np.array([], str),
}


@pytest.fixture
def calls(monkeypatch, tmp_path):
    """Puts a study that reads a table in place of every other, and notes what it does."""
    seen = []

    class Reader(Study):
        keys = frozenset({"model"})
        reading_keys = frozenset({"model.n"})

        def __init__(self, config, stored=None):
            seen.append("stored" if stored else "read")
            self.inputs, self.digest = stored or TABLES, "digest"
            self.resolved, self.units, self.points = config.resolved(), [Unit("all", 1)], 1

        def kernel(self, device):
            seen.append("kernel")
            return "native"

        def compute(self, units, workspace):
            workspace.save("all", {"f": self.inputs["edges"].sum()})

        def reduce(self, load):
            for name, values in TABLES.items():
                np.testing.assert_array_equal(self.inputs[name], values, strict=True)
            return Result(xr.Dataset({"f": load("all")["f"]}))

    monkeypatch.setattr(studies, "study_type", lambda name: Reader)
    monkeypatch.setattr("hhjax.plots.save_figure", lambda *_: None)
    write_config(tmp_path / "old.yaml", {"study": "scf", "model": {"n": 3}})
    return seen


def test_an_archive_hands_its_tables_back(cli, calls):
    with hhjax.run("old.yaml", output="old.nc") as old:
        assert (list(old.variables), old.kernel) == (["f"], "native")
    Path("old.yaml").unlink()
    assert cli("run", "old.nc", "-o", "new.nc").code == 0
    assert hhjax.run("new.nc").f == 66
    assert calls == ["read", "kernel", "stored", "kernel", "stored", "kernel"]


@pytest.mark.parametrize(
    ("change", "source"), [("model.b=2", "stored"), ("model.n=4", "read"), ("model={n: 4}", "read")]
)
def test_changing_how_tables_are_read_reads_them_anew(cli, calls, change, source):
    hhjax.run("old.yaml", output="old.nc").close()
    assert cli("run", "old.nc", "-o", "new.nc", "--set", change, "--dry-run").code == 0
    assert calls[2:] == [source]


def test_a_merge_takes_the_tables_and_the_kernel_from_the_parts(cli, calls):
    assert cli("run", "old.yaml", "--shard", "1/1").code == 0
    assert cli("merge", "old.nc").code == 0
    assert calls == ["read", "kernel", "stored"]
    assert xr.load_dataset("old.nc").kernel == "native"


@pytest.mark.slow
def test_an_archive_keeps_the_names_of_its_files_and_not_their_folders(cli):
    folder = Path("private-study")
    folder.mkdir()
    (folder / "links.csv").write_text("from,to\na,b\nb,c\nb,c\n")
    config = small_config(t_max=1) | {"ring": None, "network": {"edges": "links.csv"}}
    write_config(folder / "run.yaml", config)
    with hhjax.run(folder / "run.yaml", output=folder / "run.nc") as result:
        assert "edges: links.csv" in result.config
        assert "private-study" not in str(result.attrs)
    assert "already complete" in cli("run", folder / "run.yaml", "-o", folder / "run.nc").err
    # To read the tables anew, it finds the file beside it.
    assert cli("run", folder / "run.nc", "-o", "sum.nc", "--set", "network.repeats=sum").code == 0
    with xr.open_dataset("sum.nc", group="inputs") as inputs:
        assert inputs.weight.values.tolist() == [1, 2]


def test_an_archive_with_absolute_paths_is_still_the_same_run():
    identity = Identity("fit: {data: /new/a.csv, size: 3}", "digest", "", "")
    assert identity.archive_differences("fit: {data: /old/a.csv, size: 3}", "digest") == []
    assert identity.archive_differences("fit: {data: a.csv, size: 3}", "new") == ["the data differ"]
