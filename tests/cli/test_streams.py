"""A closed or full output stream costs no result, and shows no traceback."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import small_config, write_config

import hhjax

pytestmark = pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")


@pytest.mark.parametrize(("stream", "code"), [("stdout", 1), ("stderr", 0)])
def test_a_run_outlives_a_full_stream(cli, tmp_path, monkeypatch, stream, code):
    write_config(tmp_path / "a.yaml", small_config())
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, stream, full)
        outcome = cli("run", "a.yaml")
    assert (outcome.code, "No space left" in outcome.err) == (code, bool(code))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nc", "a.png", "a.yaml"]


@pytest.mark.parametrize(
    ("line", "code", "said"),
    [("--help >&-", 1, "it is closed"), ("init >/dev/full", 1, "space"), ("init x 2>&-", 2, "")],
)
def test_the_process_ends_cleanly(line, code, said):
    command = ["sh", "-c", f'"$0" -m hhjax {line}', sys.executable]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout, said in done.stderr) == (code, "", True)
    assert done.stderr.count("\n") == bool(said)


def test_a_reader_that_has_gone_is_no_news():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "hhjax", "init"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_python_needs_no_standard_error(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in (None, closed):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            assert hhjax.run(small_config()).f > 0


@pytest.mark.slow
@pytest.mark.parametrize("imports", ["hhjax, jax", "jax, hhjax"])
def test_programs_load_from_the_users_cache_in_silence(tmp_path, imports):
    environment = {name: value for name, value in os.environ.items() if "LOG_LEVEL" not in name}
    environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "cache")
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-c", f"import {imports}; jax.numpy.arange(9.0).cumsum()"]
    for _ in range(2):
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
    assert any((tmp_path / "cache").iterdir())
