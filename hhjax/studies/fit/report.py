"""A fit in words: its report and its warnings. Both need only the Dataset."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from hhjax.likelihood.parameters import ACCURACY, parameter
from hhjax.text import printable

DOUBTS = {
    "no_infection": "The data do not show that anyone is infected: there are no positives, or no "
    "more than false ones would explain. So no rate is estimated.",
    "flat": "The data cannot tell w from b: the series is flat, which shows only its level f. "
    "That takes a rise or a fall, or counts by household.",
    "confounded": "The data cannot tell w from b: they suit w = 0 and a very large w alike. That "
    "takes households with two or more members tested. Or hold one rate with `fixed`.",
    "unsettled": "The level is so low that the fit sits at the threshold of this range, where "
    "simulations do not settle. So the rates are withheld. A longer range may settle.",
    "out_of_reach": "The data allow rates too high to simulate: nearly everyone is infected, or w "
    "has no upper end in reach. So the rates are withheld. Hold w with `fixed`, or fit without L.",
}
_STATUSES = {
    "unidentified": "The data do not determine {}: many values fit them equally well.",
    "unbounded": "There is no estimate of {}: the likelihood rises to the edge of the range that "
    "was searched. Only one end of the interval is known.",
}
_FLAGS = {"exponent": "--free exponent", "spread": "--free spread", "season": "--season 365.25"}
_WIDE_SPREAD = 1.5
_POOR_FIT = 0.01
_ASKED = 0.05  # the p-value of a score test below which the data ask for more
_MOST_ROWS = 15


def groups(dataset: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Each group's name and results. The name is empty if there is no grouping."""
    if "group" not in dataset.dims:
        yield "", dataset
        return
    for index, name in enumerate(dataset["group"].values):
        one = dataset.isel(group=index)
        yield str(name), one.isel(cell=one["observed"].notnull().values)


def counts_visits(fit: xr.Dataset) -> bool:
    """Whether `observed` counts repeat visits. In an archive with no `aic` it does not."""
    return "pairs_observed" in fit and "aic" in fit


def warnings(dataset: xr.Dataset) -> list[str]:
    each = [
        printable(f"Group '{name}': {warning}") if name else warning
        for name, one in groups(dataset)
        for warning in _warnings(one)
    ]
    if "shared_p_value" in dataset and (p := dataset["shared_p_value"].values[0]) < _POOR_FIT:
        each.append(
            f"The groups do not seem to share {dataset.attrs['shared']} (p = {p:.2g}), so every "
            "estimate may be biased. Share fewer parameters, or none."
        )
    return each


def _warnings(fit: xr.Dataset) -> Iterator[str]:
    def having(status: str) -> str:
        return ", ".join(fit["parameter"].values[fit["status"].values == status])

    if not fit["converged"]:
        reason = (
            ""
            if np.isfinite(fit["log_likelihood"])
            else " The data are impossible at every point tried."
        )
        yield (
            f"The fit did not converge, so {having('failed')} cannot be trusted.{reason} "
            "Check the fixed values and the unit of time, or fit "
            f"{'or share ' * ('shared' in fit.attrs)}fewer parameters."
        )
    elif fit["doubt"].item() in DOUBTS:
        yield DOUBTS[fit["doubt"].item()]
    else:
        yield from (text.format(having(key)) for key, text in _STATUSES.items() if having(key))
        if untold := set(ACCURACY) & set(
            f"{having('unidentified')}, {having('unbounded')}".split(", ")
        ):
            yield (
                f"To estimate {' and '.join(sorted(untold))} takes people who are tested again "
                "within the time that an infection lasts, so that a wrong result stands out from a "
                "change of state. Give a known value instead, as the rates depend on it."
            )
    if "pairs_observed" in fit and fit["estimate"].to_series().get("spread", 0) > _WIDE_SPREAD:
        yield (
            f"With repeat visits and a spread above {_WIDE_SPREAD}, the average over exposures is "
            "coarse, and the intervals leave out its error. An effect on exposure may explain some."
        )
    if fit["deviance_p_value"] < _POOR_FIT:
        advice = " ".join([*_worst(fit), _advice(fit)]).rstrip()
        yield (
            f"The model fits these data poorly (p = {float(fit['deviance_p_value']):.2g}), "
            f"so the intervals are likely too narrow. {advice}"
        )


