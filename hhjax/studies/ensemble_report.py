"""The parts of an ensemble's report that plans, groups and layouts add."""

from itertools import islice

import xarray as xr

from hhjax.archive.summary import MOST_ROWS, series, table_text, with_error
from hhjax.text import printable

_PLAN_COLUMNS = ("elimination", "f_final", "f_final_scf", "infections_mean")


def plan_text(dataset: xr.Dataset) -> str:
    """It leaves out the summaries of a steady state, which a plan moves."""
    return table_text(dataset, _PLAN_COLUMNS)


def group_text(dataset: xr.Dataset) -> str:
    """The steady level of each size or type, beside the SCF's."""
    dim = next((dim for dim in ("size", "member") if f"f_{dim}" in dataset), None)
    if dim is None or "elimination" in dataset:
        return ""
    names = f"f_{dim}", f"f_{dim}_se", f"f_{dim}_scf"
    rows = (
        [label, printable(str(group)), with_error(level, error), with_error(theory)]
        for label, point in series(dataset[list(names)])
        for group, level, error, theory in zip(
            *(point[name].values for name in (dim, *names)), strict=True
        )
    )
    table = [["", dim, names[0], names[2]], *islice(rows, MOST_ROWS)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width)
        for row in table
    ]
    more = ["... and more rows. `hhjax show --csv` prints all."] * (next(rows, None) is not None)
    return "\n".join([*map(str.rstrip, lines), *more])


def scf_label(dataset: xr.Dataset) -> str:
    if "layout" not in dataset.attrs:
        return ""
    return f"The SCF and the LNA are for random mixing, and not for this {dataset.attrs['layout']}."
