"""Maximum likelihood for one group or for groups that share parameters, and what to withhold."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from hhjax.inference.estimates import (
    SAME_VALUE,
    ProfileEstimate,
    covariance,
    estimates,
    higher_point,
)
from hhjax.inference.hypotheses import boundary_p_value
from hhjax.inference.maximise import has_converged, maximise
from hhjax.inference.objective import Box, Objective, Trial, best_of
from hhjax.inference.profile import DROP, Region
from hhjax.inference.sharing import Contribution, added, joint_maximum, joint_profile
from hhjax.likelihood.parameters import ACCURACY, DERIVED
from hhjax.likelihood.problem import Problem

_SPLIT = ("w", "b", "R_star", "share_home", "outside_force")  # what depends on telling w from b


@dataclass
class Fitted:
    """`doubt` is why some estimates are withheld: no_infection, flat, confounded or nothing.

    An effect is here its log, and the season's peak may lie outside the period.
    """

    problem: Problem
    maximum: Trial
    converged: bool
    estimates: dict[str, ProfileEstimate]
    covariance: np.ndarray  # in the order of `estimates`
    doubt: str = ""
    w0_statistic: float = np.nan
    w0_p_value: float = np.nan
    region: Region | None = field(default=None, repr=False)


class Sharing(NamedTuple):
    """Each group's fit, and the likelihood-ratio test against separate fits."""

    fits: list[Fitted]
    statistic: float
    p_value: float


def estimate(problem: Problem, objective: Objective | None = None) -> Fitted:
    """Fits the free parameters. Call it with 64 bits enabled."""
    objective = objective or problem.objective()
    starts = problem.starts(objective)
    for _ in range(4):
        maximum, null = maxima(problem, objective, starts)
        fit = _assess(problem, objective, maximum, null)
        if (higher := higher_point(objective, maximum)) is None:
            return fit
        starts = [higher]
    return _blank(problem, maximum, "failed")


def maxima(
    problem: Problem, objective: Objective, starts: list[Trial]
) -> tuple[Trial, Trial | None]:
    """The maximum, and the maximum with w = 0 if w is free."""
    tries = 1 if problem.likelihood.follows_time and problem.likelihood.is_steady else 2
    maximum = best_of([maximise(objective, start.z) for start in starts[:tries]])
    if "w" not in problem.free:
        return maximum, None
    null = _without_w(problem, objective, [maximum, *starts[: 2 * tries]])
    if null.value > maximum.value + SAME_VALUE:
        maximum = maximise(objective, null.z)
    return (null if null.value >= maximum.value - 1e-7 else maximum), null


def _without_w(problem: Problem, objective: Objective, near: list[Trial]) -> Trial:
    box = objective.box.pinned(problem.free.index("w"), 0.0)
    start = best_of([objective.at(box.clip(point.z)) for point in near])
    if "b" in problem.shared:
        start = _rescued(problem, objective, start, box)
    return maximise(objective, start.z, box)


def _rescued(problem: Problem, objective: Objective, start: Trial, box: Box) -> Trial:
    """A start where the likelihood is 0 or flat gives way to the grid's best."""
    is_flat = problem.likelihood.is_steady and start.quantities["f"] == 0
    if is_flat or not np.isfinite(start.value):
        return best_of([start, problem.starts(objective, box)[0]])
    return start


def _blank(problem: Problem, maximum: Trial, status: str) -> Fitted:
    fixed = dict(problem.fixed)
    if "gamma" in fixed:
        fixed["duration"] = 1 / fixed["gamma"]
    found = {
        name: ProfileEstimate(fixed[name])
        if name in fixed
        else ProfileEstimate(np.nan, status=status)
        for name in problem.reported()
    }
    return Fitted(problem, maximum, status != "failed", found, np.full((len(found),) * 2, np.nan))