def _worst(fit: xr.Dataset) -> list[str]:
    """Where the fit fails: in a cell of the table, in a household, in both or nowhere."""
    is_rejected = bool(fit["deviance_p_value"] < _ASKED)
    lines = [_worst_cell(fit)] if is_rejected else []
    if (p := float(fit.get("worst_household_p_value", 1))) < (_ASKED if is_rejected else _POOR_FIT):
        row, size, tested, observed, expected = (
            float(fit[f"worst_household{part}"])
            for part in ("_row", "_size", "_tested", "_observed", "_expected")
        )
        lines.append(
            f"The worst household{f', from row {row:.0f},' if row >= 0 else ''} is of size "
            f"{size:.0f}: {observed:.0f} positive of {tested:.0f} results, {expected:.3g} expected "
            f"(p = {p:.2g} for any household to differ so much)."
        )
    return lines


def _worst_cell(fit: xr.Dataset) -> str:
    observed, expected = fit["observed"].values, fit["expected"].values
    # Freeman and Tukey's residual, which a small expectation does not inflate.
    misfit = np.sqrt(observed) + np.sqrt(observed + 1) - np.sqrt(4 * expected + 1)
    cell = fit.isel(cell=int(np.abs(misfit).argmax()))
    if "cell_time" in fit:
        name = f"the positives at time {float(cell['cell_time']):g}"
    else:
        size, tested, positive = (int(cell[f"cell_{x}"]) for x in ("size", "tested", "positive"))
        name = f"households of {size} with {positive} positive of {tested} tested"
    counts = f"{float(cell['observed']):.0f} observed, {float(cell['expected']):.3g} expected"
    return f"The worst cell is {name}: {counts}."


def _score_tests(fit: xr.Dataset) -> dict[str, float]:
    """Those that were made, the strongest first."""
    return (
        fit["score_p_value"].to_series().dropna().sort_values().to_dict()
        if "score_p_value" in fit
        else {}
    )


def _advice(fit: xr.Dataset) -> str:
    tests = _score_tests(fit)
    asked = [f"{name} (`{_FLAGS[name]}`, p = {p:.2g})" for name, p in tests.items() if p < _ASKED]
    if asked:
        return f"The data ask for {', and for '.join(asked)}."
    effects = "If people differ, as by age, try `--effect susceptibility=HEADER`."
    return f"The data do not ask for {' or '.join(tests)}. {effects}" if tests else ""


def report(dataset: xr.Dataset) -> str:
    lines = [str(dataset.attrs["data_summary"]), f"Rates are {dataset.attrs['rate_unit']}."]
    lines += _sharing(dataset)
    for name, fit in groups(dataset):
        lines += ["", f"Group '{name}'"] if name else []
        lines += details(fit)
    return printable("\n".join(lines))


def details(fit: xr.Dataset) -> list[str]:
    return ["", *_estimates(fit), "", *_tests(fit), "", *_counts(fit), *_pairs(fit)]


def _sharing(dataset: xr.Dataset) -> list[str]:
    if "shared_p_value" not in dataset:
        return []
    statistic, p = (dataset[f"shared_{name}"].values.flat[0] for name in ("statistic", "p_value"))
    test = f"likelihood ratio statistic {statistic:.4g}, p = {p:.2g}"
    total = float(dataset["log_likelihood"].sum())
    return [
        f"The groups share {dataset.attrs['shared']}. Log-likelihood of them all: {total:.4f}",
        f"Test of the sharing: {test if np.isfinite(p) else 'none, as a fit failed or was flat'}",
    ]


