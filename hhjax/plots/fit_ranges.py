"""The figure of fits at several ranges: the rates and the log-likelihood against `L`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.plots.style import AXIS_LABELS, BLUE, GREY, literal, panels
from hhjax.studies.fit.range_report import DROP
from hhjax.studies.fit.report import groups

_MOST_GROUPS, _MOST_TICKS = 6, 12
_TITLES = {"w": "Within households", "b": "Between households"}


def draw(dataset: xr.Dataset) -> Figure:
    """One row of panels for each of the first few groups."""
    fits = list(groups(dataset))
    figure, axes = panels(3 * len(fits[:_MOST_GROUPS]), columns=3)
    if len(fits) > _MOST_GROUPS:
        figure.suptitle(f"The first {_MOST_GROUPS} of {len(fits)} groups")
    for row, (group, fit) in enumerate(fits[:_MOST_GROUPS]):
        own = axes[3 * row : 3 * row + 3]
        for panel, name in zip(own, _TITLES, strict=False):
            _rate(panel, fit.sel(parameter=name), name, dataset.attrs["rate_unit"])
        _heights(own[2], fit)
        for panel in own:
            _range_axis(panel, fit, dataset.attrs["layout"])
            panel.legend(fontsize="small")
            if group:
                panel.set_title(f"{literal(group[:30])}: {panel.get_title()}", fontsize="medium")
    return figure


def _rate(axes: Axes, fit: xr.Dataset, name: str, unit: str) -> None:
    value = fit["estimate"].values
    arms = np.abs([fit["lower"].values - value, fit["upper"].values - value])
    axes.errorbar(fit["L"], value, arms, fmt="o", color=BLUE, capsize=3, label="at that range")
    axes.axhline(float(fit["mixing_estimate"]), color=GREY, linestyle="--", label="random mixing")
    if np.isfinite(ends := [float(fit["mixing_lower"]), float(fit["mixing_upper"])]).all():
        axes.axhspan(*ends, color=GREY, alpha=0.15, linewidth=0)
    unit = unit.replace("the same unit as the given", "the unit of")
    axes.set(ylabel=f"{name}, {unit}", title=f"{_TITLES[name]}, with 95% intervals")


def _heights(axes: Axes, fit: xr.Dataset) -> None:
    gains = (fit["log_likelihood"] - fit["mixing_log_likelihood"]).values
    best = np.max(gains, where=np.isfinite(gains), initial=0)
    errors = fit["log_likelihood_se"].values
    axes.errorbar(fit["L"], gains, errors, fmt="o", color=BLUE, capsize=3, label="at that range")
    axes.axhline(0, color=GREY, linestyle="--", label="random mixing")
    axes.axhspan(best - DROP, best, color=BLUE, alpha=0.1, lw=0, label=f"within {DROP} of the best")
    axes.set(ylabel="log-likelihood, less that of random mixing", title="What the counts say of L")


def _range_axis(axes: Axes, fit: xr.Dataset, layout: str) -> None:
    ranges = fit["L"].values
    axes.set(xscale="log", xlabel=f"{AXIS_LABELS['L']}, on a {layout}")
    axes.set_xlim(ranges.min() / 1.4, ranges.max() * 1.4)
    if len(ranges) <= _MOST_TICKS:
        axes.set_xticks(ranges, [str(L) for L in ranges])
        axes.minorticks_off()
    for L in ranges[(fit["status"].sel(parameter="b") == "withheld").values]:
        place = axes.get_xaxis_transform()
        axes.text(L, 0.5, "withheld", transform=place, rotation=90, ha="center", va="center")