def _assess(problem: Problem, objective: Objective, maximum: Trial, null: Trial | None) -> Fitted:
    """The intervals around a maximum. Without the `null` at w = 0, there is no test of it."""
    fit, likelihood = _blank(problem, maximum, "unidentified"), problem.likelihood
    if not np.isfinite(maximum.value):
        return _blank(problem, maximum, "failed")
    if not problem.free:
        fit.estimates |= {name: ProfileEstimate(maximum.quantities[name]) for name in DERIVED}
        return fit
    specificity = maximum.quantities["specificity"]
    if "specificity" in problem.free:
        negative, positive = likelihood.counts.results
        specificity = max(negative / (negative + positive), 0.5)
    if likelihood.without_infection(specificity) >= maximum.log_likelihood - DROP:
        fit.doubt = "no_infection"
        return fit
    if (totals := _flat_level(problem, maximum)) is not None:
        fit.doubt = "flat"
        fit.estimates["f"] = _proportion(totals, maximum.quantities["sensitivity"], specificity)
        return fit
    if not has_converged(objective, maximum):
        return _blank(problem, maximum, "failed")
    fit.region = Region(objective, maximum)
    skipped = (*problem.fixed, *problem.idle, "duration", *likelihood.withheld)
    names = [name for name in fit.estimates if name not in skipped]
    # A worse test of more infections may look just the same.
    doubtful = {name: axis for axis, name in enumerate(problem.free) if name in ACCURACY}
    quantities = [problem.quantity(name, maximum) for name in names]
    fit.estimates |= estimates(fit.region, quantities, doubtful)
    if "gamma" in problem.free:
        fit.estimates["duration"] = _reciprocal(fit.estimates["gamma"])
    _withhold_if_confounded(fit)
    if null is not None and not fit.doubt:
        gain = maximum.log_likelihood - null.log_likelihood + (maximum.elsewhere - null.elsewhere)
        fit.w0_statistic = max(2 * gain, 0.0)
        fit.w0_p_value = boundary_p_value(fit.w0_statistic, idle="exponent" in problem.free)
    if all(fit.estimates[name].status == "estimated" for name in problem.free):
        fit.covariance = covariance(fit.region, list(fit.estimates))
    for name in (*problem.idle, *likelihood.withheld):
        index = list(fit.estimates).index(name)
        fit.covariance[index] = fit.covariance[:, index] = np.nan
    fit.estimates |= dict.fromkeys(likelihood.withheld, ProfileEstimate(np.nan, status="withheld"))
    fit.converged = all(one.status != "failed" for one in fit.estimates.values())
    return fit


def _flat_level(problem: Problem, maximum: Trial) -> np.ndarray | None:
    if problem.shared:  # it was asked of each group alone
        return None
    return problem.likelihood.flat_level(maximum.log_likelihood, problem.free)


def _reciprocal(rate: ProfileEstimate) -> ProfileEstimate:
    with np.errstate(divide="ignore"):
        value, lower, upper = (1 / np.array([rate.value, rate.upper, rate.lower])).tolist()
    return ProfileEstimate(value, lower, upper, rate.status)


def _proportion(totals: np.ndarray, sensitivity: float, specificity: float) -> ProfileEstimate:
    """A binomial proportion, seen through the test."""
    from scipy.optimize import brentq  # slow to import

    best = totals[1] / totals.sum()

    def spare(chance: float) -> float:
        drop = xlogy(totals, [1 - best, best]).sum() - xlogy(totals, [1 - chance, chance]).sum()
        return max(DROP - drop, -1e6)

    ends = [edge if spare(edge) >= 0 else brentq(spare, best, edge) for edge in (0.0, 1.0)]
    levels = (np.array([best, *ends]) + specificity - 1) / (sensitivity + specificity - 1)
    value, lower, upper = np.clip(levels, 0, 1).tolist()
    return ProfileEstimate(value, lower, upper, "estimated")


def _withhold_if_confounded(fit: Fitted) -> None:
    status = {name: one.status for name, one in fit.estimates.items()}
    has_housemates = fit.problem.likelihood.shares[1:].any()
    if (
        has_housemates
        and all(status.get(name) != "unidentified" for name in ACCURACY)
        and status["w"] == "unidentified"
        and status["gamma"] in ("fixed", "estimated")
    ):
        fit.doubt = "confounded"
        for name in _SPLIT:
            if status[name] != "fixed":
                fit.estimates[name] = ProfileEstimate(np.nan, status="unidentified")


def estimate_shared(problems: Sequence[Problem], shared: tuple[str, ...]) -> Sharing:
    """Call it with 64 bits enabled. A flat series would seem to prove w = 0, so it stays out."""
    alone = [problem.objective() for problem in problems]
    tops = [maxima(p, own, p.starts(own)) for p, own in zip(problems, alone, strict=True)]
    joined = [i for i, problem in enumerate(problems) if _flat_level(problem, tops[i][0]) is None]
    fits, statistic, p_value = {}, np.nan, np.nan
    if len(joined) > 1:
        together = _fit_jointly([problems[i] for i in joined], [tops[i][0] for i in joined], shared)
        fits = dict(zip(joined, together, strict=True))
        loss = sum(tops[i][0].log_likelihood - fits[i].maximum.log_likelihood for i in joined)
        if loss > -SAME_VALUE and all(fit.converged for fit in together):
            statistic = max(2 * loss, 0.0)
            p_value = float(chdtrc((len(joined) - 1) * len(shared), statistic))
    every = [fits.get(i) or _assess(p, alone[i], *tops[i]) for i, p in enumerate(problems)]
    return Sharing(every, statistic, p_value)


