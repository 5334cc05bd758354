"""The kernels that tests run on: `jax`, `warp`, and `native` on each instruction set."""

import os

import jax
import pytest

from hhjax.ensemble import choice as choice_module
from hhjax.kernels import compiled, native

NATIVE = [f"native:{path}" for path in native.PATHS]
# Warp takes some seconds to compile each population.
WARP = pytest.param("warp", marks=pytest.mark.slow)
COMPILED = [*NATIVE, WARP]


def use_kernel(choice, monkeypatch):
    """Skips if it is missing, unless HHJAX_TEST_KERNELS names it as one that must be there."""
    name, _, path = choice.partition(":")
    monkeypatch.setenv("HHJAX_KERNEL", name)
    monkeypatch.delenv("HHJAX_SIMD", raising=False)
    if name == "jax":
        return name
    try:
        if name == "warp":
            _check_bounds()
        compiled.kernel(name).load(jax.devices()[0])
    except compiled.KernelMissing as cause:
        is_required = name in os.environ.get("HHJAX_TEST_KERNELS", "").split()
        (pytest.fail if is_required else pytest.skip)(f"{name} is missing: {cause}")
    if path and path not in native.paths():
        pytest.skip(f"this CPU has no {path}")
    if path:
        monkeypatch.setenv("HHJAX_SIMD", path)
    return name


def without_guard(monkeypatch):
    """For tests that judge a kernel themselves. The guard would compile the reference for each."""
    monkeypatch.setattr(choice_module, "find_fault", lambda *_, **__: None)
    monkeypatch.setattr(choice_module, "_trusted", set())


def _check_bounds():
    from hhjax.kernels.warp import started_warp

    config = started_warp().config
    config.mode, config.optimization_level = "debug", 2
    config.enable_cpu_blocks = True  # so that leaps share a replica among threads, as on a GPU
