"""An ensemble: its paths over time, its level over a sweep, and its households."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.archive.draws import ends_of, over_draws
from hhjax.archive.summary import sweep_dims
from hhjax.plots import plans, spreading
from hhjax.plots.households import by_group, picture, surviving_point, thinned
from hhjax.plots.style import BLACK, BLUE, GREY, ORANGE, RED, panels
from hhjax.plots.sweeps import against, arms, legend, range_key, theory_label, title_of


def _paths(panel: Axes, point: xr.Dataset) -> None:
    point = thinned(point)
    people = int(point.people if "people" in point else int(point.n) * int(point.m))
    time = point.time.values
    f = point.infected.values / people
    low, high = np.quantile(f, [0.05, 0.95], axis=0)
    marker = "o" if time.size < 3 else None
    panel.fill_between(time, low, high, color=BLUE, alpha=0.2, lw=0, label="90% of replicas")
    paths = panel.plot(time, f[:3].T, color=GREY, lw=0.6)
    paths[0].set_label("single replicas")
    panel.plot(time, f.mean(0), color=BLUE, lw=1.8, marker=marker, label="mean")
    if "f_trajectory" in point:
        panel.plot(time, point.f_trajectory, color=RED, ls="--", label=theory_label(point))
    else:
        panel.axhline(float(point.f_scf), color=RED, ls="--", label=theory_label(point))
    panel.axvline(point.attrs["burn_in"], color=BLACK, ls=":", lw=1, label="end of burn-in")
    settled = f[:, time >= point.attrs["burn_in"]]
    level = max(settled.max(initial=0), float(point.f_scf))
    # Room for the legend. A fall from a high start is cut off, or it would flatten the rest.
    panel.set_ylim(0, 1.35 * (level if level > f.max() / 5 else f.max()) or 1)
    panel.set(xlabel="time", ylabel="share infected")
    panel.set_title(title_of(point), fontsize="medium")
    panel.legend(edgecolor="white", framealpha=1, fontsize="small", ncols=2, loc="upper right")


def _course_over_draws(panel: Axes, point: xr.Dataset) -> None:
    time = point.time.values
    band = ends_of(point, "f_mean")
    panel.fill_between(time, *band, color=BLUE, alpha=0.2, lw=0, label="95% of draws")
    panel.plot(time, point.f_mean, color=BLUE, lw=1.8, label="mean")
    if "f_trajectory" in point:
        panel.plot(time, point.f_trajectory, color=RED, ls="--", label=theory_label(point))
    panel.set(xlabel="time", ylabel="share infected, over all replicas")
    panel.set_ylim(0, 1.3 * np.nan_to_num(band[1]).max() or 1)
    panel.set_title(title_of(point), fontsize="medium")
    legend(panel, ncols=2, loc="upper right")


def _one_level(panel: Axes, point: xr.Dataset) -> None:
    panel.errorbar([0], [float(point.f)], arms(point, "f")[:, None], fmt="o", color=BLUE, capsize=4)
    panel.plot([1], [float(point.f_scf)], "s", color=RED)
    panel.set_xticks([0, 1], ["simulated", theory_label(point)])
    panel.set(xlim=(-0.7, 1.7), ylabel="share infected, f")
    panel.set_title(title_of(point), fontsize="medium")


def _survival(panel: Axes, point: xr.Dataset) -> None:
    alive = point.survival.values
    error = np.sqrt(alive * (1 - alive) / point.sizes["replica"])
    ends = ends_of(point, "survival") if "draws" in point.attrs else (alive - error, alive + error)
    panel.fill_between(point.time, *ends, color=ORANGE, alpha=0.3, lw=0)
    panel.plot(point.time, alive, color=ORANGE)
    panel.set(xlabel="time", ylabel="share of replicas alive", ylim=(0, 1.02))


def _level_over_sweep(panel: Axes, dataset: xr.Dataset) -> None:
    dims = sweep_dims(dataset)
    along = (
        "tau"
        if "tau" in dims
        else max(reversed(dims), key=lambda d: (d != "case", dataset.sizes[d]))
    )
    for line, style in against(panel, dataset, along, "f", "share infected, f", theory="f_scf"):
        if along == "tau" and "f_extrapolated" in line:
            value, error = float(line.f_extrapolated), float(line.f_extrapolated_se)
            panel.errorbar([0], [value], [error], fmt="*", ms=10, capsize=2, color=style["color"])
    extrapolated = {"extrapolated to tau = 0": {"marker": "*", "ls": ""}} if along == "tau" else {}
    legend(panel, {theory_label(dataset): {"ls": "--"}} | extrapolated | range_key(dataset))


def draw(dataset: xr.Dataset) -> Figure:
    if "spreading_from" in dataset.attrs:
        return spreading.draw(over_draws(dataset))
    if "elimination" in dataset:
        return plans.draw(dataset)
    whole = dataset
    dataset = over_draws(dataset)
    point = surviving_point(dataset)
    is_sweep = bool(sweep_dims(dataset))
    drawers: list[tuple[Callable[..., None], xr.Dataset]] = []
    if is_sweep:
        drawers.append((_level_over_sweep, dataset))
    if "draws" in dataset.attrs and "f_mean" in dataset:
        drawers.append((_course_over_draws, point))
    elif "infected" in dataset:
        drawers.append((_paths, point))
    elif not is_sweep:
        drawers.append((_one_level, point))
    if not is_sweep and float(point.get("final_survival", 1)) < 1:
        drawers.append((_survival, point))
    if "people" in dataset:
        drawers.append((by_group, point))
    if "households" in whole:
        drawers.append((picture, whole))
    figure, axes = panels(len(drawers))
    for panel, (drawer, data) in zip(axes, drawers, strict=True):
        drawer(panel, data)
    return figure
