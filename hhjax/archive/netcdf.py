"""Results as compressed NetCDF-4 files. docs/archive.md describes the format."""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from hhjax.archive.access import NETCDF_LOCK, check_name, is_locked, open_lazily, store_for
from hhjax.archive.inputs import append_inputs
from hhjax.errors import InputError, Unavailable
from hhjax.files import atomic, target
from hhjax.names import STUDIES

FORMAT = 3
_COMPRESSION: dict[str, Any] = {"zlib": True, "complevel": 1, "shuffle": True}
_CHUNK_VALUES = 2**18
_EAGER_BYTES = 2**24


class Bulk(NamedTuple):
    """A variable that may not fit in memory, so that it is written piece by piece."""

    dims: tuple[str, ...]
    dtype: Any
    long_name: str
    is_padded: bool = False  # whether the pieces leave gaps


class Piece(NamedTuple):
    name: str
    where: tuple[int | slice, ...]
    values: np.ndarray


class Result(NamedTuple):
    """`dataset.attrs` may hold `warnings`, one to a line, and a `failure` that makes a run fail."""

    dataset: xr.Dataset
    bulk: Mapping[str, Bulk] = MappingProxyType({})
    pieces: Callable[[], Iterable[Piece]] = tuple
    inputs: Mapping[str, np.ndarray] = MappingProxyType({})  # `jobs` adds the study's

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.dataset.sizes[dim] for dim in self.bulk[name].dims)

    def in_memory(self) -> xr.Dataset:
        """The same Dataset that xarray would read from the archive."""
        dataset = self.dataset.copy()
        for name, bulk in self.bulk.items():
            shape = self.shape(name)
            values = (
                np.full(shape, np.nan, np.float32)
                if bulk.is_padded
                else np.empty(shape, bulk.dtype)
            )
            dataset[name] = bulk.dims, values, {"long_name": bulk.long_name}
        for name, where, values in self.pieces():
            dataset[name].data[where] = values
        return dataset


def _chunks(dims: tuple[str, ...], shape: tuple[int, ...]) -> list[int]:
    """Within one parameter point, as no piece spans two."""
    chunks = [1] * len(shape)
    room = _CHUNK_VALUES
    for axis in reversed(range(dims.index("replica"), len(shape))):
        chunks[axis] = min(shape[axis], 1 << int(math.log2(room)) if shape[axis] > room else room)
        room //= chunks[axis]
    return chunks


def _write_all_but_pieces(result: Result, file: netCDF4.Dataset) -> None:
    variables = result.dataset.data_vars.items()
    encoding = {name: _COMPRESSION for name, v in variables if v.ndim and v.dtype.kind in "fiu"}
    result.dataset.dump_to_store(store_for(file), encoding=encoding)
    for name, bulk in result.bulk.items():
        chunks = _chunks(bulk.dims, result.shape(name))
        # xarray reads a variable that has a fill value as floats, so only padded counts have one.
        fill: Any = -1 if bulk.is_padded else False
        variable = file.createVariable(
            name, bulk.dtype, bulk.dims, chunksizes=chunks, fill_value=fill, **_COMPRESSION
        )
        variable.long_name = bulk.long_name
    append_inputs(file, result.inputs)


def _write(result: Result, path: Path) -> None:
    with NETCDF_LOCK:
        file = netCDF4.Dataset(path, "w")
    try:
        with NETCDF_LOCK:
            _write_all_but_pieces(result, file)
        for name, where, values in result.pieces():
            with NETCDF_LOCK:
                file[name][where] = values
    finally:
        with NETCDF_LOCK:
            file.close()


def write_archive(
    result: Result, path: Path, scratch: Path | None = None, check: Callable[[], Any] = tuple
) -> None:
    """`check` may raise to keep the finished file from replacing what is at `path` by then."""
    with atomic(path, scratch) as draft:
        try:
            _write(result, draft)
        except RuntimeError as error:
            if not str(error).startswith("NetCDF"):
                raise
            raise OSError(f"{error}, which most often means a full disk") from error
        check()


def open_result(path: Path) -> xr.Dataset:
    """An archive for a caller to keep: its summaries in memory, and the rest read when used."""
    dataset = open_lazily(path)
    is_lazy = False
    for variable in dataset.variables.values():
        if variable.dtype.kind in "iu":
            # Or, after a join has left gaps, xarray would save each as a huge negative count.
            variable.encoding.pop("dtype", None)
        if variable.nbytes > _EAGER_BYTES or ("replica" in variable.dims and variable.ndim > 1):
            is_lazy = True
        else:
            variable.load()
    if not is_lazy:
        dataset.close()
    return dataset


def _refuse_locked(path: Path, is_suspect: bool = False) -> None:
    if is_locked(path, is_suspect):
        raise Unavailable(
            f"{path}: is locked by a program that has it open for writing. Close it there, and "
            "repeat the command."
        ) from None


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[xr.Dataset]:
    """The archive, read lazily."""
    if not os.path.isfile(path := target(path)):  # noqa: PTH113 (Path's raises on a long name)
        unfinished = os.path.isdir(f"{path}.parts")  # noqa: PTH112
        advice = "Check the name, or first run the config that writes it."
        if unfinished:
            advice = "Its run is unfinished: see `hhjax status`."
        raise InputError(f"{path}: there is no such archive. {advice}")
    damaged = (
        f"{path}: is not a NetCDF-4 file, or is truncated or damaged. Copy it, or run it, again."
    )
    if not os.access(path, os.R_OK):
        raise Unavailable(f"{path}: you may not read it. Check its permissions.")
    check_name(path)
    _refuse_locked(path)
    try:
        dataset = open_lazily(path, decode_times=False)
    except (OSError, RuntimeError, ValueError, AttributeError):
        _refuse_locked(path, is_suspect=True)
        raise InputError(damaged) from None
    with dataset:
        version = dataset.attrs.get("hhjax_format")
        if not isinstance(version, int | np.integer) or "config" not in dataset.attrs:
            raise InputError(f"{path}: hhjax did not write this file. Open it with xarray instead.")
        if version > FORMAT or dataset.attrs.get("study") not in STUDIES:
            raise InputError(
                f"{path}: is from a newer hhjax (format {version}; this one reads up to {FORMAT}). "
                "Upgrade hhjax, or open it with xarray."
            )
        try:
            yield dataset
        except RuntimeError as error:
            if not str(error).startswith("NetCDF"):
                raise
            raise InputError(damaged) from None
