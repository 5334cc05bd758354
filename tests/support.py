"""Reference answers, and comparisons with them."""

import json
import subprocess
import sys
import time
from pathlib import Path

import xarray as xr

from hhjax.config.document import dump
from hhjax.config.sections import Config

ROOT = Path(__file__).parents[1]

# A normal estimate strays this far once in a million tries, so any seed should pass.
SIGMAS = 4.9


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def agrees(value, target, se, rounding=0.0):
    return abs(float(value) - float(target)) <= SIGMAS * float(se) + rounding


def small_config(**simulation):
    """A run of a second or two, whose compiled program many tests share."""
    return {
        "model": {"n": 3, "w": 0.3, "b": 1.4, "gamma": 0.9},
        "ring": {"m": 21, "L": 2},
        "simulation": {"replicas": 64, "t_max": 20, "sample_every": 0.5, "seed": 7} | simulation,
    }


def write_config(path, config):
    path.write_text(dump(config), "utf-8")
    return path


def assert_same_data(one, other):
    """Bit for bit, with the same types, whatever the attributes."""
    xr.testing.assert_equal(one, other)
    for name in one.data_vars:
        assert one[name].dtype == other[name].dtype, name


def start(*arguments, **options):
    """The command in a process of its own."""
    command = [sys.executable, "-m", "hhjax", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, **pipes, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited condition never held"
        time.sleep(0.02)


def config_keys():
    keys = []
    for name, field in Config.model_fields.items():
        inner = getattr(type(field.default), "model_fields", None)
        keys += [f"{name}.{key}" for key in inner] if inner else [name]
    return keys
