"""An outbreak from chosen households: its size, survival and width against time."""

import functools

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.plots.households import picture
from hhjax.plots.style import Drawer, drawn
from hhjax.plots.sweeps import band, legend, styled_series, title_of

_LABELS = {
    "cases": "mean number infected",
    "survival": "share of replicas alive",
    "distance_squared": "mean squared distance from the start",
}


def _curves(name: str, panel: Axes, dataset: xr.Dataset) -> None:
    people = dataset.people if "people" in dataset else dataset.n * dataset.m
    curves = dataset.assign(cases=dataset.f_mean * people, cases_se=dataset.f_mean_se * people)
    curves = curves[[name, f"{name}_se"]]
    is_positive = (curves[name] > 0) & (curves.time > 0)
    if is_positive.any():  # powers of time are then straight lines
        curves = curves.where(is_positive)
        panel.set(xscale="log", yscale="log")
    for label, line, style in styled_series(curves, None):
        band(panel, line.time, line, name, label, style)
    panel.set(xlabel="time", ylabel=_LABELS[name])
    if name == "cases":
        panel.set_title(title_of(dataset), fontsize="medium")
        legend(panel)


def draw(dataset: xr.Dataset) -> Figure:
    names = [name for name in _LABELS if name == "cases" or name in dataset]
    drawers: list[Drawer] = [functools.partial(_curves, name) for name in names]
    return drawn(dataset, drawers + [picture] * ("households" in dataset), fits_three=True)
