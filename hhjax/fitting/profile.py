"""Profile-likelihood intervals.

The interval of any quantity is its range over the region where the log-likelihood is within DROP
of its maximum. So each end is a constrained maximum, and derived quantities need no special care.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from hhjax.fitting.landscape import QUANTITIES, SMALL_W, Box, Landscape, Point

DROP = 1.920729410347062  # half the 95% point of chi-squared with one degree of freedom
RANGES = dict.fromkeys(("w", "b", "gamma", "exponent", "R_star", "outside_force"), (0.0, np.inf))
RANGES |= dict.fromkeys(("f0", "f", "share_home"), (0.0, 1.0))

_TRUE_BOUNDS = {("w", 0.0), ("exponent", 0.0)}  # the rest of the box only limits the search
_SLACK = 2e-4  # in log-likelihood
_REACH = 1.5  # of one round, in each coordinate
_LONG = 2.5
_MOST_ROUNDS = 60

Limit = tuple[int, float]  # an axis, and its coordinate


class End(NamedTuple):
    """`value` is NaN if the search failed. If a limit of the box stopped the search, `value` is the
    end of the quantity's whole range."""

    value: float
    limit: Limit | None = None


class _Goal(NamedTuple):
    """A quantity to push up (sign 1) or down (-1): its log after a shift, or else itself."""

    quantity: int
    sign: int
    shift: float | None

    def score(self, point: Point) -> tuple[float, np.ndarray]:
        value, slope = point.quantities[self.quantity], point.slopes[self.quantity]
        if self.shift is not None:
            value, slope = np.log(value + self.shift), slope / (value + self.shift)
        return self.sign * value, self.sign * slope


