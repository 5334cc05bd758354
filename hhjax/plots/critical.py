"""The threshold against the range, and the scaling that it and the exponents come from."""

import functools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.archive.summary import sweep_dims, with_error
from hhjax.plots import peak
from hhjax.plots.style import BLACK, Drawer, drawn, series_styles
from hhjax.plots.sweeps import (
    against,
    band,
    error_bars,
    legend,
    styled_series,
    theory_label,
    whole_ticks,
)


def _thresholds(panel: Axes, dataset: xr.Dataset) -> None:
    dims = sweep_dims(dataset)
    along = "L" if "L" in dims else dims[-1]
    against(panel, dataset, along, "b_c", "threshold, $b_c$", theory="b_c_scf")
    if "b" in dataset.coords and not dataset.b.ndim:
        panel.axhline(float(dataset.b), color=BLACK, ls=":", lw=1, label=f"b = {dataset.b:g}")
    legend(panel, {theory_label(dataset): {"ls": "--"}})


def _approach(panel: Axes, dataset: xr.Dataset) -> None:
    ratio = dataset.b_c / dataset.b_c_scf
    gaps = dataset.assign(gap=ratio - 1, gap_se=dataset.b_c_se / dataset.b_c_scf)
    for line, style in against(panel, gaps, "L", "gap", "$b_c$ over the SCF's, less 1"):
        last = line.sortby("L").isel(L=-1)
        guide = last.gap * (line.L / last.L) ** (-2 / 3)
        panel.plot(line.L, guide, color=style["color"], ls=":", lw=1)
    panel.set(xscale="log", yscale="log")
    whole_ticks(panel, dataset.L.values)
    legend(panel, {"$L^{-2/3}$, the law for n = 1": {"ls": ":"}})


def _decay(panel: Axes, dataset: xr.Dataset) -> None:
    title, point, _ = styled_series(dataset, None)[-1]
    for side, style in zip(point.side.values, series_styles(3), strict=True):
        curve = point.sel(side=side)
        label = f"b = {curve.decay_b:.5g}" + (", the threshold" if side == "at" else "")
        band(panel, curve.decay_time, curve, "decay_f", label, style)
    if "delta" in point:
        title = ", ".join(filter(None, (title, _exponent(point, "delta", r"\delta"))))
    panel.set(xscale="log", yscale="log", xlabel="time", ylabel="share infected, f")
    panel.set_title(title, fontsize="medium")
    legend(panel)


def _exponent(point: xr.Dataset, name: str, symbol: str) -> str:
    value = with_error(float(point[name]), float(point[f"{name}_se"]))
    return f"${symbol}$ = {value.replace('+/-', '±')}"


def _scaling(
    variable: str, label: str, name: str, symbol: str, panel: Axes, dataset: xr.Dataset
) -> None:
    for title, point, style in styled_series(dataset, None):
        m = point.scaling_m.values
        values = point[variable].values
        key = ", ".join(filter(None, (title, _exponent(point, name, symbol))))
        error_bars(panel, m, point, variable, key, style)
        side = m ** (1 / dataset.attrs.get("layout_dimensions", 1))
        shape = side ** (float(point[name]) * (1 if name == "z" else -1))
        panel.plot(m, shape * np.exp(np.log(values / shape)[1:].mean()), color=style["color"], lw=1)
    panel.set(xscale="log", yscale="log", xlabel="number of households, m", ylabel=label)
    whole_ticks(panel, dataset.scaling_m.values)
    legend(panel)


def draw(dataset: xr.Dataset) -> Figure:
    if "b_peak" in dataset:
        return peak.draw(dataset)
    spans_ranges = "layout" not in dataset.attrs and bool(dataset.L.max() >= 8 * dataset.L.min())
    drawers: list[Drawer] = []
    if sweep_dims(dataset):
        drawers.append(_thresholds)
    if spans_ranges and "L" in dataset.dims:
        drawers.append(_approach)
    drawers.append(_decay)
    if "z" in dataset:
        drawers += [
            functools.partial(
                _scaling, "scaling_f", "f until extinction", "beta_over_nu", r"\beta/\nu"
            ),
            functools.partial(_scaling, "scaling_time", "mean time to extinction", "z", "z"),
        ]
    return drawn(dataset, drawers, fits_three=True)
