"""An ensemble: its paths over time, its level over a sweep, and one ring in space and time."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hhjax.archive.summary import point_label, sweep_dims
from hhjax.config.sections import PARAMETERS
from hhjax.plots.style import BLACK, BLUE, GREY, ORANGE, RED, literal, panels
from hhjax.plots.sweeps import against, legend

_MOST_REPLICAS, _MOST_TIMES, _MOST_HOUSEHOLDS = 2048, 1500, 1500  # what a figure can show


def _thinned(point: xr.Dataset) -> xr.Dataset:
    step = -(-point.sizes["time"] // _MOST_TIMES)
    return point.isel(replica=slice(_MOST_REPLICAS), time=slice(None, None, step))


def _title(point: xr.Dataset) -> str:
    return literal(point_label(point, [p for p in PARAMETERS if p in point.coords]))


def liveliest_point(dataset: xr.Dataset) -> xr.Dataset:
    """The first point that mostly survives, since a dead ring shows little."""
    dims = sweep_dims(dataset)
    alive = dataset.get("final_survival", xr.ones_like(dataset.f)).transpose(*dims).clip(max=0.5)
    index = np.unravel_index(np.argmax(alive.values), alive.shape)
    return dataset.isel(dict(zip(dims, index, strict=True)))


def _paths(panel: Axes, point: xr.Dataset) -> None:
    point = _thinned(point)
    people, time = int(point.n) * int(point.m), point.time.values
    f = point.infected.values / people
    low, high = np.quantile(f, [0.05, 0.95], axis=0)
    marker = "o" if time.size < 3 else None
    panel.fill_between(time, low, high, color=BLUE, alpha=0.2, lw=0, label="90% of replicas")
    paths = panel.plot(time, f[:3].T, color=GREY, lw=0.6)
    paths[0].set_label("single replicas")
    panel.plot(time, f.mean(0), color=BLUE, lw=1.8, marker=marker, label="mean")
    panel.axhline(float(point.f_scf), color=RED, ls="--", label="self-consistent field")
    panel.axvline(point.attrs["burn_in"], color=BLACK, ls=":", lw=1, label="end of burn-in")
    settled = f[:, time >= point.attrs["burn_in"]]
    level = max(settled.max(initial=0), float(point.f_scf))
    # Room for the legend. A fall from a high start is cut off, or it would flatten the rest.
    panel.set_ylim(0, 1.35 * (level if level > f.max() / 5 else f.max()) or 1)
    panel.set(xlabel="time", ylabel="share infected")
    panel.set_title(_title(point), fontsize="medium")
    panel.legend(edgecolor="white", framealpha=1, fontsize="small", ncols=2, loc="upper right")


def _one_level(panel: Axes, point: xr.Dataset) -> None:
    panel.errorbar([0], [float(point.f)], [float(point.f_se)], fmt="o", color=BLUE, capsize=4)
    panel.plot([1], [float(point.f_scf)], "s", color=RED)
    panel.set_xticks([0, 1], ["simulated", "self-consistent field"])
    panel.set(xlim=(-0.7, 1.7), ylabel="share infected, f")
    panel.set_title(_title(point), fontsize="medium")


def _survival(panel: Axes, point: xr.Dataset) -> None:
    alive = point.survival.values
    error = np.sqrt(alive * (1 - alive) / point.sizes["replica"])
    panel.fill_between(point.time, alive - error, alive + error, color=ORANGE, alpha=0.3, lw=0)
    panel.plot(point.time, alive, color=ORANGE)
    panel.set(xlabel="time", ylabel="share of replicas alive", ylim=(0, 1.02))


def space_time(panel: Axes, dataset: xr.Dataset) -> None:
    point = _thinned(liveliest_point(dataset))
    n, m = int(point.n), min(int(point.m), _MOST_HOUSEHOLDS)
    replica = (
        int(point.extinction_time.fillna(np.inf).argmax("replica"))
        if "extinction_time" in point
        else 0
    )
    counts = point.households.isel(replica=replica, household=slice(m))
    mesh = panel.pcolormesh(
        np.arange(m),
        point.time,
        counts,
        cmap=colormaps["Blues"].resampled(n + 1),
        vmin=-0.5,
        vmax=n + 0.5,
        shading="nearest",
        rasterized=True,
    )
    assert panel.figure is not None
    panel.figure.colorbar(
        mesh, ax=panel, label="infected in the household", ticks=MaxNLocator(integer=True)
    )
    panel.set(xlabel="household", ylabel="time")
    panel.set_title(f"one ring: {_title(point)}", fontsize="medium")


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
    legend(panel, {"self-consistent field": {"ls": "--"}} | extrapolated)


def draw(dataset: xr.Dataset) -> Figure:
    point, is_sweep = liveliest_point(dataset), bool(sweep_dims(dataset))
    drawers: list[tuple[Callable[..., None], xr.Dataset]] = [
        (_level_over_sweep, dataset)
    ] * is_sweep
    if "infected" in dataset:
        drawers.append((_paths, point))
    elif not is_sweep:
        drawers.append((_one_level, point))
    if not is_sweep and float(point.get("final_survival", 1)) < 1:
        drawers.append((_survival, point))
    drawers += [(space_time, dataset)] * ("households" in dataset)
    figure, axes = panels(len(drawers))
    for panel, (drawer, data) in zip(axes, drawers, strict=True):
        drawer(panel, data)
    return figure
