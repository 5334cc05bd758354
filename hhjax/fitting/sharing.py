"""Groups that have some parameters in common.

The joint peak is the maximum, over the shared parameters, of the sum of the groups' contributions.
Each group then gets a landscape whose height includes the others' contributions. That is the joint
profile likelihood of its parameters, so its intervals are found as for a group alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from hhjax.fitting.climb import climb
from hhjax.fitting.contribution import Contribution, added
from hhjax.fitting.estimate import (
    SAME_HEIGHT,
    Fit,
    assess,
    failed,
    higher_point,
    is_flat,
    peaks,
    without_w,
)
from hhjax.fitting.landscape import Box, Landscape, Point, Problem, Runner, standard_steps

_REACH = 4.5  # standard errors, over which contributions are approximated
_TOLERANCE = 0.01  # in the log-likelihood of all groups, anywhere in that reach


class Sharing(NamedTuple):
    """Each group's landscape and fit, and the likelihood-ratio test against separate fits."""

    fits: list[tuple[Landscape, Fit]]
    statistic: float
    p_value: float


class _Member(Landscape):
    """One group's landscape, raised by what the others contribute."""

    def __init__(self, own: Contribution, others: Sequence[Contribution]) -> None:
        vars(self).update(vars(own.landscape), _visited={})
        self._own, self._others = own, added(others)

    def _point(self, z: np.ndarray) -> Point:
        point, axes = self._own.landscape.at(z), self._own.axes
        elsewhere, *slopes = self._others(z[axes])
        gradient = point.gradient.copy()
        gradient[axes] += slopes
        return point._replace(
            height=point.height + elsewhere, gradient=gradient, elsewhere=elsewhere
        )


class _Joint(Landscape):
    """The sum of the contributions, over the shared coordinates alone."""

    def __init__(self, groups: Sequence[Contribution]) -> None:
        self._total, self._visited = added(groups), {}
        self.box = Box(*(bound[groups[0].axes] for bound in groups[0].landscape.box))

    def _point(self, z: np.ndarray) -> Point:
        height, *slopes = self._total(z)
        return Point(z, height, np.array(slopes), height, np.empty(0), np.empty(0))


def estimate_shared(
    problems: Sequence[Problem], shared: tuple[str, ...], runner: Runner
) -> Sharing:
    """Call it with 64 bits enabled. A flat series would seem to prove w = 0, so it stays out."""
    alone = [Landscape(problem, runner) for problem in problems]
    tops = [peaks(landscape, landscape.starts()) for landscape in alone]
    joined = [i for i, one in enumerate(alone) if not is_flat(one, tops[i][0])]
    fits, statistic, p_value = {}, np.nan, np.nan
    if len(joined) > 1:
        groups = _contributions([(alone[i], tops[i][0]) for i in joined], shared)
        fits = dict(zip(joined, _fit_jointly(groups), strict=True))
        loss = sum(tops[i][0].log_likelihood - fits[i][1].peak.log_likelihood for i in joined)
        if loss > -SAME_HEIGHT and all(fit.converged for _, fit in fits.values()):
            statistic = max(2 * loss, 0.0)
            p_value = float(chdtrc((len(joined) - 1) * len(shared), statistic))
    every = [fits.get(i) or (one, assess(one, *tops[i])) for i, one in enumerate(alone)]
    return Sharing(every, statistic, p_value)


def _contributions(
    alone: Sequence[tuple[Landscape, Point]], shared: tuple[str, ...]
) -> list[Contribution]:
    typical = float(np.exp(np.median([np.log(top.quantity("gamma")) for _, top in alone])))
    landscapes = [
        Landscape(one.problem._replace(shared=shared, typical_gamma=typical), one.runner)
        for one, _ in alone
    ]
    lows, highs = zip(*(landscape.box for landscape in landscapes), strict=True)
    for landscape in landscapes:
        landscape.box = Box(np.max(lows, axis=0), np.min(highs, axis=0))
    return [
        Contribution(landscape, landscape.coordinates(top))
        for landscape, (_, top) in zip(landscapes, alone, strict=True)
    ]


def _fit_jointly(groups: Sequence[Contribution]) -> list[tuple[Landscape, Fit]]:
    starts = np.quantile([group.guess[group.axes] for group in groups], [0.5, 0, 1], axis=0)
    for _ in range(3):
        joint = _Joint(groups)
        start = max(map(joint.at, starts), key=lambda point: point.height)
        top = climb(joint, start.z, joint.box, tolerance=1e-9)
        bests = [group.best(top.z) for group in groups]
        if np.isfinite(top.height):
            information = sum(map(Contribution.curvature, groups, bests))
            reach = _reach(joint, top, np.asarray(information))
            for group in groups:
                group.approximate(reach, _TOLERANCE / len(groups) ** 0.5)
        members = [_Member(g, [other for other in groups if other is not g]) for g in groups]
        fits = _assess_each(members, bests)
        higher = [higher_point(m, fit.peak) for m, fit in zip(members, fits, strict=True)]
        if not any(higher):
            return list(zip(members, _agreed(fits, members[0].problem.shared), strict=True))
        for group, best, point in zip(groups, bests, higher, strict=True):
            group.restart(point or best)
        starts = np.array([point.z[groups[0].axes] for point in higher if point])
    return [(m, failed(m, m.at(best.z))) for m, best in zip(members, bests, strict=True)]


def _reach(joint: _Joint, top: Point, information: np.ndarray) -> Box:
    """A box that holds the shared parameters' intervals with room to spare."""
    steps = standard_steps((information + information.T) / 2, top.gradient)
    covariance = steps @ steps.T
    ends = np.array([top.z, top.z])
    for axis, side in np.ndindex(len(top.z), 2):
        step = (2 * side - 1) * _REACH * covariance[axis] / covariance[axis, axis] ** 0.5
        for stretch in (1, 1.5, 2.25):
            end = joint.at(top.z + stretch * step)
            if top.height - end.height > _REACH**2 / 4:
                break
        ends[side, axis] = end.z[axis]
    return Box(*ends)


def _assess_each(members: Sequence[_Member], bests: Sequence[Point]) -> list[Fit]:
    fits: list[Fit] = []
    for member, best in zip(members, bests, strict=True):
        peak, null = member.at(best.z), None
        tested = "w" in member.problem.shared and any(np.isfinite(f.w0_p_value) for f in fits)
        if "w" in member.free and not tested:
            null = peak if peak.quantity("w") == 0 else without_w(member, [peak])
        fits.append(assess(member, peak, null))
    return fits


def _agreed(fits: list[Fit], shared: tuple[str, ...]) -> list[Fit]:
    """Each group finds the shared intervals to a tolerance. All report the first sound one's."""
    lead = next((fit for fit in fits if fit.converged and not fit.doubt), None)
    for fit in fits if lead else ():
        assert lead is not None
        for name in (*shared, *["duration"] * ("gamma" in shared)):
            fit.estimates[name] = lead.estimates[name]
        if "w" in shared:
            fit.w0_statistic, fit.w0_p_value = lead.w0_statistic, lead.w0_p_value
    return fits
