"""Panels on the households of one point: their levels by size or type, and where the cases are."""

import math

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hhjax.archive.summary import sweep_dims
from hhjax.plots.style import BLUE, RED, literal
from hhjax.plots.sweeps import arms, legend, range_key, theory_label, title_of

# What a figure can show.
_MOST_REPLICAS = 2048
_MOST_TIMES = 1500
_MOST_HOUSEHOLDS = 1500


def thinned(point: xr.Dataset) -> xr.Dataset:
    step = -(-point.sizes["time"] // _MOST_TIMES)
    return point.isel(replica=slice(_MOST_REPLICAS), time=slice(None, None, step))


def surviving_point(dataset: xr.Dataset) -> xr.Dataset:
    """The first point that mostly survives, since a dead population shows little."""
    dims = sweep_dims(dataset)
    alive = dataset.get("final_survival", xr.ones_like(dataset.f)).fillna(1).transpose(*dims)
    index = np.unravel_index(np.argmax(alive.values.clip(max=0.5)), alive.shape)
    return dataset.isel(dict(zip(dims, index, strict=True)))


def by_group(panel: Axes, point: xr.Dataset) -> None:
    dim = "size" if "f_size" in point else "member"
    x = point[dim].values if dim == "size" else np.arange(point.sizes[dim])
    level, theory = (point[f"f_{dim}{end}"].values for end in ("", "_scf"))
    error = arms(point, f"f_{dim}")
    panel.errorbar(x, level, error, fmt="o", ms=4, color=BLUE, capsize=2, label="simulated")
    panel.plot(x, theory, "_", ms=18, color=RED, label=theory_label(point))
    if dim == "size":
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        panel.set_xticks(x, map(literal, point.member.values))
        panel.set_xlim(-0.7, len(x) - 0.3)
    panel.set(xlabel="household size" if dim == "size" else "member", ylabel="share infected")
    panel.set_ylim(bottom=0)
    legend(panel, range_key(point))


def picture(panel: Axes, dataset: xr.Dataset) -> None:
    """The replica that lives longest: a plane at one time, and any other layout through time."""
    point = thinned(surviving_point(dataset))
    lives = point.extinction_time.fillna(np.inf).values if "extinction_time" in point else [np.inf]
    one = point.isel(replica=int(np.argmax(lives)))
    m = int(point.m)
    name = dataset.attrs.get("layout", "ring")
    if dataset.attrs.get("layout_dimensions") == 2:
        last = max(int(np.searchsorted(one.time.values, np.max(lives))) - 1, 0)
        x = y = np.arange(math.isqrt(m))
        counts = one.households.isel(time=last, household=slice(m)).values.reshape(len(y), len(x))
        panel.set(xlabel="column", ylabel="row", aspect="equal")
        name += f" at time {one.time.values[last]:g}"
    else:
        x, y = np.arange(min(m, _MOST_HOUSEHOLDS)), one.time.values
        counts = one.households.isel(household=slice(len(x))).values
        panel.set(xlabel="household", ylabel="time")
    most = int(point.n) if "n" in point.coords else max(int(counts.max()), 1)
    colours = colormaps["Blues"].resampled(most + 1)
    mesh = panel.pcolormesh(
        x, y, counts, cmap=colours, vmin=-0.5, vmax=most + 0.5, shading="nearest", rasterized=True
    )
    assert panel.figure is not None
    panel.figure.colorbar(
        mesh, ax=panel, label="infected in the household", ticks=MaxNLocator(integer=True)
    )
    panel.set_title(f"one {name}\n{title_of(point)}", fontsize="medium")
