"""The tables that a study read, kept in its archive so that the archive alone can run again.

They are in a NetCDF group, which `xarray.open_dataset` passes over unless it is asked for it.
"""

import contextlib
from collections.abc import Mapping
from pathlib import Path

import netCDF4
import numpy as np

from hhjax.archive.access import NETCDF_LOCK, PinnedFile
from hhjax.workspace import Arrays

_GROUP = "inputs"


def _stored_form(values: np.ndarray) -> np.ndarray:
    """Text becomes rows of bytes, as NetCDF's strings are slow and cannot be compressed."""
    if values.dtype.kind == "U":
        encoded = np.asarray(np.strings.encode(values, "utf-8", "surrogateescape"))
        return encoded.reshape(*values.shape, 1).view("S1")
    return values.astype(np.int8) if values.dtype.kind == "b" else values


def append_inputs(file: netCDF4.Dataset, inputs: Mapping[str, np.ndarray]) -> None:
    group = file.createGroup(_GROUP) if inputs else file
    for name, given in inputs.items():
        values = _stored_form(given := np.asarray(given))
        dims = [group.createDimension(f"{name}_{i}", n) for i, n in enumerate(values.shape)]
        variable = group.createVariable(
            name, values.dtype, dims, fill_value=False, zlib=True, complevel=1, fletcher32=True
        )
        if given.dtype.kind in "Ub":
            variable.holds = "text" if given.dtype.kind == "U" else "booleans"
        if values.size:
            variable[...] = values


def read_inputs(path: Path) -> Arrays:
    inputs: Arrays = {}
    with NETCDF_LOCK, contextlib.closing(PinnedFile(str(path.resolve()))) as file:
        file.set_auto_maskandscale(False)
        variables = file.groups[_GROUP].variables if _GROUP in file.groups else {}
        for name, variable in variables.items():
            values = np.asarray(variable[...])
            holds = getattr(variable, "holds", "")
            if holds == "text":
                encoded = values.view(f"S{values.shape[-1]}")[..., 0]
                values = np.asarray(np.strings.decode(encoded, "utf-8", "surrogateescape"), str)
            inputs[name] = values.astype(bool) if holds == "booleans" else values
    return inputs
