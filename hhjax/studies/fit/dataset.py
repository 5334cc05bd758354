"""One group's fit and checks as arrays, and all groups' arrays as a Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hhjax.fitting.checks import RESULT_PAIRS, goodness_of_fit, result_pairs
from hhjax.fitting.data import Accuracy, Data, People, Series
from hhjax.fitting.estimate import Fit
from hhjax.fitting.forward import Visits
from hhjax.fitting.landscape import Landscape
from hhjax.fitting.likelihood import Steady
from hhjax.fitting.surface import surface
from hhjax.workspace import Arrays

# Long names, under the dimensions that the variables have besides `group`.
_VARIABLES: dict[tuple[str, ...], dict[str, str]] = {
    (): {
        "group": "value of the grouping column",
        "log_likelihood": "maximum log-likelihood",
        "converged": "1 if the maximum and every interval were found",
        "doubt": "why estimates are withheld",
        "w0_statistic": "likelihood-ratio statistic against w = 0",
        "w0_p_value": "p-value of w = 0",
        "deviance": "deviance of the observed counts from the expected",
        "deviance_p_value": "goodness-of-fit p-value, from simulated tables",
        "followed_exactly": "households with repeat visits whose likelihood is exact",
        "followed_approximately": "households with repeat visits whose likelihood is approximate",
        "shared_statistic": "likelihood-ratio statistic against sharing the parameters",
        "shared_p_value": "p-value of sharing the parameters",
        "mixing_log_likelihood": "maximum log-likelihood under random mixing",
        "log_likelihood_se": "Monte Carlo error of the log-likelihood",
        "monte_carlo_ratio": "Monte Carlo error over the statistical error, the larger for w and b",
        "simulated_m": "households in each simulated population",
        "simulated_time": "length of each simulated run",
    },
    ("parameter",): {
        "parameter": "parameter or derived quantity",
        "estimate": "maximum-likelihood estimate",
        "estimate_se": "standard error, from the curvature of the log-likelihood",
        "lower": "lower end of the 95% profile-likelihood interval",
        "upper": "upper end of the 95% profile-likelihood interval",
        "status": "what the data say of the parameter",
        "monte_carlo_error": "error of the estimate that comes from the simulations",
        "mixing_estimate": "maximum-likelihood estimate under random mixing",
        "mixing_lower": "lower end of the 95% interval under random mixing",
        "mixing_upper": "upper end of the 95% interval under random mixing",
    },
    ("other_parameter",): {"other_parameter": "parameter or derived quantity"},
    ("parameter", "other_parameter"): {"covariance": "covariance of the estimates"},
    ("size",): {"size": "household size", "size_share": "share of the households"},
    ("cell",): {
        "cell": "index in the table of counts",
        "cell_size": "household size",
        "cell_time": "time of the sample",
        "cell_tested": "people tested",
        "cell_positive": "positive results in the household",
        "observed": "observed households, or positive results of a series",
        "expected": "expected households, or positive results of a series",
    },
    ("result_pair",): {
        "result_pair": "a person's consecutive results",
        "pairs_observed": "observed pairs of consecutive results",
        "pairs_expected": "expected pairs of consecutive results",
    },
    ("surface_row", "surface_column"): {
        "surface_w": "w / gamma on the likelihood surface",
        "surface_b": "b / gamma on the likelihood surface",
        "surface_log_likelihood": "log-likelihood on the likelihood surface",
    },
}
_DIMS = {name: dims for dims, names in _VARIABLES.items() for name in names}


def group_arrays(landscape: Landscape, fit: Fit, data: Data, accuracy: Accuracy) -> Arrays:
    """Call it with 64 bits enabled."""
    values = _estimates(fit) | _counts(landscape, fit, data) | _sizes(landscape)
    if isinstance(data, People):
        values |= _pairs(landscape, data, accuracy, fit) | _methods(landscape)
    mesh = surface(None if fit.doubt else fit.region)
    values |= {f"surface_{name}": array for name, array in mesh._asdict().items()}
    return {name: np.asarray(value) for name, value in values.items()}


def join_groups(groups: Mapping[str, Arrays]) -> xr.Dataset:
    """The one name "" means no grouping. What a group lacks, or has less of, is padded with NaN."""
    has_pairs = any(arrays.get("pairs_observed", np.zeros(1)).any() for arrays in groups.values())
    parts = [
        xr.Dataset({name: (_DIMS[name], array) for name, array in arrays.items()})
        for arrays in groups.values()
    ]
    dataset = parts[0]
    if "" not in groups:
        dataset = xr.concat(parts, "group", data_vars="all", join="outer")
        dataset = dataset.assign_coords(group=list(groups))
    if not has_pairs:
        dataset = dataset.drop_dims("result_pair", errors="ignore")
    dataset["size_share"] = dataset["size_share"].fillna(0)
    for name, variable in dataset.variables.items():
        variable.attrs = {"long_name": _VARIABLES[_DIMS[str(name)]][str(name)]}
    return dataset


def _estimates(fit: Fit) -> dict[str, Any]:
    names, rows = list(fit.estimates), fit.estimates.values()
    is_fixed = [row.status == "fixed" for row in rows]
    return {
        "parameter": names,
        "other_parameter": names,
        "estimate": [row.value for row in rows],
        "estimate_se": np.where(is_fixed, np.nan, np.diag(fit.covariance).clip(0) ** 0.5),
        "lower": [row.lower for row in rows],
        "upper": [row.upper for row in rows],
        "status": [row.status for row in rows],
        "covariance": fit.covariance,
        "log_likelihood": fit.peak.log_likelihood,
        "converged": np.int8(fit.converged),
        "doubt": fit.doubt or "none",
        "w0_statistic": fit.w0_statistic,
        "w0_p_value": fit.w0_p_value,
    }


def _sizes(landscape: Landscape) -> dict[str, Any]:
    likelihood = landscape.problem.likelihood
    if isinstance(likelihood, Steady):
        present = np.flatnonzero(likelihood.shares)
        return {"size": present + 1, "size_share": likelihood.shares[present]}
    return {"size": [likelihood.size], "size_share": [1.0]}


def _counts(landscape: Landscape, fit: Fit, data: Data) -> dict[str, Any]:
    likelihood = landscape.problem.likelihood
    observed = likelihood.observed
    expected, deviance, p_value = np.full(observed.shape, np.nan), np.nan, np.nan
    if fit.converged:
        expected, deviance, p_value = goodness_of_fit(landscape, fit.peak)
    if isinstance(likelihood, Steady):
        size, tested = likelihood.size, likelihood.tested[:, None]
        row, column = np.nonzero((np.arange(observed.shape[1]) <= tested) & (tested > 0))
        cells = {"cell_size": size[row], "cell_tested": tested[row, 0], "cell_positive": column}
    else:
        assert isinstance(data, Series)
        row, column = np.arange(len(observed)), np.ones(len(observed), dtype=int)
        cells = {"cell_time": data.time, "cell_tested": data.tested}
    cells |= {"observed": observed[row, column], "expected": expected[row, column]}
    columns = {name: values.astype(float) for name, values in cells.items()}
    return {
        **columns,
        "cell": np.arange(len(row)),
        "deviance": deviance,
        "deviance_p_value": p_value,
    }


def _methods(landscape: Landscape) -> dict[str, Any]:
    counts = {
        isinstance(part.table, Visits): part.households for part in landscape.problem.followed
    }
    return {"followed_exactly": counts.get(True, 0), "followed_approximately": counts.get(False, 0)}


def _pairs(landscape: Landscape, people: People, accuracy: Accuracy, fit: Fit) -> dict[str, Any]:
    observed, expected = result_pairs(people, accuracy, fit.peak, landscape.runner.beat)
    return {
        "result_pair": RESULT_PAIRS,
        "pairs_observed": observed.astype(float),
        "pairs_expected": expected if fit.converged else np.full(len(expected), np.nan),
    }
