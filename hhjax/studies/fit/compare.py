"""`hhjax compare`: fits of the same results, ranked by Akaike's information criterion."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from hhjax.archive.netcdf import open_archive
from hhjax.errors import InputError
from hhjax.studies.fit.range_report import ranges
from hhjax.studies.fit.report import aligned
from hhjax.text import printable


class _Ranked(NamedTuple):
    aic: float
    name: str
    log_likelihood: float
    p_value: float  # of the test of fit; the least, if there are groups
    is_approximate: bool


def comparison(paths: Sequence[Path]) -> str:
    """Raises InputError."""
    rows: list[_Ranked] = []
    digests = {}
    for path in paths:
        with open_archive(path) as dataset:
            if dataset.attrs["study"] != "fit":
                raise InputError(f"{path} is not the archive of a fit. Make one with `hhjax fit`.")
            if "results_digest" not in dataset.attrs:
                raise InputError(
                    f"{path} is of an older version, and has no AIC. Run it again, with "
                    f"`hhjax run {path} -o NEW.nc`."
                )
            digests[dataset.attrs["results_digest"]] = (
                f"{path} is a {dataset.attrs['data_summary']}"
            )
            rows += _rows(str(path), dataset)
    if len(digests) > 1:
        problem = "these are fits of different results, whose likelihoods cannot be compared."
        remedy = (
            "Fit the same rows each time: `where`, `conflicts` and `skip_incomplete` change them."
        )
        raise InputError(printable(" ".join([problem, *list(digests.values())[:2], remedy])))
    if len(rows) < 2:
        raise InputError("there is only one fit. Give the archives of two or more.")
    rows.sort()
    table = [("fit", "parameters", "log-likelihood", "AIC", "above the best", "goodness of fit p")]
    table += [
        (
            row.name,
            f"{row.aic / 2 + row.log_likelihood:.0f}",
            f"{row.log_likelihood:.2f}",
            f"{row.aic:.2f}",
            f"{row.aic - rows[0].aic:.2f}",
            "-" if np.isnan(row.p_value) else f"{row.p_value:.2g}",
        )
        for row in rows
    ]
    note = "Some likelihoods are approximate, so a difference of a few units may be their error."
    return printable("\n".join(aligned(table) + [note] * any(row.is_approximate for row in rows)))


def _rows(name: str, dataset: xr.Dataset) -> Iterator[_Ranked]:
    fits = (
        {f"{name}, L = {L}": fit for L, fit in ranges(dataset)}
        if "L" in dataset.coords
        else {name: dataset}
    )
    for label, fit in fits.items():
        aic, total = (float(fit[key].values.sum()) for key in ("aic", "log_likelihood"))
        if not (fit["converged"].all() and np.isfinite(aic)):
            raise InputError(f"{label} found no maximum, so it has no AIC. Leave it out.")
        is_approximate = bool(np.any(fit.get("followed_approximately", 0)))
        yield _Ranked(
            aic,
            label,
            total,
            float(
                fit["deviance_p_value"].to_pandas().min()
                if "group" in fit.dims
                else fit["deviance_p_value"]
            ),
            is_approximate,
        )