def rest_of_sharing(
    problems: Mapping[str, Problem], own: str, shared: tuple[str, ...]
) -> tuple[Problem, Callable[[Mapping[str, float]], float] | None]:
    """One group's problem, and the most that the others add at any values of its parameters."""
    alone = {name: problem.objective() for name, problem in problems.items()}
    tops = {name: maxima(p, alone[name], p.starts(alone[name]))[0] for name, p in problems.items()}
    joined = [name for name in problems if _flat_level(problems[name], tops[name]) is None]
    if own not in joined or len(joined) < 2:
        return problems[own], None
    sharing, groups, starts = _joined(
        [problems[x] for x in joined], [tops[x] for x in joined], shared
    )
    joint_maximum(groups, starts)
    problem, group = sharing[joined.index(own)], groups[joined.index(own)]
    others, lock = added([other for other in groups if other is not group]), threading.Lock()

    def elsewhere(values: Mapping[str, float]) -> float:
        with lock:  # a group's searches build on each other
            return float(others(problem.coordinates(values)[group.axes])[0])

    return problem, elsewhere


def _joined(
    apart: list[Problem], tops: list[Trial], shared: tuple[str, ...]
) -> tuple[list[Problem], list[Contribution], np.ndarray]:
    """The problems with common coordinates, their contributions, and starts for the shared ones."""
    gammas = [p.unit("w", top.quantities) for p, top in zip(apart, tops, strict=True)]
    typical = float(np.exp(np.median(np.log(gammas))))
    problems = [replace(problem, shared=shared, typical_gamma=typical) for problem in apart]
    objectives = [problem.objective() for problem in problems]
    axes = [np.isin(problem.free, shared) for problem in problems]
    low = np.max([o.box.low[own] for o, own in zip(objectives, axes, strict=True)], axis=0)
    high = np.min([o.box.high[own] for o, own in zip(objectives, axes, strict=True)], axis=0)
    groups = []
    for problem, objective, own, top in zip(problems, objectives, axes, tops, strict=True):
        objective.box.low[own], objective.box.high[own] = low, high
        guess = problem.coordinates(top.quantities)
        groups.append(Contribution(objective, own, guess, partial(_rescued, problem, objective)))
    starts = np.quantile([group.guess[group.axes] for group in groups], [0.5, 0, 1], axis=0)
    return problems, groups, starts


def _fit_jointly(apart: list[Problem], tops: list[Trial], shared: tuple[str, ...]) -> list[Fitted]:
    problems, groups, starts = _joined(apart, tops, shared)
    for _ in range(3):
        bests = joint_maximum(groups, starts)
        profiles = [joint_profile(group, groups) for group in groups]
        fits: list[Fitted] = []
        for problem, profile, best in zip(problems, profiles, bests, strict=True):
            maximum, null = profile.at(best.z), None
            is_tested = "w" in shared and any(np.isfinite(fit.w0_p_value) for fit in fits)
            if "w" in problem.free and not is_tested:
                at_zero = maximum.quantities["w"] == 0
                null = maximum if at_zero else _without_w(problem, profile, [maximum])
            fits.append(_assess(problem, profile, maximum, null))
        higher = [higher_point(p, fit.maximum) for p, fit in zip(profiles, fits, strict=True)]
        if not any(higher):
            return _agreed(fits, shared)
        for group, best, point in zip(groups, bests, higher, strict=True):
            group.restart(point or best)
        starts = np.array([p.z[group.axes] for p, group in zip(higher, groups, strict=True) if p])
    return [_blank(fit.problem, fit.maximum, "failed") for fit in fits]


def _agreed(fits: list[Fitted], shared: tuple[str, ...]) -> list[Fitted]:
    """Each group finds the shared intervals to a tolerance. All report the first sound one's."""
    lead = next((fit for fit in fits if fit.converged and not fit.doubt), None)
    for fit in fits if lead else ():
        assert lead is not None
        for name in (*shared, *["duration"] * ("gamma" in shared)):
            fit.estimates[name] = lead.estimates[name]
        if "w" in shared:
            fit.w0_statistic, fit.w0_p_value = lead.w0_statistic, lead.w0_p_value
    return fits
