"""Profile-likelihood intervals.

The interval of any quantity is its range over the region where the log-likelihood is within DROP
of its maximum, so derived quantities need no special care. The maximum of the log-likelihood less
`stiffness * (quantity - target)^2 / 2` lies on the quantity's profile, and gives the profile's
slope there too. Newton's method then moves the target until the profile has fallen by DROP.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hhjax.inference.maximise import LONGEST_STEP, maximise, newton_steps
from hhjax.inference.objective import Objective, Transform, Trial, Wall, positive_definite

DROP = 1.920729410347062  # half the 95% point of chi-squared with one degree of freedom
_NEAR = 0.01  # to that drop, from where one step of Newton's needs no check
_STIFFNESS = 6.0  # over the profile's own curvature
_MOST_ROUNDS = 80


class Quantity(NamedTuple):
    name: str
    range: tuple[float, float]
    scale: Transform
    unit: float = 1.0  # in which the scale takes it


class End(NamedTuple):
    """`value` is NaN if the search failed. If a `limit` of the box stopped the search, `value` is
    the end of the quantity's whole range."""

    value: float
    point: Trial
    limit: Wall | None = None


class _Goal(NamedTuple):
    """A quantity to push up (sign 1) or down (-1)."""

    quantity: Quantity
    sign: int

    @property
    def extreme(self) -> float:
        return self.quantity.range[self.sign > 0]

    def score(self, point: Trial) -> tuple[float, np.ndarray]:
        """What is to rise, and its gradient."""
        name, _, scale, unit = self.quantity
        value = np.float64(point.quantities[name]) / unit
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            gradient = self.sign * scale.slope(value) / unit * point.slopes[name]
            return self.sign * float(scale.coordinate(value)), gradient

    def value(self, score: float) -> float:
        _, limits, scale, unit = self.quantity
        return float(np.clip(unit * scale.value(self.sign * score), *limits))


class Region:
    """The points of the box whose log-likelihood is within DROP of the maximum."""

    def __init__(self, objective: Objective, maximum: Trial) -> None:
        self.objective = objective
        self.maximum = maximum
        self.information = objective.information(maximum)

    def intervals(self, quantities: Sequence[Quantity]) -> dict[str, tuple[End, End]]:
        goals = [_Goal(quantity, sign) for quantity in quantities for sign in (-1, 1)]
        ends = list(self.objective.each(lambda goal: self._end(goal, self.maximum), goals))
        # A long region can bend, and then another end's search may have passed beyond this one.
        for index, goal in enumerate(goals):
            name, end = goal.quantity.name, ends[index]
            best = max(self.points(0.0), key=lambda point: goal.sign * point.quantities[name])
            margin = 1e-4 * abs(best.quantities[name] - self.maximum.quantities[name])
            if not goal.sign * (best.quantities[name] - end.value) <= margin:
                ends[index] = self._end(goal, best)
        return {q.name: (ends[2 * i], ends[2 * i + 1]) for i, q in enumerate(quantities)}

    def points(self, slack: float = _NEAR) -> list[Trial]:
        """Those met so far."""
        floor = self.maximum.value - DROP - slack
        return [point for point in self.objective.visited if point.value >= floor]

    def _end(self, goal: _Goal, here: Trial) -> End:
        information, measured = self.information, self.maximum
        fall, bend = 0.0, np.nan  # the profile's slope and curvature, downwards
        is_rough = False
        inside, outside, stalls = -np.inf, np.inf, 0
        for _ in range(_MOST_ROUNDS):
            score, gradient = goal.score(here)
            spare = here.value - (self.maximum.value - DROP)
            if spare >= 0 and here.quantities[goal.quantity.name] == goal.extreme:
                return End(goal.extreme, here)
            if not np.isfinite([spare, score, *gradient]).all():
                break
            if fall > 0 and abs(spare) < _NEAR and not is_rough:
                return self._judged(
                    goal, here, score + spare / fall, gradient + here.gradient / fall
                )
            inside, outside = (score, outside) if spare > 0 else (inside, score)
            if np.abs(here.z - measured.z).max() > 1:
                information, measured = self.objective.information(here, rough=True), here
            direction = self._direction(here, information, np.sign(spare) * gradient, fall)
            variance = abs(gradient @ direction)
            if spare > 0 and (stalls > 3 or np.abs(gradient[direction != 0]).sum() < 1e-8):
                return self._judged(goal, here, score, gradient)
            if not variance > 0:
                break
            bend = bend if bend >= 0 else 1 / variance
            root = fall + np.sqrt(max(fall**2 + 2 * bend * spare, 0))
            longest = LONGEST_STEP * variance / np.abs(direction).max()
            change = np.clip(2 * spare / max(root, 1e-300), -longest, longest)
            if inside < outside and not inside < score + change < outside:
                change = (inside + outside) / 2 - score
            stiffness = _STIFFNESS * max(1 / variance, bend)
            target = score + change + (fall + bend * change) / stiffness
            metric = information + stiffness * np.outer(gradient, gradient)
            step = direction * abs(change) / variance
            is_rough = here is self.maximum  # a first guess is seldom the last
            here = self._nearest(goal, target, stiffness, here, step, metric, is_rough)
            reached = goal.score(here)[0]
            last, fall = fall, stiffness * (target - reached)
            has_moved = abs(reached - score) > 1e-3 * abs(change)
            bend = max((fall - last) / (reached - score), 0) if has_moved else np.nan
            stalls = 0 if has_moved else stalls + 1
        return End(np.nan, here)

    def _direction(
        self, here: Trial, information: np.ndarray, gradient: np.ndarray, fall: float
    ) -> np.ndarray:
        """The way that raises a function of this gradient at the least cost."""
        box = self.objective.box
        pull = here.gradient + fall * gradient
        held = np.where(box.allows(here.z, pull), 0.0, pull**2)
        metric = positive_definite(information, 0.1) + np.diag(held)
        steps = newton_steps(metric, box, here.z, gradient, box.low < box.high)
        return steps @ (gradient @ steps)

    def _nearest(
        self,
        goal: _Goal,
        target: float,
        stiffness: float,
        here: Trial,
        step: np.ndarray,
        metric: np.ndarray,
        is_rough: bool,
    ) -> Trial:
        """The point of the profile that the penalty draws towards the target."""

        def penalised(z: np.ndarray) -> Trial:
            point = self.objective.at(z)
            score, gradient = goal.score(point)
            pull = stiffness * (target - score)
            with np.errstate(invalid="ignore", over="ignore"):
                value = point.value - pull * (target - score) / 2
                return point._replace(value=value, gradient=point.gradient + pull * gradient)

        objective = Objective(penalised, self.objective.box)
        trials = (objective.at(here.z + step / 3**shorter) for shorter in range(4))
        start = next((p for p in trials if p.value > objective.at(here.z).value), here)
        found = maximise(
            objective, start.z, information=metric, tolerance=1e-3 if is_rough else 1e-5
        )
        return self.objective.at(found.z)

    def _judged(self, goal: _Goal, point: Trial, score: float, loads: np.ndarray) -> End:
        """`loads` say how much further the score would go for each step beyond a wall."""
        name, limits, scale, unit = goal.quantity
        if limits == (0, np.inf) and (value := point.quantities[name] / unit) > 0:
            loads = loads / (value * scale.slope(value))  # relative, however small a rate is
        for axis in np.flatnonzero(~self.objective.box.allows(point.z, loads)).tolist():
            wall = axis, float(point.z[axis])
            if abs(loads[axis]) > 0.02 and wall not in self.objective.true_bounds:
                return End(goal.extreme, point, wall)
        return End(goal.value(score), point)
