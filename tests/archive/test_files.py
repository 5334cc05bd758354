"""An archive is where its name says, holds its own run, and survives threads and locks."""

import errno
import fcntl
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import assert_same_data, small_config, write_config

import hhjax
from hhjax.errors import RunError
from hhjax.files import absolute, atomic
from hhjax.jobs import local


@pytest.fixture(autouse=True)
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_config(tmp_path / "small.yaml", small_config())


def test_a_result_gives_its_own_numbers_or_an_error():
    expected = hhjax.run(small_config())
    still_open, closed = (hhjax.run(small_config(), output="out.nc") for _ in range(2))
    closed.close()
    pickled = pickle.dumps(still_open)
    with hhjax.run(small_config(seed=8), output="out.nc", force=True) as new:
        assert_same_data(new.load(), hhjax.run(small_config(seed=8)))
    assert_same_data(xr.load_dataset("out.nc"), new)
    assert closed.f == expected.f != new.f
    with pytest.raises(RunError, match="was replaced"):
        closed.infected.load()
    with still_open:
        assert_same_data(still_open.load(), expected)
    with pytest.raises(RunError, match="was replaced"):
        pickle.loads(pickled).infected.load()


def test_a_file_that_is_overwritten_in_place_is_not_read():
    with hhjax.run(small_config(), output="out.nc") as result:
        Path("out.nc").write_bytes(b"shorter")
        with pytest.raises(RunError, match="was replaced"):
            result.infected.load()


def test_an_archive_may_be_open_many_times_over(cli):
    config = small_config() | {"cases": {"text": {}}}  # on which HDF5 can crash
    with hhjax.run(config, output="out.nc") as ours, xr.open_dataset("out.nc") as theirs:
        for _ in range(3):
            hhjax.run(config, output="out.nc").close()
            assert cli("run", "out.nc", "-o", "new.nc", "--dry-run").code == 0
        assert_same_data(ours.load(), theirs.load())


def test_joined_results_keep_their_gaps_and_counts_stay_integers():
    with hhjax.run(small_config(), output="out.nc") as result:
        assert result.infected.dtype.kind == xr.load_dataset("out.nc").infected.dtype.kind == "i"
        result[["infected", "events"]].reindex(replica=[0, 99]).to_netcdf("wider.nc")
        wider = xr.load_dataset("wider.nc")
        np.testing.assert_array_equal(wider.events, [result.events[0], np.nan])
        assert wider.infected[1].isnull().all()


def test_threads_write_and_read_side_by_side():
    def work(seed):
        config = small_config(seed=seed % 2) | {"cases": {"a": {}}}  # text is the most fragile
        with hhjax.run(config, output=f"{seed}.nc", workers=1) as result:
            return int(result.infected.sum())

    with ThreadPoolExecutor(4) as pool:
        totals = list(pool.map(work, range(8)))
    assert totals == [work(0), work(1)] * 4


def test_a_path_means_what_it_does_to_the_shell(cli, tmp_path, monkeypatch):
    (tmp_path / "far/away").mkdir(parents=True)
    Path("link").symlink_to("far/away")
    Path("out.nc").symlink_to("far/real.nc")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cli("run", "~/small.yaml", "--output=~/out.nc", "--shard", "1/1").code == 0
    assert "16 of 16" in cli("status", "link/../real.nc").out
    assert cli("merge", "out.nc").code == 0
    assert Path("out.nc").is_symlink()
    assert cli("show", "link/../real.nc").code == 0
    Path("figure.svg").symlink_to("far/drawn")
    assert cli("plot", "~/out.nc", "-o", "figure.svg").code == 0
    assert Path("far/drawn").read_bytes().startswith(b"<?xml")
    assert absolute("../data.csv", Path("link")) == (tmp_path / "far/data.csv").resolve()
    assert absolute("far/../link/data.csv") == tmp_path / "link/data.csv"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a\\b.nc", "backslash"),
        (os.fsdecode(b"\xe9t\xe9.nc"), "not UTF-8"),
        ("a\0.nc", "no file's name"),
        ("a" * 300, "too long"),
        ("a" * 253, "too long"),  # with .parts after it
        ("pipe", "a device or a pipe"),
        ("loop", "symbolic links"),
        ("small.yaml/a.nc", "Not a directory"),
    ],
    ids=lambda value: ascii(value)[:20],
)
@pytest.mark.parametrize("force", [False, True])
def test_a_name_that_cannot_be_written_is_refused_before_the_work(name, cause, force, monkeypatch):
    os.mkfifo("pipe")
    Path("loop").symlink_to("loop")
    monkeypatch.setattr(local, "compute", lambda *_: pytest.fail("the work began"))
    with pytest.raises(hhjax.InputError, match=cause):
        hhjax.run("small.yaml", output=name, force=force)


@pytest.mark.parametrize("name", ["[a] #mode=zarr?.nc", "c:é\t.nc ", "no suffix"])
def test_an_odd_name_is_written(name):
    with hhjax.run("small.yaml", output=name) as result:
        assert result.infected.load().any()
    assert Path(name).is_file()


def test_a_locked_archive_is_called_locked(cli, monkeypatch):
    monkeypatch.setattr("hhjax.archive.access.HEEDS_LOCKS", True)
    hhjax.run("small.yaml", output="small.nc").close()
    with Path("small.nc").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # as HDF5 does for a writer
        for command in (("show", "small.nc"), ("run", "small.yaml"), ("status", "small.nc")):
            code, _, err = cli(*command)
            assert (code, "is locked" in err, "--force" in err) == (2, True, False)
    assert cli("show", "small.nc").code == 0


def test_a_file_system_without_locks_is_named_before_the_work(cli, monkeypatch):
    def refuse(code):
        class Failing:
            def __init__(self, *_, **__):
                raise OSError(code, os.strerror(code))

        return Failing

    hhjax.run("small.yaml", output="old.nc").close()
    monkeypatch.setattr(netCDF4, "Dataset", refuse(errno.EACCES))
    monkeypatch.setattr(fcntl, "flock", refuse(errno.ENOLCK))
    for command in (("run", "small.yaml"), ("show", "old.nc")):
        code, _, err = cli(*command)
        assert (code, "HDF5_USE_FILE_LOCKING=FALSE" in err) == (2, True)
    assert not Path("small.nc.parts").exists()


def test_locks_are_off_before_hdf5_loads():
    program = (
        "import os, sys, hhjax.cli, hhjax.archive\n"
        "print(os.environ['HDF5_USE_FILE_LOCKING'], 'netCDF4' in sys.modules)"
    )
    bare = {k: v for k, v in os.environ.items() if k != "HDF5_USE_FILE_LOCKING"}
    assert subprocess.check_output([sys.executable, "-c", program], env=bare) == b"FALSE False\n"


def test_only_a_handle_that_may_write_is_synced(monkeypatch):
    modes = []  # Windows refuses any other
    monkeypatch.setattr(
        os, "fsync", lambda handle: modes.append(fcntl.fcntl(handle, fcntl.F_GETFL))
    )
    with atomic(Path("a")) as draft:
        draft.write_text("a")
    assert [mode & os.O_ACCMODE for mode in modes] == [os.O_RDWR]
