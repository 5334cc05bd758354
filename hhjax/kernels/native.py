"""The `native` kernel: the C++ headers on a CPU's vectors, behind JAX's FFI."""

import ctypes
import functools
import hashlib
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from hhjax.kernels.buffers import Changed, Given
from hhjax.kernels.compiled import KernelMissing

PATHS = ("avx512", "avx2", "portable")  # the fastest first
_FOLDER = Path(__file__).parent
_LIBRARY = "libhhjax_native.so"
_NOT_BUILT = "not_built.txt"  # CMakeLists.txt leaves the cause in it
_TARGET = "hhjax_native"
_REBUILD = "install hhjax again with `pip install --force-reinstall --no-deps --no-cache-dir`"
_REBUILD_HERE = (
    "To build it with this JAX's own headers, run `pip install scikit-build-core`, and then "
    "install hhjax again with `pip install --force-reinstall --no-deps --no-build-isolation`"
)


def source_hash() -> str:
    """As CMakeLists.txt takes it."""
    names = sorted(
        path.relative_to(_FOLDER).as_posix()
        for pattern in ("*.h", "cpu/*.h", "cpu/*.cc")
        for path in _FOLDER.glob(pattern)
    )
    digests = (hashlib.sha256((_FOLDER / name).read_bytes()).hexdigest() for name in names)
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def _library_path() -> Path:
    # In an editable install, the built files lie in a second folder of this package.
    from hhjax import kernels

    for folder in kernels.__path__:
        if (path := Path(folder) / _LIBRARY).is_file():
            return path
    for folder in kernels.__path__:
        if (path := Path(folder) / _NOT_BUILT).is_file():
            raise KernelMissing(f"it was not built, as {path.read_text('utf-8')}, then {_REBUILD}")
    raise KernelMissing(
        "its build failed, as it does with no CMake or with a compiler older than C++17. To see "
        f"why, {_REBUILD} and -v"
    )


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(str(_library_path()))
    except OSError as error:
        raise KernelMissing(f"{error}. On this machine, {_REBUILD}") from None
    library.hhjax_source_hash.restype = ctypes.c_char_p
    library.hhjax_has_path.restype = ctypes.c_bool
    if library.hhjax_source_hash().decode() != source_hash():
        raise KernelMissing(
            f"it was built from other sources than these. To rebuild it, {_REBUILD}"
        )
    jax.devices("cpu")  # with the back end started, a refusal is raised here and breaks nothing
    try:
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.hhjax_run), platform="cpu")
    except RuntimeError as error:
        raise KernelMissing(f"this JAX refuses it ({error}). {_REBUILD_HERE}") from None
    return library


def paths() -> list[str]:
    """The instruction sets that this CPU can run."""
    return [path for path in PATHS if _library().hhjax_has_path(path.encode())]


def chosen_path() -> str:
    asked = os.environ.get("HHJAX_SIMD") or paths()[0]
    if asked not in paths():
        raise KernelMissing(f"HHJAX_SIMD is {asked!r}. Unset it, or use {' or '.join(paths())}")
    return asked


def load(device: Any) -> str:
    if device.platform != "cpu":
        raise KernelMissing("it runs only on CPUs. Set JAX_PLATFORMS=cpu to use it")
    return chosen_path()


def call(changed: Changed, given: Given, plan: Mapping[str, int]) -> Changed:
    results = [jax.ShapeDtypeStruct(buffer.shape, buffer.dtype) for buffer in changed]
    run = jax.ffi.ffi_call(
        _TARGET, results, input_output_aliases={i: i for i in range(len(changed))}
    )
    return Changed(*run(*changed, *given, path=chosen_path()))


def free_bytes(device: Any) -> float:
    return math.inf
