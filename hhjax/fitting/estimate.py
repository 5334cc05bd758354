"""Maximum likelihood, with intervals and a verdict on what the data determine."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, xlogy

from hhjax.fitting.climb import climb, has_converged
from hhjax.fitting.landscape import QUANTITIES, Landscape, Point
from hhjax.fitting.likelihood import Transient
from hhjax.fitting.profile import DROP, RANGES, End, Region

_DERIVED = ("f", "R_star", "share_home", "outside_force")
_SPLIT = ("w", "b", "R_star", "share_home", "outside_force")  # what depends on telling w from b
SAME_HEIGHT = 1e-3


@dataclass
class Estimate:
    value: float
    lower: float = np.nan
    upper: float = np.nan
    status: str = "fixed"  # or estimated, boundary, unbounded, unidentified, failed


@dataclass
class Fit:
    """`doubt` is why some estimates are withheld: no_infection, flat, confounded or nothing."""

    peak: Point
    converged: bool
    estimates: dict[str, Estimate]
    covariance: np.ndarray  # in the order of `estimates`
    doubt: str = ""
    w0_statistic: float = np.nan
    w0_p_value: float = np.nan
    region: Region | None = field(default=None, repr=False)


def estimate(landscape: Landscape) -> Fit:
    """Fits the free parameters. Call it with 64 bits enabled."""
    peak, null = peaks(landscape, landscape.starts())
    fit = assess(landscape, peak, null)
    for _ in range(3):
        if (higher := higher_point(landscape, peak)) is None:
            return fit
        peak, null = peaks(landscape, [higher])
        fit = assess(landscape, peak, null)
    return failed(landscape, peak)


def higher_point(landscape: Landscape, peak: Point) -> Point | None:
    """One that the searches have met, and that shows the peak to be only a local one."""
    highest = max(landscape.visited, key=lambda point: point.height)
    return highest if highest.height > peak.height + SAME_HEIGHT else None


def _names(landscape: Landscape) -> list[str]:
    known = {*landscape.free, *landscape.problem.fixed, *_DERIVED, "duration"}
    return [name for name in QUANTITIES if name in known]


def without_w(landscape: Landscape, near: list[Point]) -> Point:
    """The maximum with w = 0, sought from the best of these points."""
    box = landscape.box.pinned(landscape.free.index("w"), 0.0)
    begin = max((landscape.at(box.clip(point.z)) for point in near), key=lambda p: p.height)
    if not begin.quantity("f") > 0 and "b" in landscape.problem.shared:
        begin = max(begin, landscape.starts(box)[0], key=lambda point: point.height)
    return climb(landscape, begin.z, box)


def peaks(landscape: Landscape, starts: list[Point]) -> tuple[Point, Point | None]:
    """The maximum, and the maximum with w = 0 if w is free."""
    tries = 1 if landscape.problem.followed else 2
    tops = [climb(landscape, start.z, landscape.box) for start in starts[:tries]]
    peak = max(tops, key=lambda point: point.height)
    if "w" not in landscape.free:
        return peak, None
    null = without_w(landscape, [peak, *starts[: 2 * tries]])
    if null.height > peak.height + SAME_HEIGHT:
        peak = climb(landscape, null.z, landscape.box)
    return (null if null.height >= peak.height - 1e-7 else peak), null


def failed(landscape: Landscape, peak: Point) -> Fit:
    fit = _blank(landscape, peak, "failed")
    fit.converged = False
    return fit


def _blank(landscape: Landscape, peak: Point, status: str) -> Fit:
    names, fixed = _names(landscape), landscape.problem.fixed
    if "gamma" in fixed:
        fixed = {**fixed, "duration": 1 / fixed["gamma"]}
    estimates = {
        n: Estimate(fixed[n]) if n in fixed else Estimate(np.nan, status=status) for n in names
    }
    return Fit(peak, True, estimates, np.full((len(names), len(names)), np.nan))


def assess(landscape: Landscape, peak: Point, null: Point | None) -> Fit:
    """The intervals around a peak. Without the `null` at w = 0, there is no test of it."""
    fit = _blank(landscape, peak, "unidentified")
    if not np.isfinite(peak.height):
        return failed(landscape, peak)
    if not landscape.free:
        fit.estimates |= {name: Estimate(peak.quantity(name)) for name in _DERIVED}
        return fit
    if landscape.problem.likelihood.without_infection >= peak.log_likelihood - DROP:
        fit.doubt = "no_infection"
        return fit
    names = [n for n in fit.estimates if n not in (*landscape.problem.fixed, "duration")]
    if is_flat(landscape, peak):
        fit.doubt = "flat"
        _add_flat_level(fit, landscape)
        return fit
    if not has_converged(landscape, peak, landscape.box):
        return failed(landscape, peak)
    fit.region = Region(landscape, peak, landscape.box)
    ends = fit.region.intervals(names)
    fit.estimates |= _judge(landscape, peak, ends)
    if "gamma" in landscape.free:
        fit.estimates["duration"] = _reciprocal(fit.estimates["gamma"])
    _withhold_if_confounded(fit)
    if null is not None and not fit.doubt:
        _test_w0(fit, null, extra="exponent" in landscape.free)
    if all(fit.estimates[name].status == "estimated" for name in landscape.free):
        fit.covariance = _covariance(landscape, peak, list(fit.estimates))
    fit.converged = all(one.status != "failed" for one in fit.estimates.values())
    return fit


def _reciprocal(rate: Estimate) -> Estimate:
    with np.errstate(divide="ignore"):
        value, lower, upper = (1 / np.array([rate.value, rate.upper, rate.lower])).tolist()
    return Estimate(value, lower, upper, rate.status)


def is_flat(landscape: Landscape, peak: Point) -> bool:
    """Whether a series is no better fitted than by a constant.

    The profile would not show it: the start, with infections spread independently, is steady only
    if w = 0, so a flat series would seem to prove that w = 0.
    """
    likelihood = landscape.problem.likelihood
    if not (isinstance(likelihood, Transient) and {"w", "b"} <= set(landscape.free)):
        return False
    if landscape.problem.shared:  # it was asked of each group alone
        return False
    totals = likelihood.observed.sum(axis=0)
    constant = likelihood.constant + xlogy(totals, totals / totals.sum()).sum()
    tested = likelihood.observed.sum(axis=1, keepdims=True)
    perfect = (
        likelihood.constant + xlogy(likelihood.observed, likelihood.observed / tested.clip(1)).sum()
    )
    # A finite population wanders by more than sampling error, and that is no trend.
    freedom = max(np.count_nonzero(tested) - len(landscape.free), 1)
    scatter = max(2 * (perfect - peak.log_likelihood) / freedom, 1)
    statistic = 2 * max(peak.log_likelihood - constant, 0) / scatter
    return bool(chdtrc(max(len(landscape.free) - 1, 1), statistic) > 1e-3)


def _add_flat_level(fit: Fit, landscape: Landscape) -> None:
    """The level of a flat series is a binomial proportion, seen through the test."""
    likelihood = landscape.problem.likelihood
    assert isinstance(likelihood, Transient)
    totals = likelihood.observed.sum(axis=0)
    best = totals[1] / totals.sum()

    def spare(chance: float) -> float:
        drop = xlogy(totals, [1 - best, best]).sum() - xlogy(totals, [1 - chance, chance]).sum()
        return max(DROP - drop, -1e6)

    ends = [edge if spare(edge) >= 0 else brentq(spare, best, edge) for edge in (0.0, 1.0)]
    sensitivity, specificity = likelihood.accuracy
    levels = (np.array([best, *ends]) + specificity - 1) / (sensitivity + specificity - 1)
    value, lower, upper = np.clip(levels, 0, 1).tolist()
    fit.estimates["f"] = Estimate(value, lower, upper, "estimated")


def _judge(
    landscape: Landscape, peak: Point, ends: dict[str, tuple[End, End]]
) -> dict[str, Estimate]:
    limits = {end.limit for pair in ends.values() for end in pair if end.limit}
    # Where the likelihood is as high at a limit of the search, the peak's place means nothing.
    runaway = {
        limit
        for limit in limits
        if climb(landscape, peak.z, landscape.box.pinned(*limit), 1e-5).height
        > peak.height - 10 * SAME_HEIGHT
    }

    def judge(name: str, low: End, high: End) -> Estimate:
        value, status = peak.quantity(name), "estimated"
        if np.isnan([low.value, high.value]).any():
            status = "failed"
        elif (low.value, high.value) == RANGES[name]:
            value, status = np.nan, "unidentified"
        elif {low.limit, high.limit} & runaway:
            value, status = np.nan, "unbounded"
        elif value in RANGES[name]:
            status = "boundary"
        return Estimate(value, low.value, high.value, status)

    return {name: judge(name, *pair) for name, pair in ends.items()}


def _withhold_if_confounded(fit: Fit) -> None:
    status = {name: one.status for name, one in fit.estimates.items()}
    if status["w"] == "unidentified" and status["gamma"] in ("fixed", "estimated"):
        fit.doubt = "confounded"
        for name in _SPLIT:
            if status[name] != "fixed":
                fit.estimates[name] = Estimate(np.nan, status="unidentified")


def _test_w0(fit: Fit, null: Point, extra: bool) -> None:
    """Since w cannot be negative, the statistic is 0 half the time when w = 0.

    A free exponent has no meaning at w = 0, so it is counted as one more degree of freedom.
    """
    gain = fit.peak.log_likelihood - null.log_likelihood + (fit.peak.elsewhere - null.elsewhere)
    statistic = fit.w0_statistic = max(2 * gain, 0.0)
    tail = chdtrc(1, statistic) + (chdtrc(2, statistic) if extra else 0.0)
    fit.w0_p_value = float(tail / 2) if statistic > 0 else 1.0


def _covariance(landscape: Landscape, peak: Point, names: list[str]) -> np.ndarray:
    information = landscape.information(peak)
    if np.linalg.eigvalsh(information).min() <= 0:
        return np.full((len(names), len(names)), np.nan)
    slopes = peak.slopes[[QUANTITIES.index(name) for name in names]]
    return slopes @ np.linalg.solve(information, slopes.T)
