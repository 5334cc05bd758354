"""The self-consistent field: infinitely many households under random mixing.

Every function takes a `Model`, broadcasts its rates, and works under `jit`, `vmap` and `grad` in
the caller's precision. All but `action` have second derivatives too. Where a traced rate is invalid
or a solver fails, the result is NaN.

SciPy finds everything with a season, and the trajectory, growth rate and LNA of people who differ.
Those broadcast too, but refuse traced rates.
"""

from hhjax.scf.dynamics import trajectory
from hhjax.scf.extinction import action
from hhjax.scf.linear import (
    growth_rate,
    is_stable,
    lna_variance_per_household,
    reproduction_number,
    threshold,
)
from hhjax.scf.series import matrices, series_coefficients, series_level
from hhjax.scf.steady import (
    endemic_level,
    household_distribution,
    household_moment,
    member_levels,
    sigma_household,
)

__all__ = [
    "action",
    "endemic_level",
    "growth_rate",
    "household_distribution",
    "household_moment",
    "is_stable",
    "lna_variance_per_household",
    "matrices",
    "member_levels",
    "reproduction_number",
    "series_coefficients",
    "series_level",
    "sigma_household",
    "threshold",
    "trajectory",
]
