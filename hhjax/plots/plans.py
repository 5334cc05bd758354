"""Plans compared: their levels over time with the times at which they act, and their outcomes."""

import functools
import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.archive.summary import sweep_dims
from hhjax.plots.households import picture
from hhjax.plots.style import GREY, Drawer, drawn
from hhjax.plots.sweeps import MOST_LINES, Style, against, legend, styled_series, theory_label

_ROW = 0.035  # the height of one plan's marks, as a share of the panel's
_OUTCOMES = {
    "elimination": "chance of nobody infected at the end",
    "f_final": "share infected at the end",
    "infections_mean": "new infections",
}


def _one_for_each_case(dataset: xr.Dataset) -> xr.Dataset:
    """If there are too many curves, each case in the middle of the sweep."""
    dims = sweep_dims(dataset)
    if "case" not in dims or math.prod(dataset.sizes[dim] for dim in dims) <= MOST_LINES:
        return dataset
    return dataset.isel({dim: [dataset.sizes[dim] // 2] for dim in dims if dim != "case"})


def _marks(panel: Axes, point: xr.Dataset, row: int, style: Style) -> None:
    """A tick for each treatment, and a bar while a rate is scaled."""
    point = point.dropna("change", subset=["change_time"])
    times = point.change_time.values
    height = 1 - _ROW * (row + 0.5)
    look: Style = {"color": style["color"], "transform": panel.get_xaxis_transform()}
    ends = np.append(times[1:], np.max([point.time.values[-1], *times[-1:]]))[: len(times)]
    scaled = point.change_scales.values > 0
    bars = np.column_stack([times[scaled], ends[scaled], np.full(scaled.sum(), np.nan)]).ravel()
    panel.plot(bars, np.full(bars.size, height), lw=4, alpha=0.4, solid_capstyle="butt", **look)
    treated = times[point.change_treat.values > 0]
    panel.plot(treated, np.full(treated.size, height), "|", ms=6, **look)


def _levels(panel: Axes, dataset: xr.Dataset) -> None:
    chosen = styled_series(_one_for_each_case(dataset), None)
    for row, (label, point, style) in enumerate(chosen):
        time = point.time.values
        level = point.f_mean.values
        error = point.f_mean_se.values
        colour = style["color"]
        marker = style["marker"]
        dots: Style = {"marker": marker, "ms": 4, "markevery": max(len(time) // 12, 1)}
        panel.plot(time, level, color=colour, lw=1.4, label=label or "simulated", **dots)
        panel.fill_between(time, level - error, level + error, color=colour, alpha=0.3, lw=0)
        panel.plot(time, point.f_trajectory.values, color=colour, ls="--", lw=0.9)
        _marks(panel, point, row, style)
    highest = max(
        float(p[name].fillna(0).max()) for _, p, _ in chosen for name in ("f_mean", "f_trajectory")
    )
    panel.set_ylim(0, (highest or 1) / (0.96 - _ROW * len(chosen)))
    panel.set(xlabel="time", ylabel="share infected, over all replicas")
    if len(chosen) < (plans := dataset.f.size):
        panel.set_title(f"{len(chosen)} of {plans} plans", fontsize="medium")
    keys: dict[str, Style] = {theory_label(dataset): {"ls": "--"}}
    if dataset.change_treat.max() > 0:
        keys["treatment"] = {"ls": "", "marker": "|"}
    if dataset.change_scales.max() > 0:
        keys["rates scaled"] = {"lw": 4, "color": GREY}
    legend(panel, keys, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)


def _outcome(name: str, panel: Axes, dataset: xr.Dataset) -> None:
    along = max(reversed(sweep_dims(dataset)), key=lambda dim: (dim != "case", dataset.sizes[dim]))
    theory = "f_final_scf" if name == "f_final" else None
    for line, style in against(panel, dataset, along, name, _OUTCOMES[name], theory):
        if along != "case" and not theory:
            panel.plot(line[along].values, line[name].values, color=style["color"], lw=0.6)
    if name == "elimination":
        panel.set_ylim(-0.03, 1.03)
    else:
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
    if along == "case":
        panel.margins(x=0.2)
    if theory or len(sweep_dims(dataset)) > 1:
        legend(panel, {theory_label(dataset): {"ls": "--"}} if theory else None)


def draw(dataset: xr.Dataset) -> Figure:
    drawers: list[Drawer] = [_levels]
    if sweep_dims(dataset):
        drawers += [functools.partial(_outcome, name) for name in _OUTCOMES]
    if "households" in dataset:
        drawers.append(picture)
    return drawn(dataset, drawers)
