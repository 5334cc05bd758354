"""Figures of the self-consistent field."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hhjax.config.sections import PARAMETERS
from hhjax.plots.style import AXIS_LABELS, BLUE, literal, panels, series_styles

_LINES = 12
_MAPS = 4
_MARKED_POINTS = 25
_LABELS = AXIS_LABELS | {
    "f_member": "share infected, by type",
    "f_final": "share infected at the end",
    "f_trajectory": AXIS_LABELS["f"],
    "sigma_household": r"standard deviation in a household, $\sigma$",
}

_Painter = Callable[[Axes], None]


def draw(dataset: xr.Dataset) -> Figure:
    """The panels that suit the sweep of a `study: scf` archive."""
    dataset = dataset.squeeze([dim for dim in dataset["f"].dims if dataset.sizes[dim] == 1])
    painters = _sweep_panels(dataset) if dataset["f"].ndim else _point_panels(dataset)
    if "f_trajectory" in dataset:
        painters.append(partial(_lines, dataset["f_trajectory"], "time"))
    figure, axes = panels(len(painters), columns=3 if len(painters) == 3 else 2)
    for paint, panel in zip(painters, axes, strict=True):
        paint(panel)
    fixed = _label(dataset, [name for name in ("case", *PARAMETERS) if _is_fixed(dataset, name)])
    figure.suptitle(f"Self-consistent field: {fixed}" if fixed else "Self-consistent field")
    return figure


def _point_panels(dataset: xr.Dataset) -> list[_Painter]:
    painters: list[_Painter] = [partial(_distribution, dataset)]
    if "f_member" in dataset:
        painters.append(partial(_lines, dataset["f_member"], "member"))
    return painters


def _sweep_panels(dataset: xr.Dataset) -> list[_Painter]:
    f = dataset["f"]
    numeric = [str(dim) for dim in f.dims if dim != "case"]
    numeric.sort(key=lambda dim: (dim != "b", -f.sizes[dim]))
    x = numeric[0] if numeric else "case"
    names = ("f_final",) if "f_final" in dataset else ("f", "sigma_household", "f_member")
    variables = [dataset[name] for name in names if name in dataset]
    if len(numeric) < 2 or f.sizes[numeric[1]] <= _LINES:
        return [partial(_lines, variable, x) for variable in variables]
    y = numeric[1]
    return [partial(_heat_map, *cut, x, y) for data in variables for cut in _maps(data, x, y)]


def _maps(data: xr.DataArray, x: str, y: str) -> list[tuple[xr.DataArray, str]]:
    cuts, total = _slices(data, (x, y), _MAPS)
    note = f" (one of {total:,})" if len(cuts) < total else ""
    return [(cut, label + note) for cut, label in cuts]


def _is_fixed(dataset: xr.Dataset, name: str) -> bool:
    if name not in dataset.coords or dataset[name].ndim:
        return False
    return name == "case" or not dataset[name].isnull()


def _label(data: xr.DataArray | xr.Dataset, names: Sequence[Hashable]) -> str:
    values = {name: data[name].item() for name in names}
    return ", ".join(
        literal(value) if isinstance(value, str) else f"{name} = {value:.4g}"
        for name, value in values.items()
    )


def _slices(
    data: xr.DataArray, kept: Sequence[str], most: int
) -> tuple[list[tuple[xr.DataArray, str]], int]:
    """Labelled slices over the other dimensions, evenly thinned to `most`, and their number."""
    others = [dim for dim in data.dims if dim not in kept]
    shape = [data.sizes[dim] for dim in others]
    total = math.prod(shape)
    picks = np.linspace(0, total - 1, min(total, most)).round().astype(int)
    slices = [data.isel(dict(zip(others, np.unravel_index(i, shape), strict=True))) for i in picks]
    return [(part, _label(part, others)) for part in slices], total


def _scale(values: np.ndarray) -> str:
    """Logarithmic for values that span decades and are spaced more evenly in their logs."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 30 * values[0]:
        return "linear"
    return "log" if np.median(values) < (values[0] + values[-1]) / 4 else "linear"


def _lines(data: xr.DataArray, x: str, panel: Axes) -> None:
    cuts, total = _slices(data, [x], _LINES)
    named = x in ("case", "member")
    for (cut, label), style in zip(cuts, series_styles(len(cuts)), strict=True):
        if named:
            style["linestyle"] = "none"
        elif cut.size > _MARKED_POINTS:
            style["marker"] = None
        line = cut if named else cut.sortby(x)
        positions = np.arange(line.size) if named else line[x].values
        panel.plot(positions, line.values, label=label, markersize=5, clip_on=False, **style)
    _label_x_axis(panel, data[x].values, x, named)
    panel.set_ylabel(_LABELS[str(data.name)])
    panel.set_ylim(bottom=0)
    if total > 1:
        if x == "time":  # rounds and seasons fill the panel, so the legend needs room above
            panel.set_ylim(top=panel.get_ylim()[1] * (1 + 0.09 * min(len(cuts), 6)))
        title = f"{len(cuts)} of {total:,} lines" if len(cuts) < total else None
        panel.legend(title=title, fontsize="small", frameon=False, ncols=1 + (len(cuts) > 6))


def _label_x_axis(panel: Axes, values: np.ndarray, x: str, named: bool) -> None:
    panel.set_xlabel(_LABELS.get(x, x))
    if named:
        panel.set_xticks(range(len(values)), [literal(value) for value in values])
        panel.tick_params(axis="x", labelrotation=90 if len(values) > 6 else 0)
        panel.set_xlim(-0.5, len(values) - 0.5)
        return
    panel.set_xscale(_scale(np.sort(values)))
    if x == "n" and panel.get_xscale() == "linear":
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))


def _heat_map(data: xr.DataArray, title: str, x: str, y: str, panel: Axes) -> None:
    grid = data.sortby([x, y]).transpose(y, x)
    across, up = grid[x].values, grid[y].values
    mesh = panel.pcolormesh(_edges(across), _edges(up), grid.values, vmin=0, rasterized=True)
    panel.figure.colorbar(mesh, ax=panel, label=_LABELS[str(data.name)])
    _label_x_axis(panel, across, x, named=False)
    panel.set(ylabel=_LABELS[y], yscale=_scale(up), title=title)


def _edges(values: np.ndarray) -> np.ndarray:
    """Cell edges that stop at the outer values, so that no cell shows a negative rate."""
    return np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])


def _distribution(dataset: xr.Dataset, panel: Axes) -> None:
    chances = dataset["household_distribution"].dropna("k")
    panel.bar(
        chances["k"].values, chances.values, color=BLUE, width=0.8 if chances.size < 60 else 1
    )
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="infected in a household, $k$", ylabel="share of households")
    panel.set_title(f"$f$ = {float(dataset['f']):.4g}")
