"""The choice of a device, and independence of the caller's JAX settings."""

import contextlib
import os
import subprocess
import sys

import jax
import pytest
from support import assert_same_data, small_config

import hhjax
from hhjax import devices
from hhjax.errors import RunError

HOSTILE = {
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_disable_jit": True,
    "jax_transfer_guard_host_to_device": "disallow_explicit",
    "jax_default_prng_impl": "rbg",
    "jax_default_matmul_precision": "bfloat16",
}


@contextlib.contextmanager
def in_every_thread(settings):
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def test_the_callers_settings_change_nothing_and_are_not_changed():
    config = small_config()
    config["model"]["w"] = 0.31  # a point that no other test has left in a cache
    with in_every_thread(HOSTILE):
        result = hhjax.run(config)
        assert HOSTILE.items() <= jax.config.values.items()
        assert not jax.config.values["jax_enable_x64"]
    assert_same_data(result, hhjax.run(config))


def test_the_default_device_is_used():
    program = (
        "import jax; from hhjax.devices import local_devices, own_settings\n"
        "with jax.default_device(jax.devices()[2]), own_settings(): print(local_devices()[0].id)\n"
        "with jax.default_device('cpu'): print(len(local_devices()))"
    )
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    assert subprocess.check_output([sys.executable, "-c", program], env=variables) == b"2\n3\n"


@pytest.mark.parametrize(
    ("platforms", "error", "message"),
    [
        ("cuda", AssertionError(), "JAX_PLATFORMS=cuda asks for a GPU, and JAX can start none. "),
        ("", RuntimeError("Unable: old driver (you may need to"), "to start: Unable: old driver. "),
        ("cdua", RuntimeError("unknown"), "Set it to cpu or cuda"),
    ],
)
def test_a_device_that_cannot_start_is_explained(monkeypatch, platforms, error, message):
    def fail():
        raise error

    monkeypatch.setattr(jax, "local_devices", fail)
    with in_every_thread({"jax_platforms": platforms}), pytest.raises(RunError, match=message):
        hhjax.run(small_config())


def test_a_broken_plugin_gives_one_line(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/broken.py").write_text(
        "def initialize(): raise RuntimeError('cuInit failed\\nin detail')"
    )
    program = "from hhjax.devices import local_devices as get; get(), get()"
    variables = {k: v for k, v in os.environ.items() if k != "JAX_PLATFORMS"}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    (line,) = done.stderr.splitlines()
    assert "GPU plugin failed to start, so hhjax uses the CPU: cuInit failed. " in line


@pytest.mark.parametrize(
    ("given", "expected"), [({}, "false"), ({"XLA_CLIENT_MEM_FRACTION": ".5"}, None)]
)
def test_a_gpu_is_not_filled_unasked(monkeypatch, given, expected):
    monkeypatch.setattr(os, "environ", dict(given))
    devices.local_devices()
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == expected
