"""An estimate with its error bars against one swept parameter, with a line for each of the rest."""

import textwrap
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from hhjax.archive.draws import ends_of
from hhjax.archive.summary import point_label, series, sweep_dims
from hhjax.config.sections import PARAMETERS
from hhjax.plots.style import AXIS_LABELS, BLACK, literal, series_styles

MOST_LINES = 8
_LEVEL_LETTERS = 50  # that fit side by side under a panel

Style = dict[str, Any]
Styled = list[tuple[xr.Dataset, Style]]


def styled_series(dataset: xr.Dataset, along: str | None) -> list[tuple[str, xr.Dataset, Style]]:
    lines = list(islice(series(dataset, along), MOST_LINES))
    styles = series_styles(len(lines))
    return [
        (literal(label), line, style) for (label, line), style in zip(lines, styles, strict=True)
    ]


def range_key(dataset: xr.Dataset, **look: Any) -> dict[str, Style]:
    """For a legend, where bars or bands are the range over draws."""
    look = look or {"ls": "", "marker": "|", "ms": 12}
    return {"95% of draws": look} if "draws" in dataset.attrs else {}


def theory_label(dataset: xr.Dataset) -> str:
    return "SCF, for random mixing" if "layout" in dataset.attrs else "self-consistent field"


def title_of(point: xr.Dataset) -> str:
    """The parameters that have one value there, in lines that fit a panel."""
    names = [name for name in PARAMETERS if name in point.coords and not point[name].ndim]
    shown = point.assign_coords(
        {name: float(f"{point[name]:.4g}") for name in names if point[name].dtype.kind == "f"}
    )
    label = point_label(shown, names).replace(" = ", "\xa0=\xa0")
    return "\n".join(map(literal, (line.replace("\xa0", " ") for line in textwrap.wrap(label, 48))))


def arms(line: xr.Dataset, name: str) -> np.ndarray:
    """The lengths of the bars below and above: the range over any draws, or else the error."""
    low, high = ends_of(line, name)
    return np.array([line[name].values - low, high - line[name].values]).clip(0)


def error_bars(panel: Axes, x: Any, line: xr.Dataset, name: str, label: str, style: Style) -> None:
    marks: Style = {**style, "linestyle": "", "ms": 4, "capsize": 2, "label": label}
    panel.errorbar(x, line[name].values, arms(line, name), **marks)


def band(panel: Axes, x: Any, line: xr.Dataset, name: str, label: str, style: Style) -> None:
    """A curve, shaded to one standard error."""
    value, error = line[name].values, line[f"{name}_se"].values
    panel.plot(x, value, color=style["color"], linestyle=style["linestyle"], label=label)
    panel.fill_between(x, value - error, value + error, color=style["color"], alpha=0.3, lw=0)


def against(
    panel: Axes, dataset: xr.Dataset, along: str, name: str, label: str, theory: str | None = None
) -> Styled:
    """Returns the lines that were drawn. `theory` names a variable to draw dashed beside each."""
    drawn = []
    for title, line, style in styled_series(dataset, along):
        x = [literal(v) for v in line[along].values] if along == "case" else line[along].values
        error_bars(panel, x, line, name, title or "simulated", style)
        if theory:
            is_alone = along == "case" or len(x) == 1
            dashes: Style = (
                {"ls": "", "marker": "_", "ms": 18} if is_alone else {"ls": "--", "lw": 1}
            )
            panel.plot(x, line[theory].values, color=style["color"], **dashes)
        drawn.append((line, style))
    values = dataset[along].values
    if along not in ("case", "tau") and 0 < 20 * values.min() <= values.max():
        panel.set_xscale("log")
        whole_ticks(panel, values)
    elif along == "case" and len(values) * max(map(len, values)) > _LEVEL_LETTERS:
        panel.tick_params(axis="x", labelrotation=30, labelsize="small")
        for name_of_case in panel.get_xticklabels():
            name_of_case.set(ha="right", rotation_mode="anchor")
    elif values.dtype.kind == "i":
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    panel.set(xlabel=AXIS_LABELS.get(along, along), ylabel=label)
    lines = dataset[name].size // values.size if sweep_dims(dataset) else 1
    if lines > MOST_LINES:
        panel.set_title(f"the first {MOST_LINES} of {lines} series", fontsize="medium")
    return drawn


def whole_ticks(panel: Axes, values: np.ndarray) -> None:
    """Plain numbers on a short log axis, where Matplotlib's own labels would overlap."""
    panel.xaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if values.max() < 1e3 * values.min() else (1,))
    )
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter(NullFormatter())


def legend(panel: Axes, keys: dict[str, Style] | None = None, **place: Any) -> None:
    """The labelled series, then a black key for each kind of line that they share."""
    handles, labels = panel.get_legend_handles_labels()
    for label, style in (keys or {}).items():
        look: Style = {"color": BLACK, "lw": 1} | style
        handles.append(Line2D([], [], **look))
        labels.append(label)
    if handles:
        panel.legend(handles, labels, frameon=False, fontsize="small", **place)
