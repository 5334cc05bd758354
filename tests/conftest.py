import os
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before NumPy loads

import jax
import pytest

# Importing this closes the stream of each log handler, so it must come before optax makes one.
import submitit  # noqa: F401
from hypothesis import settings

from hhjax.cli import main
from hhjax.devices import SETTINGS
from hhjax.jobs.cache import compilation_cache

jax.config.update("jax_numpy_rank_promotion", "raise")
SETTINGS["numpy_rank_promotion"] = "raise"

# Tests share compiled programs with each other and with the commands they start, not with the user.
os.environ.setdefault("HHJAX_CACHE", str(Path(__file__).parents[1] / ".test_cache"))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _compiled_programs():
    with compilation_cache():
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Outcome(ended.value.code, *capsys.readouterr())

    return run
