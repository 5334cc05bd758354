"""The figure of a fit: the data against the model, and the likelihood surface."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator

from hhjax.plots import fit_ranges
from hhjax.plots.style import BLACK, BLUE, GREY, RED, SKY, literal, panels
from hhjax.studies.fit.report import counts_visits, groups

_MOST_GROUPS = 6
# Half the chi-squared points with two degrees of freedom, which is minus the log of the tail.
_REGIONS: dict[str, tuple[float, Any]] = {
    "50%": (-np.log(0.5), ":"),
    "95%": (-np.log(0.05), "-"),
    "99%": (-np.log(0.01), "--"),
}


def draw(dataset: xr.Dataset) -> Figure:
    """One row of panels for each group; for many groups, their estimates side by side."""
    if "L" in dataset.dims:
        return fit_ranges.draw(dataset)
    fits = list(groups(dataset))
    if len(fits) > _MOST_GROUPS:
        return _by_group(dataset)
    views: list[Callable[[Axes, xr.Dataset], None]] = [_counts, _by_size, _surface]
    if "cell_time" in dataset:
        views = [_series, _surface]
    elif "pairs_observed" in dataset:
        views.insert(2, _pairs)
    views += [_effects] * bool(_effect_names(dataset)) + [_season] * ("season_f" in dataset)
    columns = -(-len(views) // 2) if len(fits) == 1 and len(views) > 3 else len(views)
    figure, axes = panels(len(fits) * len(views), columns)
    for row, (name, fit) in enumerate(fits):
        for panel, view in zip(axes[row * len(views) :], views, strict=False):
            view(panel, fit)
            if name:
                panel.set_title(f"{literal(name[:30])}: {panel.get_title()}", fontsize="medium")
    return figure


def _bars(axes: Axes, places: np.ndarray, observed: np.ndarray, expected: np.ndarray) -> None:
    axes.bar(places, observed, color=SKY, label="observed")
    axes.plot(places, expected, "D", color=BLACK, label="expected")
    axes.legend()


def _checked(fit: xr.Dataset, title: str) -> str:
    p_value = float(fit["deviance_p_value"])
    return title if np.isnan(p_value) else f"{title} (goodness of fit p = {p_value:.2g})"


def _counts(axes: Axes, fit: xr.Dataset) -> None:
    positive = fit["cell_positive"].values.astype(int)
    observed, expected = (np.bincount(positive, fit[name]) for name in ("observed", "expected"))
    _bars(axes, np.arange(len(observed)), observed, expected)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlabel="positive results in the household",
        ylabel="visits" if counts_visits(fit) else "households",
    )
    axes.set_title(_checked(fit, "Counts"))


def _by_size(axes: Axes, fit: xr.Dataset) -> None:
    names = ("cell_size", "cell_tested", "cell_positive", "observed", "expected")
    size, tested, positive, observed, expected = (fit[name].values for name in names)
    sizes, by_size = np.unique(size, return_inverse=True)
    stratum = np.unique([size, tested], axis=1, return_inverse=True)[1].ravel()
    mean = (np.bincount(stratum, expected * positive) / np.bincount(stratum, observed))[stratum]
    people, seen, due, variance = (
        np.bincount(by_size, values)
        for values in (
            observed * tested,
            observed * positive,
            expected * positive,
            expected * (positive - mean) ** 2,
        )
    )
    centre = due / people
    spread = 1.96 * np.sqrt(variance) / people
    reach = np.minimum(spread, np.abs([centre, 1 - centre]))
    label = "expected, with 1.96 s.d." + " of independent visits" * counts_visits(fit)
    axes.errorbar(sizes, centre, reach, fmt="D", color=BLACK, capsize=3, label=label)
    axes.plot(sizes, seen / people, "o", color=RED, label="observed", zorder=3, clip_on=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="household size", ylabel="share positive", title="Positives by size")
    axes.margins(y=0.25)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 0))
    axes.legend()


def _pairs(axes: Axes, fit: xr.Dataset) -> None:
    labels = [str(pair).replace(", ", ",\nthen ") for pair in fit["result_pair"].values]
    _bars(axes, np.arange(4), fit["pairs_observed"].values, fit["pairs_expected"].values)
    axes.set_xticks(np.arange(4), labels, fontsize="small")
    axes.set(xlabel="a person's consecutive results", ylabel="pairs", title="Repeat tests")


def _series(axes: Axes, fit: xr.Dataset) -> None:
    fit = fit.isel(cell=fit["cell_tested"].values > 0)
    time = fit["cell_time"].values
    tested = fit["cell_tested"].values
    _shares(axes, time, fit["observed"].values, tested)
    axes.plot(time, fit["expected"].values / tested, color=BLACK, label="fitted")
    axes.set(xlabel="time", ylabel="share positive", title=_checked(fit, "Series"))
    axes.legend()


def _shares(axes: Axes, time: np.ndarray, positive: np.ndarray, tested: np.ndarray) -> None:
    share = positive / tested
    # Wilson's interval, which keeps a width at shares of 0 and 1.
    extra = 1.96**2 / tested
    centre = (share + extra / 2) / (1 + extra)
    half = np.sqrt(extra * share * (1 - share) + extra**2 / 4) / (1 + extra)
    reach = np.abs([share - centre + half, centre + half - share])
    axes.errorbar(time, share, reach, fmt="o", ms=4, color=RED, label="observed, with 95% interval")


def _season(axes: Axes, fit: xr.Dataset) -> None:
    period, level = fit.attrs["season"], fit["season_f"].values
    parts = fit.isel(season_part=fit["season_tested"].values > 0)
    time, tested = parts["season_part"].values, parts["season_tested"].values
    _shares(axes, time, parts["season_observed"].values, tested)
    axes.plot(time, parts["season_expected"].values / tested, "D", color=BLACK, label="expected")
    whole = [*fit["season_time"].values, period], [*level, level[0]]
    axes.plot(*whole, color=BLUE, label="share infected, f")
    axes.set(
        xlabel=f"time within the period of {period:g}", ylabel="share positive", title="Season"
    )
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    axes.legend(fontsize="small", loc="upper right")


def _effect_names(fit: xr.Dataset) -> list[str]:
    return [str(name) for name in fit["parameter"].values if ":" in name]


def _effects(axes: Axes, fit: xr.Dataset) -> None:
    names = _effect_names(fit)
    ends = np.array([fit[key].sel(parameter=names) for key in ("estimate", "lower", "upper")])
    shown = np.append(ends[np.isfinite(ends) & (ends > 0)], 1.0)
    # An interval with an open end runs to the edge of the panel.
    edges, places = (shown.min() / 1.3, shown.max() * 1.3), np.arange(len(names))
    axes.axvline(1, color=GREY, linestyle="--")
    axes.hlines(places, *ends[1:].clip(*edges), color=BLUE)
    axes.plot(ends[0], places, "o", color=BLUE)
    axes.set_yticks(places, [literal(name[:40]) for name in names], fontsize="small")
    axes.set(xscale="log", xlim=edges, ylim=(len(names) - 0.5, -0.5), title="Effects")
    axes.set_xlabel("ratio of rates, with its 95% interval")
    steps = (1, 1.5, 2, 3, 5, 7) if edges[1] < 20 * edges[0] else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=steps))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()


def _surface(axes: Axes, fit: xr.Dataset) -> None:
    w, b = fit["surface_w"].values, fit["surface_b"].values
    drop = float(fit["log_likelihood"]) - fit["surface_log_likelihood"].values
    axes.set_title("Likelihood")
    if not np.isfinite(drop).any():
        text = textwrap.fill("No surface: neither w nor b was estimated.", 30)
        axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
        axes.set_axis_off()
    elif fit["status"].sel(parameter="w") == "fixed":
        _curve(axes, "b", b[0], drop[0])
    elif fit["status"].sel(parameter="b") == "fixed":
        _curve(axes, "w", w[:, 0], drop[:, 0])
    else:
        _contours(axes, fit, w, b, np.where(np.isfinite(drop), drop, 100))


def _curve(axes: Axes, name: str, rates: np.ndarray, drop: np.ndarray) -> None:
    axes.plot(rates, -drop, "o-", color=BLUE, label="log-likelihood")
    axes.axhline(-1.92, color=GREY, linestyle="--", label="95% interval")
    axes.set(xlabel=f"${name} / \\gamma$", ylabel="log-likelihood, less its maximum")
    axes.legend()


def _contours(axes: Axes, fit: xr.Dataset, w: np.ndarray, b: np.ndarray, drop: np.ndarray) -> None:
    w, b, drop = map(_refined, (w, b, np.minimum(drop, 100)))
    levels, dashes = zip(*_REGIONS.values(), strict=True)
    axes.contourf(w, b, drop, levels=[-np.inf, levels[1]], colors=[SKY], alpha=0.3)
    axes.contour(w, b, drop, levels=levels, colors=BLUE, linestyles=dashes)
    best = fit["estimate"].sel(parameter=["w", "b"]) / fit["estimate"].sel(parameter="gamma").item()
    handles = axes.plot(*best.values, "*", color=RED, ms=12, label="estimate", clip_on=False)
    handles += [
        Line2D([], [], color=BLUE, linestyle=dash, label=f"{share} joint region")
        for share, (_, dash) in _REGIONS.items()
    ]
    axes.set(xlabel=r"$w / \gamma$, within households", ylabel=r"$b / \gamma$, between households")
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.legend(handles=handles, fontsize="small")


def _refined(mesh: np.ndarray) -> np.ndarray:
    """The mesh is coarse, but smooth enough for a spline."""
    from scipy.interpolate import RectBivariateSpline

    coarse = [np.linspace(0, 1, count) for count in mesh.shape]
    return RectBivariateSpline(*coarse, mesh)(np.linspace(0, 1, 97), np.linspace(0, 1, 81))


def _by_group(dataset: xr.Dataset) -> Figure:
    estimated = (dataset["status"] != "fixed").any("group").values
    names = dataset["parameter"].values[estimated] if estimated.any() else ["f"]
    figure, axes = panels(len(names), columns=3)
    labels = [literal(str(name)[:20]) for name in dataset["group"].values]
    places = np.arange(len(labels))
    step = -(-len(labels) // 25)
    for panel, name in zip(axes, names, strict=True):
        one = dataset.sel(parameter=name)
        ends = np.array([one["estimate"], one["lower"], one["upper"]])
        # An interval with no upper end runs to the edge of the panel.
        edge = 1.1 * np.max(ends, where=np.isfinite(ends), initial=0)
        panel.hlines(places, ends[1], np.minimum(ends[2], edge), color=BLUE)
        panel.plot(ends[0], places, "o", color=BLUE)
        panel.set_yticks(places[::step], labels[::step], fontsize="small")
        panel.set(
            xlabel=f"{literal(name)}, with its 95% interval", ylabel="group", ylim=(len(labels), -1)
        )
    return figure
