"""An archive's per-point values as a table, as text and as CSV."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hhjax.archive.draws import RANGE, over_draws, with_range
from hhjax.config.sections import DIMENSIONS, PARAMETERS
from hhjax.text import spreadsheet_safe

MOST_ROWS = 60


def sweep_dims(array: xr.Dataset | xr.DataArray) -> list[str]:
    return [dim for dim in DIMENSIONS if dim in array.dims]


def _plain(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def point_label(point: xr.Dataset | xr.DataArray, dims: Sequence[str]) -> str:
    """Such as `weak, L = 5`, for a selection that is down to one value of each of `dims`."""
    values = {dim: _plain(point[dim].item()) for dim in dims}
    return ", ".join(
        value if dim == "case" else f"{dim} = {value}" for dim, value in values.items()
    )


def series(
    dataset: xr.Dataset, along: str | None = None, *, keeps_draws: bool = False
) -> Iterator[tuple[str, xr.Dataset]]:
    """Each labelled line of the sweep along one dimension, or each point."""
    kept = (along, "draw") if keeps_draws else (along,)
    dims = [dim for dim in sweep_dims(dataset) if dim not in kept]
    for index in np.ndindex(*(dataset.sizes[dim] for dim in dims)):
        line = dataset.isel(dict(zip(dims, index, strict=True)))
        yield point_label(line, dims), line.sortby(along) if along and along != "case" else line


def with_error(value: float, error: float = math.nan) -> str:
    """A value to the second digit of its error."""
    if math.isnan(value):
        return "-"
    if not (math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if decimals < -3 or decimals > 10:
        return f"{value:.6g} +/- {error:.2g}"
    return f"{value:.{max(decimals, 0)}f} +/- {error:.{max(decimals, 0)}f}"


def summary_table(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each point, with its parameters and every variable that has one value there."""
    dims = sweep_dims(dataset)
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    names = [name for name in DIMENSIONS if name in dataset.coords]
    columns = {name: dataset[name] for name in [*names, *dataset.data_vars]}
    for dim, stem in (("member", "f_"), ("size", "f_size_")):
        for end in (end for end in ("", "_se", "_scf") if f"f_{dim}{end}" in dataset):
            for group in dataset[dim].values:
                name = f"{stem}{group}{end}"  # a member called `drift` must not hide f_drift
                name = f"f_{dim}_{group}{end}" if name in columns else name
                columns[name] = dataset[f"f_{dim}{end}"].sel({dim: group})
    for end in (end for end in ("", "_se") if "treat_needed" in dataset):
        for chance in dataset.chance.values:
            columns[f"treat_needed_{chance}{end}"] = dataset[f"treat_needed{end}"].sel(
                chance=chance
            )
    per_point = {name: array for name, array in columns.items() if set(array.dims) <= set(dims)}
    return pd.DataFrame(
        {k: v.variable.set_dims(sizes).values.ravel() for k, v in per_point.items()}
    )


def csv_text(table: pd.DataFrame) -> str:
    def safe(cell: Any) -> Any:
        return spreadsheet_safe(cell) if isinstance(cell, str) else cell

    words = {name: table[name].map(safe) for name in table.select_dtypes(exclude="number")}
    return table.assign(**words).rename(columns=safe).to_csv(index=False, lineterminator="\n")


def _cell(row: dict[str, Any], name: str) -> str:
    if name in DIMENSIONS:
        return _plain(row[name])
    if math.isfinite(bound := row.get(f"{name}_lower_bound", math.nan)):
        return f"> {bound:.3g}"
    if ends := [row[name + suffix] for suffix in RANGE if name + suffix in row]:
        return with_range(row[name], *ends)
    return with_error(row[name], row.get(f"{name}_se", math.nan))


def _merged(table: pd.DataFrame, dims: Sequence[str], along: str) -> pd.DataFrame:
    """With one row for a case that is the same all along a dimension, where it then has "-"."""
    others = [dim for dim in dims if dim != along]
    groups = table.drop(columns=along).groupby(others, sort=False)
    is_flat = (groups.transform("nunique") <= 1).all(axis=1) & (groups.transform("size") > 1)
    is_flat = is_flat.groupby(table["case"]).transform("all")
    table = table.assign(**{along: table[along].astype(object).mask(is_flat, "-")})
    return table[~(is_flat & table.duplicated(others))]


def table_text(dataset: xr.Dataset, columns: Sequence[str], merged: Sequence[str] = ()) -> str:
    """The fixed parameters, then the columns that exist: down the page if there is one point.

    A case that does not change along one of the dimensions in `merged` is not repeated.
    """
    dataset = over_draws(dataset)
    table = summary_table(dataset.drop_dims("chance", errors="ignore"))
    dims = sweep_dims(dataset)
    for dim in (dim for dim in merged if dim in dims and "case" in dims):
        table = _merged(table, dims, dim)
    fixed = [name for name in PARAMETERS if name in dataset.coords and not dataset[name].ndim]
    heading = f"{dataset.attrs['study']}: {point_label(dataset, fixed)}".removesuffix(": ")
    if "replica" in dataset.dims:
        draws = f"{dataset.attrs['draws']:,} draws of " if "draws" in dataset.attrs else ""
        heading += f"; {draws}{dataset.sizes['replica']:,} replicas"
    names = [*dims, *(name for name in columns if name in table)]
    cells = [[_cell(row, name) for name in names] for row in table[:MOST_ROWS].to_dict("records")]
    rows = [names, *cells] if dims else [list(pair) for pair in zip(names, cells[0], strict=True)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if len(table) > MOST_ROWS:
        lines.append(
            f"... and {len(table) - MOST_ROWS:,} more rows. `hhjax show --csv` prints all."
        )
    return "\n".join([heading, *lines])
