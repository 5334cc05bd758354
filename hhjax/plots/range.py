"""The level, survival and correlations against the range."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.plots.households import picture
from hhjax.plots.style import GREY, Drawer, drawn
from hhjax.plots.sweeps import against, band, legend, styled_series, theory_label


def _level(panel: Axes, dataset: xr.Dataset) -> None:
    against(panel, dataset, "L", "f", "share infected among the living, f", theory="f_scf")
    panel.set_ylim(bottom=0)
    legend(panel, {theory_label(dataset): {"ls": "--"}})


def _survival(panel: Axes, dataset: xr.Dataset) -> None:
    for line, style in against(panel, dataset, "L", "final_survival", "share alive at the end"):
        panel.plot(line.L, line.final_survival, color=style["color"], lw=0.6)
    panel.axhline(0.5, color=GREY, ls=":", lw=1, label="a half, which defines $L_c$")
    legend(panel)


def _covariance(panel: Axes, dataset: xr.Dataset) -> None:
    """Each series where its correlations are strongest against the household's own variance."""
    for title, line, style in styled_series(dataset, "L"):
        living = line.get("final_survival", xr.ones_like(line.f)).fillna(1) >= 0.5
        point = line.isel(L=int(living.argmax("L"))).isel(distance=slice(1, None))
        is_clear = (point.covariance > 2 * point.covariance_se).values
        clear = point.isel(distance=np.logical_and.accumulate(is_clear))
        label = ", ".join(filter(None, (title, f"L = {point.L.item()}")))
        band(panel, clear.distance, clear, "covariance", label, style)
    panel.set(xlabel="distance, in households", ylabel="covariance of two households' counts")
    if any(len(line.get_xydata()) for line in panel.lines):  # type: ignore[arg-type]
        panel.set_yscale("log")
    legend(panel)


def _length(panel: Axes, dataset: xr.Dataset) -> None:
    against(panel, dataset, "L", "correlation_length", "correlation length, in households")
    panel.set_ylim(bottom=0)
    legend(panel)


def draw(dataset: xr.Dataset) -> Figure:
    drawers: list[Drawer] = [_level]
    if "final_survival" in dataset:
        drawers.append(_survival)
    drawers += [_covariance, _length]
    if "households" in dataset:
        drawers.append(picture)
    return drawn(dataset, drawers)
