"""A fit at finite range in words. It needs only the Dataset."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from hhjax.likelihood.ranged import TARGET
from hhjax.studies.fit import report as plain
from hhjax.text import printable

DROP = 1.92  # in log-likelihood, within which the data do not tell two ranges apart


def ranges(dataset: xr.Dataset) -> Iterator[tuple[int, xr.Dataset]]:
    if "L" not in dataset.dims:
        yield int(dataset["L"]), dataset
        return
    for index, L in enumerate(dataset["L"].values):
        yield int(L), dataset.isel(L=index)


def warnings(dataset: xr.Dataset) -> list[str]:
    """One that holds at several ranges is given once."""
    where: dict[str, list[str]] = {}
    for L, one in ranges(dataset):
        for warning in [*plain.warnings(one), *_noisy(one)]:
            where.setdefault(warning, []).append(str(L))
    if "L" not in dataset.dims:
        return list(where)
    return [f"L = {', '.join(at)}: {warning}" for warning, at in where.items()]


def _noisy(dataset: xr.Dataset) -> Iterator[str]:
    for name, fit in plain.groups(dataset):
        if (ratio := float(fit["monte_carlo_ratio"])) > TARGET:
            yield printable(f"Group '{name}': " * bool(name)) + (
                f"The simulations reached their limit with a Monte Carlo error of {ratio:.2g} "
                f"times the statistical one, not {TARGET}. The intervals include it."
            )


def report(dataset: xr.Dataset) -> str:
    layout = dataset.attrs["layout"]
    reach = "each range L" if "L" in dataset.dims else f"L = {int(dataset['L'])}"
    lines = [
        str(dataset.attrs["data_summary"]),
        f"Fitted through simulations of a {layout} with {reach}.",
        f"Rates are {dataset.attrs['rate_unit']}.",
    ]
    for name, fit in plain.groups(dataset):
        lines += ["", f"Group '{name}'"] if name else []
        if "L" in dataset.dims:
            lines += ["", *_table(fit), "", *_verdict(fit)]
        else:
            lines += [*(plain.details(fit) if fit["doubt"] == "none" else ()), "", *_table(fit)]
    return printable("\n".join(lines))


def _number(value: float, digits: int = 4) -> str:
    return "-" if np.isnan(value) else f"{value:.{digits}g}"


def _table(dataset: xr.Dataset) -> list[str]:
    def cells(fit: xr.Dataset, prefix: str) -> Iterator[str]:
        for name in ("w", "b"):
            one = fit.sel(parameter=name)
            value, low, high = (float(one[prefix + key]) for key in ("estimate", "lower", "upper"))
            yield _number(value) + f" ({low:.3g} to {high:.3g})" * (not np.isnan(low))
        total = float(fit[f"{prefix}log_likelihood"])
        yield "-" if np.isnan(total) else f"{total:.2f}"

    def noise(fit: xr.Dataset) -> str:
        errors = fit["monte_carlo_error"].sel(parameter=["w", "b"]).values
        return ", ".join(_number(error, 1) for error in (*errors, float(fit["log_likelihood_se"])))

    rows = [("L", "w (95% interval)", "b (95% interval)", "log-likelihood", "Monte Carlo errors")]
    rows += [(str(L), *cells(fit, ""), noise(fit)) for L, fit in ranges(dataset)]  # type: ignore[misc]
    return plain.aligned([*rows, ("random mixing", *cells(dataset, "mixing_"), "")])


def _verdict(fit: xr.Dataset) -> list[str]:
    names = np.array([*(f"L = {L}" for L in fit["L"].values), "random mixing"])
    values = np.append(fit["log_likelihood"], fit["mixing_log_likelihood"])
    errors = np.append(fit["log_likelihood_se"], 0)
    if (known := np.isfinite(values)).sum() < 2:
        return []
    names, values, errors = names[known], values[known], errors[known]
    best = values.argmax()
    is_worse = values[best] - values > DROP + 2 * np.hypot(errors, errors[best])
    advice = "Choose the range from what is known of contacts."
    if not is_worse.any():
        spread = f"the log-likelihood differs by only {np.ptp(values):.2f}"
        return [f"The counts do not tell these ranges apart: {spread}.", advice]
    return [
        f"The counts fit worse, by more than {DROP} in log-likelihood, with "
        f"{', '.join(names[is_worse])}.",
        "That is no estimate of the range, since households that differ in risk look like a short "
        f"one. {advice}",
    ]
