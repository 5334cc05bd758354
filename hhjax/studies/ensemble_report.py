"""The parts of an ensemble's report that plans, groups, draws and layouts add."""

import math
from itertools import islice

import numpy as np
import xarray as xr

from hhjax.archive.draws import RANGE, ends_of, over_draws, with_range
from hhjax.archive.summary import MOST_ROWS, series, table_text, with_error
from hhjax.config.intervention_section import SWEEPS
from hhjax.studies import from_fit
from hhjax.text import printable

_COSTS = ("doses_mean", "tests_mean")
_SAVINGS = ("burden_averted", "infections_averted", "elimination", "f_final")
_OUTCOMES = ("elimination", "f_final", "f_final_scf", "infections_mean", "burden_mean")


def plan_text(dataset: xr.Dataset) -> str:
    """It leaves out the summaries of a steady state, which a plan moves."""
    costs = [name for name in _COSTS if name in dataset and (dataset[name] > 0).any()]
    columns = [*costs, *(_SAVINGS if "baseline" in dataset.attrs else _OUTCOMES)]
    return table_text(dataset, columns, merged=SWEEPS)


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(c.ljust(width) for c, width in zip(row, widths, strict=True) if width).rstrip()
        for row in table
    ]


def _cells(summary: xr.Dataset, name: str) -> list[str]:
    """Of a variable along one dimension."""
    values = summary[name].values
    if "draws" in summary.attrs:
        return list(map(with_range, values, *ends_of(summary, name)))
    return list(map(with_error, values, summary.get(f"{name}_se", np.nan * summary[name]).values))


def group_text(dataset: xr.Dataset) -> str:
    """The steady level of each size or type, beside the SCF's."""
    dim = next((dim for dim in ("size", "member") if f"f_{dim}" in dataset), None)
    if dim is None or "elimination" in dataset:
        return ""
    level = f"f_{dim}"
    theory = f"f_{dim}_scf"
    rows = (
        [label, printable(str(group)), *cells]
        for label, point in series(over_draws(dataset[[level, f"{level}_se", theory]]))
        for group, *cells in zip(
            point[dim].values, _cells(point, level), _cells(point, theory), strict=True
        )
    )
    lines = _aligned([["", dim, level, theory], *islice(rows, MOST_ROWS)])
    more = ["... and more rows. `hhjax show --csv` prints all."] * (next(rows, None) is not None)
    return "\n".join([*lines, *more])


def _coverage(line: xr.Dataset) -> str:
    """For one chance. A draw whose sweep does not bracket it counts as beyond that end."""
    treat = line.treat.values
    is_reached = line.elimination.max("treat") >= line.chance
    values = line.treat_needed.fillna(xr.where(is_reached, -math.inf, math.inf)).values

    def text(value: float) -> str:
        if math.isinf(value):
            return f"over {treat.max():g}" if value > 0 else f"under {treat.min():g}"
        return f"{value:.2f}"

    if "draw" not in line.dims:
        error = float(line.treat_needed_se)
        return with_error(float(values), error) if np.isfinite(values) else text(float(values))
    low, median, high = np.quantile(values, sorted([0.5, *RANGE.values()]), method="nearest")
    if np.isfinite(values).all():
        return with_range(values.mean(), *np.quantile(values, list(RANGE.values())))
    if low == high:
        return text(low)
    return f"median {text(median)} ({text(low)} to {text(high)})"


def coverage_text(dataset: xr.Dataset) -> str:
    """`treat_needed` for each plan that sweeps its coverage."""
    if "treat_needed" not in dataset or dataset.sizes["treat"] < 2:
        return ""
    needed = dataset[["treat_needed", "treat_needed_se", "elimination", "change_treat"]]
    rows = (
        [label, *(_coverage(line.sel(chance=chance)) for chance in line.chance)]
        for label, line in series(needed, "treat", keeps_draws=True)
        if (line.change_treat.diff("treat").fillna(0) != 0).any()
    )
    heading = ["treat_needed", *(f"for elimination {chance:g}" for chance in dataset.chance.values)]
    return "\n".join(_aligned([heading, *islice(rows, MOST_ROWS)]))


def remarks(dataset: xr.Dataset) -> str:
    """What a reader must know to take the tables rightly."""
    lines = []
    if "baseline" in dataset.attrs:
        lines.append(f"The shares averted are against the case {dataset.attrs['baseline']}.")
    if "draw" in dataset.dims:
        lines.append(
            "Each value is the mean over the draws from the fit, with the range that holds 95% of "
            f"them. A range includes the noise of a draw's {dataset.sizes['replica']:,} replicas."
        )
    if "elimination" in dataset:
        lines += from_fit.notes(dataset)
    if "layout" in dataset.attrs:
        layout = dataset.attrs["layout"]
        lines.append(f"The SCF and the LNA are for random mixing, and not for this {layout}.")
    return "\n".join(lines)
