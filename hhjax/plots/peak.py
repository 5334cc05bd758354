"""The susceptibility of a finite population against `b`, beside the predicted thresholds."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from hhjax.archive.summary import sweep_dims, with_error
from hhjax.plots.style import AXIS_LABELS, Drawer, drawn
from hhjax.plots.sweeps import (
    Style,
    against,
    error_bars,
    legend,
    styled_series,
    theory_label,
    title_of,
)

_CHI = r"susceptibility, $\chi$"
_SPECTRAL = "spectral threshold"
_NEAR = 0.55  # of the peak's height: the points that the close view shows


def _mark_peaks(panel: Axes, line: xr.Dataset, style: Style) -> None:
    for name in ("b_peak", "b_second_peak"):
        if np.isfinite(b := float(line[name])):
            error = float(line[f"{name}_se"])
            panel.axvline(b, color=style["color"], lw=1)
            panel.axvspan(b - error, b + error, color=style["color"], alpha=0.2, lw=0)


def _add_link_rate_axis(panel: Axes, dataset: xr.Dataset) -> None:
    """If one factor converts `b` at all points."""
    if "curve_link_rate" not in dataset:
        return
    factors = (dataset.curve_link_rate / dataset.curve_b).values.ravel()
    factors = factors[np.isfinite(factors)]
    if factors.size and np.ptp(factors) < 1e-9 * factors[0]:
        top = panel.secondary_xaxis("top", (lambda b: b * factors[0], lambda x: x / factors[0]))
        top.set_xlabel(AXIS_LABELS["link_rate"])
        if panel.get_xscale() == "log":
            _plain_ticks(top.xaxis)


def _plain_ticks(axis: Axis) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _curves(panel: Axes, dataset: xr.Dataset) -> None:
    theories = {"b_c_scf": (theory_label(dataset), "--")}
    if "b_c_spectral" in dataset:
        theories["b_c_spectral"] = _SPECTRAL, ":"
    for label, line, style in styled_series(dataset, None):
        error_bars(panel, line.curve_b.values, line, "chi", label, style)
        _mark_peaks(panel, line, style)
        for name, (_, dashes) in theories.items():
            if np.isfinite(b := float(line[name])):
                panel.axvline(b, color=style["color"], ls=dashes, lw=1.2)
    if dataset.chi.notnull().any():
        panel.set(xscale="log", yscale="log")
        _plain_ticks(panel.xaxis)
        _add_link_rate_axis(panel, dataset)
    panel.set(xlabel=AXIS_LABELS["b"], ylabel=_CHI)
    has_peak = dataset.b_peak.notnull().any()
    note = "a finite population's peak is not a true threshold" if has_peak else "no peak in reach"
    panel.set_title(f"{title_of(dataset)}\n{note}", fontsize="medium")
    keys: dict[str, Style] = {"peak": {}} if has_peak else {}
    legend(panel, keys | {label: {"ls": dashes} for label, dashes in theories.values()})


def _close_view(panel: Axes, dataset: xr.Dataset) -> None:
    _, line, style = styled_series(dataset, None)[0]
    nearest = int(abs(line.curve_b - line.b_peak).argmin("point"))
    is_far = ~(line.chi.values > _NEAR * float(line.chi_peak))
    runs = np.cumsum(is_far)
    near = line.isel(point=(runs == runs[nearest]) & ~is_far)
    error_bars(panel, near.curve_b.values, near, "chi", "", style)
    limits = panel.get_xlim()
    _mark_peaks(panel, line, style)
    panel.set(xlim=limits, xlabel=AXIS_LABELS["b"], ylabel=_CHI)
    _add_link_rate_axis(panel, dataset)
    value = with_error(float(line.b_peak), float(line.b_peak_se)).replace("+/-", "±")
    panel.set_title(f"the peak, at b = {value}", fontsize="medium")


def _over_sweep(panel: Axes, dataset: xr.Dataset) -> None:
    along = max(reversed(sweep_dims(dataset)), key=lambda dim: dataset.sizes[dim])
    is_network = "b_c_spectral" in dataset
    theory = "b_c_spectral" if is_network else "b_c_scf"
    against(panel, dataset, along, "b_peak", "b at the peak", theory=theory)
    legend(panel, {_SPECTRAL if is_network else theory_label(dataset): {"ls": "--"}})


def draw(dataset: xr.Dataset) -> Figure:
    drawers: list[Drawer] = [_curves]
    if dataset.b_peak.notnull().any():
        drawers.append(_over_sweep if sweep_dims(dataset) else _close_view)
    return drawn(dataset, drawers)
