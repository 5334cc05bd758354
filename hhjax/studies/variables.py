"""The long names of the common variables, and a Dataset built from values at each point."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hhjax.archive.summary import series, sweep_dims
from hhjax.config.grid import Grid

LONG_NAMES = {
    "case": "named set of parameter values",
    "n": "people in each household",
    "w": "infection rate within a household",
    "b": "infection rate between households",
    "gamma": "recovery rate",
    "importation": "rate of infection from outside the population",
    "imported": "share of the fitted outside force that comes from beyond the population",
    "spread": "standard deviation of the log of a random factor on each household's exposure",
    "link_rate": "infection rate between two people along a link of weight 1",
    "draw": "set of parameters drawn from the fit's likelihood",
    "efficacy": "chance that a dose cures",
    "never": "share of people whom no round reaches",
    "detect": "rate at which each case is found",
    "scale": "factor on a rate while an intervention lasts",
    "m": "number of households",
    "L": "distance within which households are linked",
    "tau": "step",
    "order": "power of the step in its bias",
    "treat": "share reached by each treatment",
    "every": "time between treatments",
    "replica": "replica index",
    "time": "time",
    "household": "position of a household, or its name",
    "distance": "distance between two households",
    "k": "number infected in a household",
    "member": "type of household member",
    "size": "household size",
    "size_count": "number of households of each size",
    "people": "number of people",
    "household_sizes": "people in each household",
    "infected": "number of people infected",
    "households": "number infected in each household",
    "extinction_time": "time of extinction, or NaN for a survivor",
    "events": "infections plus recoveries up to t_max",
    "survival": "share of replicas alive",
    "final_survival": "share of replicas alive at t_max",
    "f": "share of people infected",
    "f_drift": "f in the later half of the window less f in the earlier half",
    "f_extrapolated": "f extrapolated to tau = 0",
    "sigma_total": "standard deviation of the number infected",
    "sigma_household": "standard deviation of a household's count",
    "f_scf": "f in the self-consistent field",
    "sigma_household_scf": "sigma_household in the self-consistent field",
    "sigma_total_scf": "sigma_household_scf times the square root of m",
    "sigma_total_lna": "sigma_total in the linear-noise approximation",
    "lifetime": "mean time to extinction from the quasi-stationary state",
    "log10_lifetime": "decimal log of the mean time to extinction from the quasi-stationary state",
    "log10_lifetime_spread": "standard deviation of log10_lifetime among arrangements",
    "arrangements": "number of arrangements of the households in the mean",
    "effective_repeats": "number of equal repeats that would share the extinctions as evenly",
    "lifetime_lower_bound": "95% lower bound on a lifetime too long to measure",
    "chi": "susceptibility: the variance of the number infected over its mean",
    "moment_ratio": "mean square of the number infected over its squared mean",
    "distance_squared": "mean squared distance of the infected from the first starting household",
    "b_c": "threshold of b",
    "reproduction_number": "household reproduction number R*",
    "household_distribution": "share of households with k infected",
    "growth_rate": "early exponential growth rate",
    "lna_variance_per_household": "variance of the number infected, over m, in the LNA",
    "f_trajectory": "share of people infected over time",
    "f_member": "share of each type infected",
    "f_member_scf": "f_member in the self-consistent field",
    "f_size": "share of people infected in households of each size",
    "f_size_scf": "f_size in the self-consistent field",
    "f_mean": "share of people infected, over all replicas",
    "f_final": "share of people infected at t_max, over all replicas",
    "f_final_scf": "f_final in the self-consistent field",
    "elimination": "share of replicas with nobody infected at t_max",
    "infections": "new infections up to t_max",
    "infections_mean": "mean number of new infections up to t_max",
    "burden": "time spent infected up to t_max, summed over people",
    "burden_mean": "mean time spent infected up to t_max, summed over people",
    "doses": "doses given up to t_max",
    "doses_mean": "mean number of doses given up to t_max",
    "tests": "tests made up to t_max",
    "tests_mean": "mean number of tests made up to t_max",
    "infections_averted": "share of the baseline's infections that is saved",
    "burden_averted": "share of the baseline's burden that is saved",
    "chance": "chance of elimination that is wanted",
    "treat_needed": "share treated at which elimination reaches the chance",
    "change_detect": "rate at which each case is found from this change on",
    "change_time": "time of each change that the interventions make",
    "change_treat": "share reached at each change",
    "change_scales": "1 if some rate is scaled from this change on",
    "f_exact": "quasi-stationary f from the master equation",
    "sigma_total_exact": "quasi-stationary sigma_total from the master equation",
    "lifetime_exact": "lifetime from the master equation",
    "f_limit": "f for infinite m",
    "f_shift": "coefficient of 1 / m in f",
    "f_fit_from": "smallest m in the fit of f",
    "lifetime_exponent": "growth of the log lifetime with m",
    "action": "limit of the log lifetime over m, under random mixing",
    "lifetime_fit_from": "smallest m in the fit of the log lifetime",
    "L_c_infinite": "smallest L with b_c below b",
    "b_c_scf": "threshold of b in the self-consistent field",
    "b_c_systematic": "part of b_c_se that allows for the finite time",
    "search_m": "households in the last stage of the search",
    "delta": "exponent of the decay of f at the threshold",
    "beta_over_nu": "exponent of the fall of f with m at the threshold",
    "z": "exponent of the growth of the lifetime with m at the threshold",
    "side": "b just below, at or just above the threshold",
    "decay_b": "b of each decay curve",
    "decay_time": "time of each step of the decay curves",
    "decay_f": "share of people infected, from everyone at first",
    "scaling_m": "households at each size of the scaling series",
    "scaling_f": "share of people infected until extinction, at the threshold",
    "scaling_time": "mean time to extinction from everyone infected, at the threshold",
}
_DERIVED = {
    "_se": "standard error of",
    "_low": "least value that the grid and errors allow for",
    "_high": "greatest value that the grid and errors allow for",
}


def corner(where: Sequence[Any], values: Any) -> tuple[Any, ...]:
    """The index that puts `values` at `where`, and at the start of any longer, padded axis."""
    return (*where, *(slice(length) for length in np.shape(values)))


def long_name(name: str, own: Mapping[str, str] = LONG_NAMES) -> str:
    stem, underscore, suffix = name.rpartition("_")
    return own.get(name) or LONG_NAMES.get(name) or f"{_DERIVED[underscore + suffix]} {stem}"


def labelled(
    dataset: xr.Dataset, warnings: Sequence[str] = (), own: Mapping[str, str] = LONG_NAMES
) -> xr.Dataset:
    """`own` has the long names of variables that only the calling study has."""
    for name, variable in dataset.variables.items():
        variable.attrs = {"long_name": long_name(str(name), own)}
    return dataset.assign_attrs(warnings="\n".join(warnings))


def on_grid(
    grid: Grid, points: Sequence[Mapping[str, Any]], inner: Mapping[str, tuple[str, ...]]
) -> xr.Dataset:
    """`inner` names the dimensions of values that are arrays. Short arrays are padded with NaN."""
    variables = {}
    for name in points[0]:
        shape = tuple(map(max, zip(*(np.shape(point[name]) for point in points), strict=True)))
        values = np.full((len(points), *shape), np.nan)
        for index, point in enumerate(points):
            values[corner([index], point[name])] = point[name]
        dims = *grid.dims, *inner.get(name.removesuffix("_se"), ())
        variables[name] = dims, values.reshape(grid.shape + shape)
    return xr.Dataset(variables, grid.coordinates())


def reduce_along(
    dataset: xr.Dataset, dim: str, reduce: Callable[[xr.Dataset], Mapping[str, float]]
) -> xr.Dataset:
    """What `reduce` makes of each line of the sweep along one dimension, in rising order."""
    dims = [other for other in sweep_dims(dataset) if other != dim]
    rows = [reduce(line) for _, line in series(dataset, dim)]
    shape = [dataset.sizes[other] for other in dims]
    columns = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    variables = {name: (dims, values.reshape(shape)) for name, values in columns.items()}
    return xr.Dataset(variables, {other: dataset[other].values for other in dims})
