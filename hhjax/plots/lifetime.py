"""The log of the lifetime against the number of households, with the action's slope."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.archive.summary import sweep_dims
from hhjax.plots.style import AXIS_LABELS, BLACK, panels
from hhjax.plots.sweeps import Style, against, legend, title_of

_SLOPE: Style = {"ls": "--", "lw": 1}
_ACTION = "action, for random mixing"


def _lifetimes(panel: Axes, dataset: xr.Dataset, along: str) -> None:
    drawn = against(panel, dataset, along, "log10_lifetime", r"$\log_{10}$ lifetime")
    if along != "m":
        return legend(panel)
    panel.set_xscale("linear")
    panel.xaxis.set_major_formatter("{x:g}")
    # Lines that share an action get one slope, through the longest of their lifetimes.
    anchors: dict[float, tuple[float, float, np.ndarray, str]] = {}
    for line, style in drawn:
        m = line.m.values
        logs = line.log10_lifetime.values
        panel.plot(m, logs, color=style["color"], lw=0.8)
        if np.isfinite(logs).any() and (action := float(line.action[-1])) > 0:
            last = np.flatnonzero(np.isfinite(logs))[-1]
            if logs[last] > anchors.get(action, (-math.inf,))[0]:
                anchors[action] = logs[last], m[last], m, style["color"]
    for action, (height, at, m, colour) in anchors.items():
        ends = np.array([0.9 * m.min(), 1.05 * m.max()])
        heights = height + action * (ends - at) / math.log(10)
        panel.plot(ends, heights, color=colour, **_SLOPE)
    return legend(panel, {"slope of the action": _SLOPE} if anchors else {})


def _exponents(panel: Axes, dataset: xr.Dataset) -> None:
    largest = dataset.sortby("m").isel(m=-1)
    dims = sweep_dims(largest)
    along = "L" if "L" in dims else dims[-1]
    against(panel, largest, along, "lifetime_exponent", "slope of ln lifetime against m", "action")
    panel.axhline(0, color=BLACK, lw=0.5)
    legend(panel, {_ACTION: _SLOPE})


def draw(dataset: xr.Dataset) -> Figure:
    dims = sweep_dims(dataset)
    title = title_of(dataset)
    has_exponents = "lifetime_exponent" in dataset and len(dims) > 1
    figure, axes = panels(1 + has_exponents)
    if dims:
        _lifetimes(axes[0], dataset, "m" if "m" in dims else dims[-1])
    else:
        _lifetimes(axes[0], dataset.expand_dims("m"), "m")
        axes[0].set_xlabel(AXIS_LABELS["m"])
    if has_exponents:
        _exponents(axes[1], dataset)
    figure.suptitle(title, fontsize="medium")
    return figure
