"""The level, its fluctuations and the lifetime against the number of households."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.plots.households import picture
from hhjax.plots.style import BLACK, Drawer, drawn
from hhjax.plots.sweeps import Style, against, legend, theory_label

_EXACT: Style = {"marker": "D", "ms": 8, "mfc": "none", "ls": ""}
_ACTION: Style = {"ls": "--", "lw": 1}


def _exact_key(dataset: xr.Dataset) -> dict[str, Style]:
    return {"master equation": _EXACT} if dataset.f_exact.notnull().any() else {}


def _level(panel: Axes, dataset: xr.Dataset) -> None:
    for line, style in against(panel, dataset, "m", "f", "share infected, f", theory="f_scf"):
        panel.plot(line.m, line.f_exact, color=style["color"], **_EXACT)
        if np.isfinite(line.f_limit):
            m = np.geomspace(float(line.f_fit_from), float(line.m.max()))
            panel.plot(m, float(line.f_limit) + float(line.f_shift) / m, color=style["color"], lw=1)
    keys: dict[str, Style] = {
        **_exact_key(dataset),
        "f_limit + f_shift / m": {},
        theory_label(dataset): {"ls": "--"},
    }
    legend(panel, keys)


def _fluctuations(panel: Axes, dataset: xr.Dataset) -> None:
    names = ["sigma_total", "sigma_total_se", "sigma_total_lna", "sigma_total_exact"]
    ratios = dataset[names] / dataset.sigma_total_scf.where(dataset.sigma_total_scf > 0)
    label = r"$\sigma_\mathrm{total}\,/\,\sigma\sqrt{m}$"
    for line, style in against(panel, ratios, "m", "sigma_total", label, theory="sigma_total_lna"):
        panel.plot(line.m, line.sigma_total_exact, color=style["color"], **_EXACT)
    panel.axhline(1, color=BLACK, ls=":", lw=1)
    keys = {"linear-noise approximation": {"ls": "--"}, "independent households": {"ls": ":"}}
    legend(panel, _exact_key(dataset) | keys)


def _lifetime(panel: Axes, dataset: xr.Dataset) -> None:
    for line, style in against(panel, dataset, "m", "lifetime", "lifetime"):
        panel.plot(line.m, line.lifetime_exact, color=style["color"], **_EXACT)
        bounded = line.dropna("m", subset=["lifetime_lower_bound"]).isel(m=slice(1))
        panel.plot(bounded.m, bounded.lifetime_lower_bound, "^", mfc="none", color=style["color"])
        fitted = line.where((line.m >= line.lifetime_fit_from) & line.lifetime.notnull(), drop=True)
        if fitted.sizes["m"]:
            m = fitted.m.values
            growth = float(line.lifetime_exponent)
            weights = (fitted.lifetime / fitted.lifetime_se).values ** 2
            start = np.average(np.log(fitted.lifetime.values) - growth * m, weights=weights)
            panel.plot(m, np.exp(start + growth * m), color=style["color"], lw=1)
        measured = line.dropna("m", subset=["lifetime"])
        if measured.sizes["m"] and line.get("action", 0) > 0:
            ends = measured.m.values[[0, -1]]
            last = float(measured.lifetime[-1])
            limit = last * np.exp(float(line.action) * (ends - ends[1]))
            panel.plot(ends, limit, color=style["color"], **_ACTION)
    panel.set(xscale="linear", yscale="log")
    panel.relim()
    panel.autoscale()
    bound = {"marker": "^", "mfc": "none", "ls": ""}
    keys = _exact_key(dataset) | {"exponential fit": {}, "lower bound": bound}
    if np.any(dataset.get("action", 0) > 0):
        keys["slope of the action;\nthe prefactor bends the fit"] = _ACTION
    legend(panel, keys)


def draw(dataset: xr.Dataset) -> Figure:
    drawers: list[Drawer] = [_level, _fluctuations]
    if "lifetime" in dataset:
        drawers.append(_lifetime)
    if "households" in dataset:
        drawers.append(picture)
    return drawn(dataset, drawers, fits_three=True)
