"""What plans show when they are compared: the shares averted, and the coverage that is needed."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from hhjax.config.grid import Grid
from hhjax.ensemble import outcomes
from hhjax.ensemble.coverage import CHANCES, coverage_needed
from hhjax.studies.variables import on_grid
from hhjax.workspace import Arrays

_AVERTED = ("infections", "burden")


def compared(replicas: Arrays, grid: Grid) -> Arrays:
    """What the comparisons need of one point's replicas."""
    kept = {"is_clear": replicas["final_infected"] == 0} if "treat" in grid.dims else {}
    if grid.config.simulation.baseline is not None:
        kept |= {name: replicas[name] for name in _AVERTED if name in replicas}
    return kept


def _averted(grid: Grid, points: Sequence[Arrays]) -> Mapping[str, xr.Variable]:
    """Each point is set against the baseline at the same place in the sweep."""
    each_case = grid.size // len(grid.config.cases)  # the cases are the first dimension
    first = list(grid.config.cases).index(str(grid.config.simulation.baseline)) * each_case
    rows: list[dict[str, float]] = [{} for _ in points]
    for index, own in enumerate(points):
        baseline = points[first + index % each_case]
        for name in (name for name in _AVERTED if name in own):
            rows[index] |= outcomes.averted(f"{name}_averted", own[name], baseline[name])
    return {str(name): array.variable for name, array in on_grid(grid, rows, {}).items()}


def _treat_needed(grid: Grid, points: Sequence[Arrays]) -> Mapping[str, xr.Variable]:
    lines = np.moveaxis(np.arange(grid.size).reshape(grid.shape), grid.dims.index("treat"), -1)
    found = np.empty((2, *lines.shape[:-1], len(CHANCES)))
    for place in np.ndindex(lines.shape[:-1]):
        is_clear = np.column_stack([points[index]["is_clear"] for index in lines[place]])
        found[:, *place] = coverage_needed(grid.axes["treat"], is_clear)
    dims = *(dim for dim in grid.dims if dim != "treat"), "chance"
    return {
        "chance": xr.Variable("chance", np.array(CHANCES)),
        "treat_needed": xr.Variable(dims, found[0]),
        "treat_needed_se": xr.Variable(dims, found[1]),
    }


def with_comparisons(dataset: xr.Dataset, grid: Grid, points: Sequence[Arrays]) -> xr.Dataset:
    """`points` has what `compared` kept of each."""
    if (baseline := grid.config.simulation.baseline) is not None:
        dataset = dataset.assign(_averted(grid, points)).assign_attrs(baseline=baseline)
    return dataset.assign(_treat_needed(grid, points)) if "treat" in grid.dims else dataset
