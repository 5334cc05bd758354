"""What each plan saves against the doses that it takes, and which plans no other beats."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from hhjax.archive.draws import ends_of
from hhjax.archive.summary import point_label, sweep_dims
from hhjax.config.intervention_section import SWEEPS
from hhjax.plots.style import BLACK, GREY, literal, series_styles
from hhjax.plots.sweeps import Style, legend

_MOST_SETTINGS = 3
_MOST_CASES = 12
_MOST_LABELS = 12
_UNBEATEN: Style = {"ls": "", "marker": "o", "ms": 11, "mfc": "none", "mec": BLACK, "mew": 0.8}


def unbeaten(costs: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The plans that gain more than every plan that costs no more, in order of cost."""
    order = np.lexsort((-gains, costs))
    order = order[np.isfinite(gains[order])]
    best_before = np.maximum.accumulate(np.r_[-np.inf, gains[order]])[:-1]
    return order[gains[order] > best_before]


def settings(summary: xr.Dataset) -> list[xr.Dataset]:
    """The plans in each of a few settings of the model, since only those compete."""
    dims = [dim for dim in sweep_dims(summary) if dim not in ("case", *SWEEPS)]
    places = list(np.ndindex(*(summary.sizes[dim] for dim in dims)))
    chosen = np.unique(np.linspace(0, len(places) - 1, _MOST_SETTINGS).round().astype(int))
    return [
        (one := summary.isel(dict(zip(dims, places[index], strict=True)))).assign_attrs(
            setting=point_label(one, dims)
        )
        for index in chosen
    ]


def _plans(panel: Axes, plans: xr.Dataset, name: str, label: str, style: Style) -> None:
    doses = plans.doses_mean.values.ravel()
    values = plans[name].values.ravel()
    low, high = (end.ravel() for end in ends_of(plans, name))
    panel.vlines(doses, low, high, color=style["color"], lw=1.2, alpha=0.5)
    dims = sweep_dims(plans)
    look: Style = {**style, "ms": 5, "lw": 0.6, "linestyle": "-" if len(dims) == 1 else ""}
    order = np.argsort(plans[dims[0]].values) if len(dims) == 1 else slice(None)
    panel.plot(doses[order], values[order], label=label, **look)


def _name_plans(panel: Axes, setting: xr.Dataset, name: str, indices: np.ndarray) -> None:
    """By their swept values, as the legend names the cases."""
    dims = sweep_dims(setting)
    for index in indices if len(indices) <= _MOST_LABELS else ():
        place = np.unravel_index(index, setting.doses_mean.shape)
        plan = setting.isel(dict(zip(dims, place, strict=True)))
        case = setting.isel(case=place[0]) if "case" in dims else setting
        varying = [
            d
            for d in dims
            if d != "case" and (case.doses_mean.std(d) + case[name].std(d)).max() > 1e-9
        ]
        text = ", ".join(f"{plan[dim].item():g}" for dim in varying)
        where = float(plan.doses_mean), float(plan[name])
        panel.annotate(text, where, (7, -10), textcoords="offset points", fontsize="x-small")


def decision(panel: Axes, setting: xr.Dataset) -> None:
    """Of one of `settings`."""
    name = "burden_averted" if "burden_averted" in setting else "burden_mean"
    cases = [("plans", setting)]
    if "case" in setting.dims:
        names = setting.case.values[:_MOST_CASES]
        cases = [(literal(case), setting.isel(case=index)) for index, case in enumerate(names)]
        setting = setting.isel(case=slice(_MOST_CASES))
    for (label, plans), style in zip(cases, series_styles(len(cases)), strict=True):
        _plans(panel, plans, name, label, style)
    doses = setting.doses_mean.values.ravel()
    values = setting[name].values.ravel()
    best = unbeaten(doses, values if name == "burden_averted" else -values)
    panel.plot(doses[best], values[best], **_UNBEATEN)
    _name_plans(panel, setting, name, best)
    if name == "burden_averted":
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.set_ylim(top=1)
    ylabel = "burden averted" if name == "burden_averted" else "burden, in time spent infected"
    panel.set(xlabel="doses", ylabel=ylabel)
    swept = [dim for dim in sweep_dims(setting) if dim != "case"]
    labelled = f"labels give {', '.join(swept)}" if swept and len(best) <= _MOST_LABELS else ""
    title = "; ".join(filter(None, (setting.attrs["setting"], labelled)))
    panel.set_title(literal(title), fontsize="medium")
    bar = "95% of draws" if "draws" in setting.attrs else "standard error"
    keys: dict[str, Style] = {
        "no other plan beats it": _UNBEATEN,
        bar: {"ls": "", "marker": "|", "ms": 12, "color": GREY},
    }
    legend(panel, keys, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)
