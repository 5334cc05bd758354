"""The look that all figures share."""

from collections.abc import Callable, Sequence
from itertools import cycle, islice
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhjax.text import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its faint yellow.
Drawer = Callable[[Axes, xr.Dataset], None]

BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
BLACK = "#000000"
GREY = "#888888"
_COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, SKY, BLACK, GREY)
_MARKERS = "os^Dv<>"
_DASHES = ("-", "--", "-.", ":")
AXIS_LABELS = {
    "n": "household size, n",
    "w": "rate within households, w",
    "b": "rate between households, b",
    "gamma": "recovery rate, gamma",
    "importation": "rate of importation",
    "treat": "share treated",
    "every": "time between treatments",
    "imported": "share imported",
    "spread": "spread of exposure",
    "link_rate": "rate along a link",
    "efficacy": "efficacy of a dose",
    "never": "share never reached",
    "detect": "rate of detection",
    "scale": "factor on the rate",
    "m": "number of households, m",
    "L": "range, L",
    "tau": "step, tau",
    "f": "share infected, f",
}


def panels(count: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """A figure of `count` equal panels. It uses no pyplot, so it needs no display."""
    columns = min(columns, count)
    rows = -(-count // columns)
    size = (7.5, 4.6) if count == 1 else (5.2 * columns, 3.9 * rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def drawn(dataset: xr.Dataset, drawers: Sequence[Drawer], fits_three: bool = False) -> Figure:
    """A panel for each drawer, two to a row. With `fits_three`, three alone share one row."""
    figure, axes = panels(len(drawers), columns=3 if fits_three and len(drawers) == 3 else 2)
    for panel, drawer in zip(axes, drawers, strict=True):
        drawer(panel, dataset)
    return figure


def series_styles(count: int) -> list[dict[str, Any]]:
    """A colour, marker and dash for each series, so that colour is never the only cue."""
    styles = zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES))
    return [{"color": c, "marker": m, "linestyle": d} for c, m, d in islice(styles, count)]


def literal(text: object) -> str:
    """A label that Matplotlib shows as typed: no mathematics, and not hidden from a legend."""
    label = printable(str(text)).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label
