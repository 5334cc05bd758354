"""Plans compared: their levels over time with the times at which they act, and their outcomes."""

import functools
import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.archive.draws import ends_of, over_draws
from hhjax.archive.summary import sweep_dims
from hhjax.config.intervention_section import SWEEPS
from hhjax.plots.decision import decision, settings
from hhjax.plots.households import picture
from hhjax.plots.style import GREY, Drawer, panels
from hhjax.plots.sweeps import (
    MOST_LINES,
    Style,
    against,
    legend,
    range_key,
    styled_series,
    theory_label,
)

_ROW = 0.035  # the height of one plan's marks, as a share of the panel's
_SPANS: dict[str, Style] = {
    "change_scales": {"lw": 4, "alpha": 0.4, "solid_capstyle": "butt"},
    "change_detect": {"lw": 2, "ls": ":"},
}
_MOST_BANDS = 4
_OUTCOMES = {
    "elimination": "chance of nobody infected at the end",
    "f_final": "share infected at the end",
    "infections_mean": "new infections",
}


def _few_curves(dataset: xr.Dataset) -> xr.Dataset:
    """If there are too many curves, each case in the middle of the sweep.

    Bands of draws overlap, so fewer fit. The longest sweeps are cut first.
    """
    dims = sweep_dims(dataset)
    most = _MOST_BANDS if "draws" in dataset.attrs else MOST_LINES
    for dim in sorted((dim for dim in dims if dim != "case"), key=dataset.sizes.__getitem__)[::-1]:
        count = math.prod(dataset.sizes[dim] for dim in dims)
        if count > most and count > dataset.sizes[dim]:
            dataset = dataset.isel({dim: [dataset.sizes[dim] // 2]})
    return dataset


def _marks(panel: Axes, point: xr.Dataset, row: int, style: Style) -> None:
    """A tick for each round, a bar while a rate is scaled, and dots while cases are detected."""
    point = point.dropna("change", subset=["change_time"])
    times = point.change_time.values
    height = 1 - _ROW * (row + 0.5)
    look: Style = {"color": style["color"], "transform": panel.get_xaxis_transform()}
    ends = np.append(times[1:], np.max([point.time.values[-1], *times[-1:]]))[: len(times)]
    for name in (name for name in _SPANS if name in point):
        holds = point[name].values > 0
        bars = np.column_stack([times[holds], ends[holds], np.full(holds.sum(), np.nan)]).ravel()
        panel.plot(bars, np.full(bars.size, height), **_SPANS[name], **look)
    treated = times[point.change_treat.values > 0]
    panel.plot(treated, np.full(treated.size, height), "|", ms=6, **look)


def _levels(panel: Axes, dataset: xr.Dataset) -> None:
    chosen = styled_series(_few_curves(dataset), None)
    shade = 0.13 if "draws" in dataset.attrs else 0.3
    for row, (label, point, style) in enumerate(chosen):
        time = point.time.values
        level = point.f_mean.values
        colour = style["color"]
        marker = style["marker"]
        dots: Style = {"marker": marker, "ms": 4, "markevery": max(len(time) // 12, 1)}
        panel.plot(time, level, color=colour, lw=1.4, label=label or "simulated", **dots)
        panel.fill_between(time, *ends_of(point, "f_mean"), color=colour, alpha=shade, lw=0)
        panel.plot(time, point.f_trajectory.values, color=colour, ls="--", lw=0.9)
        _marks(panel, point, row, style)
    curves = [
        (p.f_mean.values, p.f_trajectory.values, ends_of(p, "f_mean")[1]) for _, p, _ in chosen
    ]
    highest = float(np.nan_to_num(curves).max())
    panel.set_ylim(0, (highest or 1) / (0.96 - _ROW * len(chosen)))
    panel.set(xlabel="time", ylabel="share infected, over all replicas")
    if len(chosen) < (plans := dataset.f.size):
        panel.set_title(f"{len(chosen)} of {plans} plans", fontsize="medium")
    keys: dict[str, Style] = {theory_label(dataset): {"ls": "--"}}
    keys |= range_key(dataset, lw=8, alpha=0.2)
    if dataset.change_treat.max() > 0:
        keys["treatment"] = {"ls": "", "marker": "|"}
    if dataset.change_scales.max() > 0:
        keys["rates scaled"] = {"lw": 4, "color": GREY}
    if "change_detect" in dataset:
        keys["cases detected"] = {"lw": 2, "ls": ":"}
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
    keys = range_key(dataset) | ({theory_label(dataset): {"ls": "--"}} if theory else {})
    if keys or len(sweep_dims(dataset)) > 1:
        legend(panel, keys)


def draw(dataset: xr.Dataset) -> Figure:
    summary = over_draws(dataset)
    drawers: list[tuple[Drawer, xr.Dataset]] = [(_levels, summary)]
    if sweep_dims(summary):
        names = list(_OUTCOMES)
        has_doses = "doses_mean" in summary and (summary.doses_mean > 0).any()
        if has_doses and {"case", *SWEEPS} & set(summary.dims):
            drawers += [(decision, setting) for setting in settings(summary)]
            names = names if summary.elimination.any() else names[1:]
            names = names[: 2 - len(drawers) % 2]  # so that they fill their rows
        drawers += [(functools.partial(_outcome, name), summary) for name in names]
    if "households" in dataset:
        drawers.append((picture, dataset))
    figure, axes = panels(len(drawers))
    for panel, (drawer, data) in zip(axes, drawers, strict=True):
        drawer(panel, data)
    return figure
