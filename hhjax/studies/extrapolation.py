"""Limits in `m` and in `tau`. Each error includes the bias that the fitted form leaves.

A form is used only where theory says that it holds and the data do not contradict it. Elsewhere
the result is NaN. Arrays over `m` run from the largest size down.
"""

import math

import numpy as np
import xarray as xr

from hhjax.studies.cautions import at_points
from hhjax.studies.line_fit import Line, fit_leading
from hhjax.studies.step_size import StepError

# The total's variance over its squared mean, `v`, is the small parameter of the series in 1 / m.
# Above this, near-extinctions bend the level, and can even flatten it.
MOST_SPREAD = 0.05
# Near the threshold the series is f (1 - v - 2 v^2 - 10 v^3), so the second term is about 2 v of
# the first. Far above the threshold it is about 2 / m of it.
_SECOND_ORDER = 3
# At a threshold the lifetime is a power of m, whose log has a slope of at most 1.6 / m.
LEAST_BARRIER = 2


def _leading(holds: np.ndarray) -> slice:
    return slice(int(np.argmin(np.append(holds, False))))


def level_limit(
    m: np.ndarray, f: np.ndarray, se: np.ndarray, spread: np.ndarray, is_mixing: bool
) -> Line:
    """`f` against `1 / m`, over at least three sizes whose `spread` is small."""
    used = _leading(spread <= MOST_SPREAD)
    x, f, se, spread = 1 / m[used], f[used], se[used], spread[used]
    line = fit_leading(x, f, se)
    omitted = math.hypot(line.slope, line.slope_se) * x * (_SECOND_ORDER * spread + 2 * x)
    # Very precise levels always show a bend, which is no fault if it is as small as it should be.
    if not (line.fits or fit_leading(x[:3], f[:3], np.hypot(se, omitted / 5)[:3]).fits):
        return Line()
    line = line.allowing_for(x, omitted, se)
    if is_mixing:
        return line
    # At a fixed range the level in the end converges faster than any power of m, so all of the step
    # beyond the largest size may be bias.
    return line._replace(intercept_se=math.hypot(line.intercept_se, line.slope * x[0]))


def lifetime_slope(m: np.ndarray, lifetime: np.ndarray, se: np.ndarray, is_mixing: bool) -> Line:
    """Log lifetime against `m`, over the sizes at which its growth is surely exponential."""
    logs, errors = np.log(lifetime), se / lifetime
    line = fit_leading(m, logs, errors)
    while line.points and not line.slope * m[line.points - 1] >= LEAST_BARRIER:
        line = fit_leading(*(values[: line.points - 1] for values in (m, logs, errors)))
    if not line.points:
        return line
    # The prefactor is m^(-1/2) under random mixing. Elsewhere it is unknown, so allow for more.
    return line.allowing_for(m, (0.5 if is_mixing else 1.0) * np.log(m), errors)


def extrapolate_step(dataset: xr.Dataset, step: StepError | None) -> tuple[xr.Dataset, list[str]]:
    """Against `tau` to the power of its order, a line through the two smallest steps meets 0.

    The next order is taken to be `tau` times the step's rate times this one, or what a third step
    shows beyond its noise, if that is more.
    """
    if step is None or dataset.sizes.get("tau", 0) < 2:
        return dataset, []
    finest = dataset[["f", "f_se"]].sortby("tau").isel(tau=slice(3))
    tau = finest.tau.values

    def combined(weights: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        used = finest.where(weights != 0, 0)
        variance = ((used.f_se * weights) ** 2).sum("tau", skipna=False)
        return (used.f * weights).sum("tau", skipna=False), variance**0.5

    def to_zero(count: int) -> xr.DataArray:
        """The weights of the steps in the limit of a series through the first `count`."""

        def at_order(order: int) -> xr.DataArray:
            powers = np.r_[0, order + np.arange(count - 1)]
            weights = np.linalg.inv((tau[:count, None] / tau[0]) ** powers)[0]
            return xr.DataArray(np.pad(weights, (0, len(tau) - count)), dims="tau")

        return xr.where(step.order == 1, at_order(1), at_order(2))

    value, noise = combined(to_zero(2))
    correction = abs(combined(to_zero(2) - to_zero(1))[0])
    bias = correction * tau[1] * step.rate
    if len(tau) > 2:
        bend, bend_se = combined(to_zero(3) - to_zero(2))
        bias = xr.ufuncs.fmax(bias, (bend**2 - bend_se**2).clip(0) ** 0.5)
    bias = bias.transpose(*value.dims)
    fails = (bias > correction) & (bias > 2 * noise)
    note = (
        "f_extrapolated is withheld, because f does not yet follow one power of tau. Add smaller "
        f"steps, such as tau = {tau[0] / 2:.3g} and {tau[0] / 4:.3g}."
    )
    found = {"f_extrapolated": value, "f_extrapolated_se": (noise**2 + bias**2) ** 0.5}
    return (
        dataset.assign({name: values.where(~fails).variable for name, values in found.items()}),
        at_points(fails, note),
    )
