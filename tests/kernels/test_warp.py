"""What Warp is given, and what it survives."""

import os
import subprocess
import sys
import threading

import jax
import pytest
from kernel_choices import use_kernel
from support import small_config

from hhjax.devices import own_settings
from hhjax.engines import engine_for
from hhjax.ensemble import guard, programs
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.task import Protocol
from hhjax.kernels import warp
from hhjax.model.point import Point

pytestmark = pytest.mark.slow

# It loads the kernel, and says whether Warp had to compile it.
SCRIPT = f"""
import hhjax, jax, warp._src.build as build
from hhjax.studies import plan
built, sound = [], build.build_cpu
build.build_cpu = lambda *x, **keys: (built.append(1), sound(*x, **keys))[1]
print(plan({small_config()})[1].kernel(jax.devices()[0]), bool(built))
"""


@pytest.fixture(autouse=True)
def _warp(monkeypatch):
    use_kernel("warp", monkeypatch)


def loaded(folder):
    variables = os.environ | {"WARP_CACHE_PATH": str(folder)}
    return subprocess.check_output([sys.executable, "-P", "-c", SCRIPT], env=variables, text=True)


def test_the_users_cache_is_used_and_a_truncated_entry_costs_only_a_compilation(tmp_path):
    assert loaded(tmp_path) == "warp True\n"
    (entry,) = tmp_path.rglob("*.zip")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert loaded(tmp_path) == "warp True\n"
    assert loaded(tmp_path) == "warp False\n"


def test_a_cache_that_cannot_be_made_or_written_costs_nothing(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # which stops even root
    monkeypatch.setenv("HHJAX_CACHE", str(tmp_path / "file" / "ours"))
    assert loaded(tmp_path / "file" / "theirs") == "warp True\n"


def lowered(point, width):
    protocol = Protocol(1, [0.0], 1.0)
    with own_settings():
        shape = Shape.of(engine_for(point), protocol, "warp")
        return programs.program(shape).lower(*guard.arguments(shape, [point] * width, protocol, 1))


@pytest.mark.parametrize("method", [{}, {"method": "tau_leap", "tau": 0.1}])
def test_no_operand_is_empty(method):
    text = lowered(Point.plain(3, 9, 1, 1, 1, 1)._replace(**method), 3).as_text()
    (call,) = (line for line in text.splitlines() if "launch_id" in line)
    assert "3x1x" in call
    assert "x0x" not in call


def test_a_launch_is_traced_under_one_lock_for_all_devices(monkeypatch):
    was_free, sound = [], warp._launcher

    def watched(code):
        def launch(*arguments, **keys):
            other = threading.Thread(target=lambda: was_free.append(warp._lock.acquire(False)))
            other.start()
            other.join()
            return sound(code)(*arguments, **keys)

        return launch

    monkeypatch.setattr(warp, "_launcher", watched)
    with jax.default_device(jax.devices()[0]):
        lowered(Point.plain(3, 9, 1, 1, 1, 1), 3)
    assert was_free == [False]
