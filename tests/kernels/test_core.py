"""The native kernel's core, built apart: under sanitizers, and for ARM64 on an emulator."""

import functools
import os
import platform
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from core_inputs import as_bytes, first_call
from kernel_choices import use_kernel
from populations import MEMBERS, hub, network, with_people

from hhjax.devices import own_settings
from hhjax.engines.initial import Initial
from hhjax.ensemble.task import Protocol, Recording
from hhjax.kernels import buffers, native
from hhjax.model.households import Households
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.model.programme import Detection, programme
from hhjax.model.season import Season

pytestmark = pytest.mark.slow

CORE = Path(native.__file__).with_name("cpu")
FLAGS = {
    "portable": [],
    "avx2": ["-mavx2", "-mbmi2"],
    "avx512": ["-mavx2", "-mbmi2", "-mavx512vl", "-mavx512dq", "-mavx512bw"],
}
SANITIZERS = [
    *("-fsanitize=address,undefined", "-fno-sanitize-recover=all"),
    "-DHH_CHECK(holds)=if (!(holds)) __builtin_trap()",
]
PLAN = programme(
    [
        {"at": 0, "every": 1.5, "treat": 0.3},
        {"at": 2, "treat": 0.5, "by": "household"},
        {"at": 1, "until": 2, "scale": {"b": 9, "gamma": 0}},
    ],
    6,
)
DRIVEN = {"importation": 0.02, "programme": PLAN}
RECORDED = {"recording": Recording(households=True, covariance=True)}
RESTARTED = {"quasi_stationary": True, "initial": Initial(None, 1), "replicas": 64}
RUNS = {
    "ring": (Point.plain(2, 9, 4, 0.3, 0.8, 0.9), RECORDED | RESTARTED),
    "full ring": (Point.plain(4, 70_001, 9, 30, 140, 1e-3), {}),
    "large households": (Point.plain(1000, 3, 1, 0.01, 1, 1)._replace(**DRIVEN), {}),
    "mixing": (Point.plain(3, 5, "all", 0.3, 0.8, 0.9), RESTARTED),
    "driven mixing": (Point.plain(1000, 3, "all", 0.01, 1, 1)._replace(**DRIVEN), {}),
    "torus": (Point(Households((1, 3), (9, 16)), TorusLayout(25, 2), 1, 2, 1, **DRIVEN), RECORDED),
    "uneven": (Point(Households((1, 1000), (24, 1)), TorusLayout(25, 1), 0.1, 9, 0.1), {}),
    "members": (
        Point(Households((3,), (7,), (2, 1)), RingLayout(7, 3), *MEMBERS, **DRIVEN),
        RECORDED,
    ),
    "hub": (Point(Households((1, 2), (200, 99)), hub(299), 90, 5, 0.1), RESTARTED),
}
RUNS |= {
    f"{name} by leaps": (RUNS[name][0]._replace(method="tau_leap", tau=0.4), RUNS[name][1])
    for name in ("ring", "full ring", "torus", "members", "hub")
}
TARGETED = programme(
    [
        {"at": 1, "every": 2, "treat": 0.6, "never": 0.2, "screen": {"then": "household"}},
        {"at": 2, "treat": 0.6, "by": "household", "screen": {"specificity": 0.5}},
        {"at": 0.5, "detect": 0.3, "efficacy": 0.8, "by": "household"},
    ],
    6,
)
SCREENED = {
    "programme": tuple(x._replace(never=0, detection=Detection(0.2, 0.5)) for x in TARGETED)
}
SEASON = Season.of({"period": 2, "b": [0, 3], "importation": [50, 0, 1]})
RUNS |= {
    "people": (with_people(RingLayout(12, 2), 0.02, 3.0)._replace(programme=TARGETED), RECORDED),
    "people on a torus": (with_people(TorusLayout(25, 2), 0.02, 1.0)._replace(season=SEASON), {}),
    "people on a hub": (with_people(hub(299)), RESTARTED),
    "followed members": (RUNS["members"][0]._replace(programme=TARGETED), {}),
    "screened torus": (RUNS["torus"][0]._replace(**SCREENED), {}),
    "screened mixing": (RUNS["driven mixing"][0]._replace(**SCREENED), {}),
}
RUNS["even network"] = (
    Point(Households((2,), (4,)), network(4, [(0, 1, 1), (1, 2, 1)]), 1, 2, 1),
    {},
)


@functools.cache
def call_and_answer(name):
    point, keys = RUNS[name]
    width = 12 if "replicas" in keys else 11  # in pools of 4
    given = first_call(point, Protocol(1, np.arange(0, 6, 0.25), 6.0, 1.0, **keys), width, 200)
    count = len(buffers.Changed._fields)
    with own_settings():
        changed = native.call(given[:count], given[count:], {})
    answer = b"".join(np.asarray(x).tobytes() for x in changed if x is not changed.scratch)
    return as_bytes(given), answer


def program(name):
    if not (path := shutil.which(name)):
        (pytest.fail if os.environ.get("HHJAX_TEST_KERNELS") else pytest.skip)(f"{name} is missing")
    return path


def build(folder, compiler, paths, flags):
    common = [
        program(compiler),
        "-std=c++17",
        "-O1",
        "-ffp-contract=off",
        "-fno-strict-aliasing",
        *flags,
    ]
    jobs = {
        f"{method}_{path}": [CORE / f"{method}_path.cc", f"-DHH_PATH={path}", *FLAGS[path]]
        for method in ("exact", "leap")
        for path in paths
    }
    jobs |= {
        "faults": [CORE / "faults.cc"],
        "paths": [CORE / "paths.cc"],
        "replay": [Path(__file__).with_name("replay.cc"), f"-I{CORE}"],
    }

    def compile_one(name):
        subprocess.run([*common, "-c", *jobs[name], "-o", folder / f"{name}.o"], check=True)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(compile_one, jobs))
    # A path that this CPU cannot run is never called, so it need not be built.
    unbuilt = "-Wl,--unresolved-symbols=ignore-all", "-no-pie"
    subprocess.run([*common, *unbuilt, *folder.glob("*.o"), "-o", folder / "replay"], check=True)
    return folder / "replay"


def replay_all(command):
    for name in RUNS:
        given, answer = call_and_answer(name)
        ended = subprocess.run(command, input=given, capture_output=True)
        assert (name, ended.returncode, ended.stderr.decode()) == (name, 0, "")
        assert ended.stdout == answer, name


def test_the_core_is_clean_under_sanitizers(tmp_path, monkeypatch):
    use_kernel("native", monkeypatch)
    # The search for leaks needs ptrace, and the core allocates nothing.
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")
    replay = build(tmp_path, "g++", native.paths(), SANITIZERS)
    for path in native.paths():
        replay_all([replay, path])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the other tests run on ARM64 itself")
def test_arm64_gives_the_same_bits(tmp_path, monkeypatch):
    use_kernel("native", monkeypatch)
    replay = build(tmp_path, "aarch64-linux-gnu-g++", ["portable"], ["-static"])
    replay_all([program("qemu-aarch64"), replay, "portable"])