class Region:
    """The points of the box whose log-likelihood is within DROP of the peak's."""

    def __init__(self, landscape: Landscape, peak: Point, box: Box) -> None:
        self.landscape, self.peak, self.box = landscape, peak, box
        self.floor = peak.height - DROP
        self._slack = _SLACK + 1e-13 * abs(peak.height)
        self._steps = landscape.standard_steps(peak)

    def intervals(self, names: list[str]) -> dict[str, tuple[End, End]]:
        goals = {(name, sign): self._goal(name, sign) for sign in (1, -1) for name in names}
        for goal in goals.values():
            self._walk_to_edge(goal)
            self._end(goal)
        for corner in self._far_corners():
            steps = self.landscape.standard_steps(corner)
            for goal in goals.values():
                self._push(goal, corner, steps)
        # Each end is taken up again, since another's search may have passed beyond it.
        ends = {key: self._end(goal) for key, goal in goals.items()}
        return {name: (ends[name, -1], ends[name, 1]) for name in names}

    def holds(self, name: str, value: float) -> bool:
        """Whether the quantity's interval holds the value. Most often its ends need no search."""
        goal = self._goal(name, 1 if value > self.peak.quantity(name) else -1)
        self._walk_to_edge(goal)
        if goal.sign * (self._best(goal).quantity(name) - value) >= 0:
            return True
        low, high = self.intervals([name])[name]
        return low.value <= value <= high.value

    def points(self) -> list[Point]:
        """Those met so far."""
        high = (
            point for point in self.landscape.visited if point.height >= self.floor - self._slack
        )
        return [p for p in high if (self.box.low <= p.z).all() and (p.z <= self.box.high).all()]

    def _goal(self, name: str, sign: int) -> _Goal:
        shift = None
        if name in ("w", "b", "gamma", "R_star"):
            shift = SMALL_W * self.peak.quantity("gamma") if name == "w" else 0.0
        elif name == "outside_force":  # which is 0 below threshold
            shift = 1e-3 * (self.peak.quantity(name) or self.peak.quantity("gamma"))
        return _Goal(QUANTITIES.index(name), sign, shift)

    def _best(self, goal: _Goal) -> Point:
        return max(self.points(), key=lambda point: goal.sign * point.quantities[goal.quantity])

    def _far_corners(self) -> list[Point]:
        """The extreme points along each long axis. A long region can bend, and then a quantity
        can have more than one local maximum in it."""
        points = self.points()
        z = np.array([point.z for point in points])
        long = np.ptp(z, axis=0) > _LONG
        return [points[i] for i in sorted({*z.argmin(axis=0)[long], *z.argmax(axis=0)[long]})]

    def _end(self, goal: _Goal) -> End:
        name = QUANTITIES[goal.quantity]
        extreme = RANGES[name][goal.sign > 0]
        best = landed = self._best(goal)
        steps, stalls = self._steps, 0
        for _ in range(_MOST_ROUNDS):
            if best.quantity(name) == extreme:
                return End(extreme)
            # The slack can put the best point just beyond the true end, where a push lands.
            for point in (best, landed):
                imbalance, limit = self._balance(goal, point, steps)
                if imbalance < (0.03 if stalls else 0.001):
                    return End(extreme if limit else best.quantity(name), limit)
            if stalls == 3:
                break
            landed = self._push(goal, best, steps, reach=_REACH / 5**stalls)
            last, best = best, self._best(goal)
            stalls = stalls + 1 if goal.score(best)[0] < goal.score(last)[0] + 1e-9 else 0
            if stalls == 1:
                steps = self.landscape.standard_steps(best)
        return End(np.nan)

    def _walk_to_edge(self, goal: _Goal) -> None:
        """Visits the end that a quadratic log-likelihood would have, or a point short of it."""
        pull = goal.sign * self.peak.slopes[goal.quantity] @ self._steps
        if not 0 < np.linalg.norm(pull) < 1e100:
            return
        step = np.sqrt(2 * DROP) * self._steps @ pull / np.linalg.norm(pull)
        for _ in range(4):
            drop = self.peak.height - self.landscape.at(self.box.clip(self.peak.z + step)).height
            if drop <= DROP:
                return
            step = step * max(0.25, 0.97 * np.sqrt(DROP / drop))

    def _push(self, goal: _Goal, start: Point, steps: np.ndarray, reach: float = _REACH) -> Point:
        """One round of SLSQP near `start`, in units of standard errors."""
        low, high = self.box.clip(start.z - reach), self.box.clip(start.z + reach)
        origin, slope = goal.score(start)
        scale = np.linalg.norm(slope @ steps)
        if not 1e-9 < scale < 1e100:
            return start

        def at(u: np.ndarray) -> Point:
            return self.landscape.at(np.clip(start.z + steps @ np.nan_to_num(u), low, high))

        def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
            score, slope = goal.score(at(u))
            return np.nan_to_num((origin - score) / scale), np.nan_to_num(-slope @ steps / scale)

        def room(u: np.ndarray) -> np.ndarray:
            z = start.z + steps @ u
            return np.concatenate([[max(at(u).height - self.floor, -1e6)], z - low, high - z])

        def room_slopes(u: np.ndarray) -> np.ndarray:
            return np.vstack([at(u).gradient @ steps, steps, -steps])

        constraint = {"type": "ineq", "fun": room, "jac": room_slopes}
        options = {"maxiter": 30, "ftol": 1e-5}
        u = np.zeros(len(start.z))
        return at(
            minimize(loss, u, jac=True, method="SLSQP", constraints=constraint, options=options).x
        )

    def _balance(self, goal: _Goal, point: Point, steps: np.ndarray) -> tuple[float, Limit | None]:
        """The share of the goal's pull that the region's edge and the box leave unbalanced, which
        is 0 at its maximum; and the limit of the box, if one bears a real part of the pull."""
        walls = [
            (axis, float(bound[axis]), side)
            for side, bound in ((-1, self.box.low), (1, self.box.high))
            for axis in np.flatnonzero(np.abs(point.z - bound) < 1e-7).tolist()
        ]
        normals = [side * np.eye(len(point.z))[axis] for axis, _, side in walls]
        on_edge = point.height < self.floor + 5 * self._slack
        normals.append(-point.gradient * on_edge)
        if goal.shift and point.quantities[goal.quantity] > 0:
            goal = goal._replace(shift=0.0)  # so that loads are relative, however small w is
        pull = goal.score(point)[1] @ steps
        if not np.isfinite(pull).all() or point.height < self.floor - self._slack:
            return np.inf, None
        loads, imbalance = nnls((np.array(normals) @ steps).T, pull)
        limits = [
            (axis, bound)
            for (axis, bound, _), load in zip(walls, loads, strict=False)
            if load > 0.02 and (self.landscape.free[axis], bound) not in _TRUE_BOUNDS
        ]
        return imbalance / (np.linalg.norm(pull) + 1e-6), next(iter(limits), None)