def _method(fit: xr.Dataset) -> list[str]:
    exact, rough = (int(fit.get(f"followed_{how}", 0)) for how in ("exactly", "approximately"))
    if rough:
        return [
            f"Repeat visits: the likelihood is approximate for {rough:,} of {exact + rough:,} "
            "households, too costly to follow exactly"
        ]
    return ["Repeat visits: the likelihood is exact"] * bool(exact)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _estimates(fit: xr.Dataset) -> list[str]:
    rows = [("parameter", "estimate", "95% interval", "meaning")]
    columns = (fit[name].values for name in ("parameter", "estimate", "lower", "upper", "status"))
    for name, value, lower, upper, status in zip(*columns, strict=True):
        interval = f"{lower:.4g} to {upper:.4g}"
        if status in ("fixed", "unidentified", "failed", "withheld"):
            interval = status
        elif status != "estimated" and lower < upper:
            interval += " (one-sided)"
        meaning = parameter(name).meaning + " (shared)" * (
            name in fit.attrs.get("shared", "").split(", ")
        )
        rows.append((name, "-" if np.isnan(value) else f"{value:.5g}", interval, meaning))
    return aligned(rows)


def _tests(fit: xr.Dataset) -> list[str]:
    lines = [f"Log-likelihood: {float(fit['log_likelihood']):.4f}"]
    lines += [f"AIC: {float(fit['aic']):.2f}"] if "aic" in fit else []
    lines += _method(fit)
    if fit["w0_p_value"].notnull():
        statistic, p = float(fit["w0_statistic"]), float(fit["w0_p_value"])
        lines.append(f"Test of w = 0: likelihood ratio statistic {statistic:.4g}, p = {p:.2g}")
    if fit["deviance_p_value"].notnull():
        deviance, p = float(fit["deviance"]), float(fit["deviance_p_value"])
        lines.append(f"Goodness of fit: deviance {deviance:.4g}, p = {p:.2g}")
    elif fit["converged"]:
        lines.append("Goodness of fit: no test, as the model can match any such table")
    if "aic" in fit:  # an older archive keeps its report
        lines += _worst(fit)
    if tests := _score_tests(fit):
        lines.append(
            "Score tests: " + "; ".join(f"{name} p = {p:.2g}" for name, p in tests.items())
        )
        if fit["deviance_p_value"] < _ASKED or min(tests.values()) < _POOR_FIT:
            lines.append(_advice(fit))
    return lines + ["The fit did not converge."] * (not fit["converged"])


def _counts(fit: xr.Dataset) -> list[str]:
    table = fit[["observed", "expected"]].to_dataframe()[["observed", "expected"]]
    if "cell_time" in fit:
        title, times = "positives at time", fit["cell_time"].values
        span = -(-len(times) // _MOST_ROWS)
        blocks = [times[first : first + span] for first in range(0, len(times), span)]
        labels = [f"{b[0]:g}" if len(b) == 1 else f"{b[0]:g} to {b[-1]:g}" for b in blocks]
        totals = table.groupby(np.arange(len(times)) // span).sum(min_count=1)
    else:
        title = "visits with positives" if counts_visits(fit) else "households with positives"
        totals = table.groupby(fit["cell_positive"].values).sum(min_count=1)
        labels = [f"{count:g}" for count in totals.index]
    return _comparison(title, labels, totals["observed"], totals["expected"])


def _pairs(fit: xr.Dataset) -> list[str]:
    if "pairs_observed" not in fit or not fit["pairs_observed"].any():
        return []
    columns = (fit[name].values for name in ("result_pair", "pairs_observed", "pairs_expected"))
    return ["", *_comparison("consecutive results", *columns)]


def _comparison(title: str, labels: Iterable, observed: Iterable, expected: Iterable) -> list[str]:
    rows = zip(labels, observed, expected, strict=True)
    body = [(str(label), f"{seen:.0f}", f"{mean:.1f}") for label, seen, mean in rows]
    return aligned([(title, "observed", "expected"), *body])
