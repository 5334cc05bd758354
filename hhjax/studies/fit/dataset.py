"""One group's fit and checks as arrays, and all groups' arrays as a Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hhjax.inference.estimates import ProfileEstimate
from hhjax.inference.surface import COLUMNS, ROWS, surface
from hhjax.likelihood import checks
from hhjax.likelihood.data import MISSING, Data, PersonResults, Series
from hhjax.likelihood.estimate import Fitted
from hhjax.likelihood.parameters import PARAMETERS
from hhjax.likelihood.process import PHASES
from hhjax.studies.fit.model import people_columns
from hhjax.workspace import Arrays

# Long names, under the dimensions that the variables have besides `group`.
_VARIABLES: dict[tuple[str, ...], dict[str, str]] = {
    (): {
        "group": "value of the grouping column",
        "log_likelihood": "maximum log-likelihood",
        "aic": "Akaike's information criterion",
        "converged": "1 if the maximum and every interval were found",
        "doubt": "why estimates are withheld",
        "w0_statistic": "likelihood-ratio statistic against w = 0",
        "w0_p_value": "p-value of w = 0",
        "deviance": "deviance of the observed counts from the expected",
        "deviance_p_value": "goodness-of-fit p-value, from simulated tables",
        "worst_household_row": "first row in the data of the household that fits worst",
        "worst_household_size": "people in that household",
        "worst_household_tested": "its results at all visits",
        "worst_household_observed": "its positive results",
        "worst_household_expected": "its expected positive results",
        "worst_household_p_value": "p-value of any household fitting so badly",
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
    ("effect",): {"effect": "column on which a factor depends"},
    ("person",): {
        "person": "index in the table of people",
        "person_household": "kind of household that the person lives in",
        "person_copies": "households of that kind",
    },
    ("person", "effect"): {"person_covariates": "value of the column at the person's first row"},
    ("cell",): {
        "cell": "index in the table of counts",
        "cell_size": "household size",
        "cell_time": "time of the sample",
        "cell_tested": "people tested",
        "cell_positive": "positive results in the household",
        "observed": "observed visits to households, or positive results of a series",
        "expected": "expected visits to households, or positive results of a series",
    },
    ("result_pair",): {
        "result_pair": "a person's consecutive results",
        "pairs_observed": "observed pairs of consecutive results",
        "pairs_expected": "expected pairs of consecutive results",
    },
    ("extension",): {
        "extension": "what the model could take besides",
        "score_p_value": "p-value of the score test of doing without it",
    },
    ("season_time",): {
        "season_time": "time within the period",
        "season_f": "share infected in the periodic state",
        "season_b": "outside force over the share infected",
    },
    ("season_part",): {
        "season_part": "middle of a twelfth of the period",
        "season_tested": "results in this part of the period",
        "season_observed": "observed positive results",
        "season_expected": "expected positive results",
    },
    ("surface_row", "surface_column"): {
        "surface_w": "w / gamma on the likelihood surface",
        "surface_b": "b / gamma on the likelihood surface",
        "surface_log_likelihood": "log-likelihood on the likelihood surface",
    },
}
_DIMS = {name: dims for dims, names in _VARIABLES.items() for name in names}


def group_arrays(fit: Fitted, data: Data, sharing: int = 1) -> Arrays:
    """`sharing` groups have the shared parameters. Call it with 64 bits enabled."""
    problem, likelihood = fit.problem, fit.problem.likelihood
    present = np.flatnonzero(likelihood.shares)
    fitted = len(problem.free) - len(problem.shared) * (1 - 1 / max(sharing, 1))
    values = _estimates(fit) | _checks(fit, data) | _surface(fit)
    values |= {"size": present + 1, "size_share": likelihood.shares[present]}
    values["aic"] = 2 * (fitted - fit.maximum.log_likelihood)
    if likelihood.sample is not None and likelihood.sample.effects:
        values |= people_columns(likelihood.sample)
    if isinstance(data, PersonResults):
        values["followed_exactly"], values["followed_approximately"] = likelihood.followed
    if not isinstance(data, Series):
        values |= {"extension": checks.EXTENSIONS, "score_p_value": checks.score_tests(fit)}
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


def _as_reported(fit: Fitted, name: str) -> tuple[ProfileEstimate, float]:
    """An effect as a ratio, or the season's peak within the period; and that change's slope."""
    one = fit.estimates[name]
    if name not in PARAMETERS:
        value, lower, upper = np.exp(one[:3]).tolist()
        return ProfileEstimate(value, lower, upper, one.status), value
    if name == "season_peak" and one.status == "estimated":
        value, lower, upper = (
            np.array(one[:3]) - one.value // fit.problem.period * fit.problem.period
        )
        return ProfileEstimate(value, lower, upper, one.status), 1.0
    return one, 1.0


def _estimates(fit: Fitted) -> dict[str, Any]:
    names = list(fit.estimates)
    rows, slopes = zip(*(_as_reported(fit, name) for name in names), strict=True)
    covariance = fit.covariance * np.outer(slopes, slopes)
    is_fixed = [row.status == "fixed" for row in rows]
    return {
        "parameter": names,
        "other_parameter": names,
        "estimate": [row.value for row in rows],
        "estimate_se": np.where(is_fixed, np.nan, np.diag(covariance).clip(0) ** 0.5),
        "lower": [row.lower for row in rows],
        "upper": [row.upper for row in rows],
        "status": [row.status for row in rows],
        "covariance": covariance,
        "log_likelihood": fit.maximum.log_likelihood,
        "converged": np.int8(fit.converged),
        "doubt": fit.doubt or "none",
        "w0_statistic": fit.w0_statistic,
        "w0_p_value": fit.w0_p_value,
    }


def _checks(fit: Fitted, data: Data) -> dict[str, Any]:
    counts, sample = fit.problem.likelihood.counts, fit.problem.likelihood.sample
    found = checks.goodness_of_fit(fit)
    if isinstance(data, Series):
        row, column = np.arange(len(data.time)), np.ones(len(data.time), dtype=int)
        cells = {"cell_time": data.time, "cell_tested": data.tested}
    else:
        tested = counts.tested[:, None]
        row, column = np.nonzero((np.arange(counts.observed.shape[1]) <= tested) & (tested > 0))
        cells = {
            "cell_size": counts.size[row],
            "cell_tested": tested[row, 0],
            "cell_positive": column,
        }
    cells |= {"observed": counts.observed[row, column], "expected": found.expected[row, column]}
    values: dict[str, Any] = {name: numbers.astype(float) for name, numbers in cells.items()}
    values |= {
        "cell": np.arange(len(row)),
        "deviance": found.deviance,
        "deviance_p_value": found.p_value,
    }
    if isinstance(data, PersonResults):
        values["result_pair"] = checks.RESULT_PAIRS
        values["pairs_observed"], values["pairs_expected"] = found.pairs
    if sample is not None and (worst := found.household):
        number = sample.rows[worst.unit]
        values |= {
            "worst_household_row": np.nan if number == MISSING else float(number),
            "worst_household_size": float(sample.sizes[worst.unit]),
            "worst_household_tested": float(worst.tested),
            "worst_household_observed": float(worst.positive),
            "worst_household_expected": worst.expected,
            "worst_household_p_value": worst.p_value,
        }
    if sample is not None and sample.period:
        values["season_part"] = (
            (np.arange(checks.SEASON_BINS) + 0.5) / checks.SEASON_BINS * sample.period
        )
        values["season_tested"], values["season_observed"], values["season_expected"] = found.season
        values |= _season(fit, sample.period)
    return values


def _season(fit: Fitted, period: float) -> dict[str, Any]:
    times, at = np.arange(PHASES) / PHASES * period, fit.maximum.quantities
    levels = np.full(PHASES, np.nan)
    if fit.converged and not fit.doubt:
        levels = fit.problem.evaluate(fit.maximum.z)[0].levels
    factors = np.exp(
        at["season_amplitude"] * np.cos(2 * np.pi * (times - at["season_peak"]) / period)
    )
    with np.errstate(invalid="ignore"):
        return {
            "season_time": times,
            "season_f": levels,
            "season_b": at["outside_force"] * factors / levels,
        }


def _surface(fit: Fitted) -> dict[str, Any]:
    free, likelihood = fit.problem.free, fit.problem.likelihood
    along, across = (free.index(name) if name in free else None for name in ("w", "b"))
    w, b, gamma, total = np.full((4, ROWS, COLUMNS), np.nan)
    if fit.region is not None and not fit.doubt and (along, across) != (None, None):
        sparing = likelihood.follows_time and likelihood.is_steady
        w, b, gamma, total = surface(
            fit.region, along, across, ("w", "b", "gamma"), sparing=sparing
        )
    with np.errstate(invalid="ignore"):
        return {"surface_w": w / gamma, "surface_b": b / gamma, "surface_log_likelihood": total}
