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

from hhjax.archive.inputs import append_inputs
from hhjax.errors import InputError
from hhjax.files import atomic
from hhjax.names import STUDIES

FORMAT = 1
_COMPRESSION: dict[str, Any] = {"zlib": True, "complevel": 1, "shuffle": True}
_CHUNK_VALUES = 2**18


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
    chunks, room = [1] * len(shape), _CHUNK_VALUES
    for axis in reversed(range(dims.index("replica"), len(shape))):
        chunks[axis] = min(shape[axis], 1 << int(math.log2(room)) if shape[axis] > room else room)
        room //= chunks[axis]
    return chunks


def _append_bulk(result: Result, path: Path) -> None:
    with netCDF4.Dataset(path, "a") as file:
        for name, bulk in result.bulk.items():
            chunks = _chunks(bulk.dims, result.shape(name))
            fill: Any = -1 if bulk.is_padded else False
            variable = file.createVariable(
                name, bulk.dtype, bulk.dims, chunksizes=chunks, fill_value=fill, **_COMPRESSION
            )
            variable.long_name = bulk.long_name
        for name, where, values in result.pieces():
            file[name][where] = values
        append_inputs(file, result.inputs)


def write_archive(
    result: Result, path: Path, scratch: Path | None = None, check: Callable[[], Any] = tuple
) -> None:
    """`check` may raise to keep the finished file from replacing what is at `path` by then."""
    variables = result.dataset.data_vars.items()
    encoding = {name: _COMPRESSION for name, v in variables if v.ndim and v.dtype.kind in "fiu"}
    with atomic(path, scratch) as draft:
        try:
            result.dataset.to_netcdf(draft, engine="netcdf4", encoding=encoding)
            _append_bulk(result, draft)
        except RuntimeError as error:
            if not str(error).startswith("NetCDF"):
                raise
            raise OSError(f"{error}, which most often means a full disk") from error
        check()


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[xr.Dataset]:
    """The archive, read lazily."""
    if not path.is_file():
        unfinished = Path(f"{path}.parts").is_dir()
        advice = "Its run is unfinished: see `hhjax status`." if unfinished else "Check the name."
        raise InputError(f"{path}: there is no such archive. {advice}")
    damaged = (
        f"{path}: is not a NetCDF-4 file, or is truncated or damaged. Copy it, or run it, again."
    )
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: you may not read it. Check its permissions.")
    try:
        dataset = xr.open_dataset(path.absolute(), engine="netcdf4", decode_times=False)
    except (OSError, RuntimeError, ValueError, AttributeError):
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
