"""The log-likelihood as a function of the coordinates that the searches move in.

| parameter | coordinate |
| --- | --- |
| w | log(1 + w / (0.01 gamma)): a log rate that reaches w = 0 at a plain bound |
| b | log((b - b_c) / gamma), which cannot fall below threshold; log(b / gamma) for a series |
| gamma | log gamma |
| exponent | itself |
| f0 | its log odds |

Groups that share w or b must give it the same coordinate. So where gamma is each group's own, one
typical gamma stands in for it; and a shared b has no floor at b_c, which differs between groups.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from hhjax.fitting import LARGEST_EXPONENT, following
from hhjax.fitting.likelihood import Likelihood, Steady, Transient
from hhjax.fitting.population import Rates

QUANTITIES = (*Rates._fields, "f", "R_star", "share_home", "duration", "outside_force")
SMALL_W = 0.01  # times gamma
_FELT = [QUANTITIES.index(name) for name in ("w", "exponent", "outside_force", "gamma")]


class Problem(NamedTuple):
    """`time_scale` is a typical time between observations. It matters only if gamma is free."""

    likelihood: Likelihood
    free: tuple[str, ...]
    fixed: Mapping[str, float]
    time_scale: float = 1.0
    shared: tuple[str, ...] = ()
    typical_gamma: float = 1.0

    @property
    def followed(self) -> tuple[following.Followed, ...]:
        return self.likelihood.followed if isinstance(self.likelihood, Steady) else ()

    @property
    def seconds(self) -> float:
        """Roughly what one core takes to evaluate a point."""
        if isinstance(self.likelihood, Transient):
            return 0.01 * self.likelihood.size
        return 5e-4 + sum(part.seconds.sum() for part in self.followed)


class Point(NamedTuple):
    """`height` is the log-likelihood, less any penalty; `slopes` are those of QUANTITIES.

    If parameters are shared, the height includes `elsewhere`, the most that other groups add.
    """

    z: np.ndarray
    height: float
    gradient: np.ndarray
    log_likelihood: float
    quantities: np.ndarray
    slopes: np.ndarray
    elsewhere: float = 0.0

    def quantity(self, name: str) -> float:
        return float(self.quantities[QUANTITIES.index(name)])


class _Frame(NamedTuple):
    """What a program takes, besides the free parameters' names, to read coordinates."""

    given: np.ndarray  # the fixed Rates
    w_unit: float  # 0 for gamma
    b_unit: float
    above_threshold: bool  # whether b is counted from b_c


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def clip(self, z: np.ndarray) -> np.ndarray:
        """The nearest point of the box; on a bound if only rounding keeps it off."""
        return np.where(
            z < self.low + 1e-10, self.low, np.where(z > self.high - 1e-10, self.high, z)
        )

    def pinned(self, axis: int, value: float) -> "Box":
        here = np.arange(len(self.low)) == axis
        return Box(np.where(here, value, self.low), np.where(here, value, self.high))


class Runner(NamedTuple):
    """`beat` is told the estimated seconds of each piece of work, and may raise to end the work.
    `spread` is like `map`, and may use threads."""

    beat: Callable[[float], None] = lambda seconds: None
    spread: Callable[..., Iterable[Any]] = map


class Landscape:
    """Evaluates points, and remembers them, so that each search gains from the others."""

    def __init__(self, problem: Problem, runner: Runner | None = None) -> None:
        self.problem, self.free, self.runner = problem, problem.free, runner or Runner()
        limits = _limits(problem)
        self.box = Box(*np.array([limits[name] for name in self.free]).reshape(-1, 2).T)
        likelihood = problem.likelihood
        if isinstance(likelihood, Steady):
            likelihood = replace(likelihood, followed=())
        self._tables, self._frame = jax.device_put((likelihood, _frame(problem)))
        self._pieces = [
            (table, *span, seconds)
            for part in problem.followed
            for table in [jax.device_put(part.table)]
            for span, seconds in zip(itertools.pairwise(part.cuts), part.seconds, strict=True)
        ]
        self._pieces.sort(key=lambda piece: -piece[-1])  # so that threads finish together
        self._visited: dict[bytes, Point] = {}

    @property
    def visited(self) -> list[Point]:
        return list(self._visited.values())

    def at(self, z: np.ndarray) -> Point:
        """A point where the likelihood is 0 or cannot be computed has height -inf."""
        z = self.box.clip(z)
        if z.tobytes() not in self._visited:
            point = self._point(z)
            if not (np.isfinite(point.height) and np.isfinite(point.gradient).all()):
                point = point._replace(height=-np.inf, gradient=np.zeros_like(z))
            self._visited[z.tobytes()] = point
        return self._visited[z.tobytes()]

    def quantities(self, z: np.ndarray) -> np.ndarray:
        """QUANTITIES, without the cost of following anyone."""
        return self._evaluate(z)[0][2:]

    def chances(self, z: np.ndarray) -> np.ndarray:
        """The chance of each cell of the likelihood's `observed`."""
        return self._evaluate(z)[2]

    def coordinates(self, point: Point) -> np.ndarray:
        """Those of a point that a landscape of the same data, with nothing shared, has found."""
        z, gamma = dict(zip(self.free, point.z, strict=True)), point.quantity("gamma")
        frame = _frame(self.problem)
        if "w" in self.problem.shared:
            z["w"] = _w_coordinate(point.quantity("w") / (frame.w_unit or gamma))
        if "b" in self.problem.shared:
            z["b"] = np.log(point.quantity("b") / (frame.b_unit or gamma))
        return self.box.clip(np.array(list(z.values())))

    def starts(self, box: Box | None = None) -> list[Point]:
        """A coarse grid of points, best first; for a steady state, those above threshold."""
        values = _starting_values(self.problem)
        grid = [
            (box or self.box).clip(np.array(z))
            for z in itertools.product(*map(values.__getitem__, self.free))
        ]
        if self.problem.followed and len(grid) > 9:
            # One visit to each household is enough to rule out most of them.
            grid = sorted(grid, key=self._misfit)[: len(grid) // 3]
        points = list(map(self.at, grid))
        if isinstance(self.problem.likelihood, Steady):
            points = [point for point in points if point.quantity("R_star") > 1] or points
        return sorted(points, key=lambda point: -point.height)

    def neighbours(self, z: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Two points for a finite difference along one axis."""
        step = 1e-4 * np.eye(len(z))[axis]
        return self.box.clip(z - step), self.box.clip(z + step)

    def information(self, point: Point) -> np.ndarray:
        """Minus the Hessian. Differences of exact gradients spare compiling a second program."""
        rows = []
        for axis in range(len(point.z)):
            before, after = map(self.at, self.neighbours(point.z, axis))
            rows.append((before.gradient - after.gradient) / (after.z - before.z)[axis])
        matrix = np.array(rows).reshape(len(rows), len(rows))
        return (matrix + matrix.T) / 2

    def standard_steps(self, point: Point) -> np.ndarray:
        return standard_steps(self.information(point), point.gradient)

    def _misfit(self, z: np.ndarray) -> float:
        values, _, chances = self._evaluate(z)
        if not values[2 + QUANTITIES.index("R_star")] > 1:
            return np.inf
        return -(self.problem.likelihood.observed * np.log(chances + 1e-300)).sum()

    def _point(self, z: np.ndarray) -> Point:
        values, slopes, _ = self._evaluate(z)
        felt, more, by_felt = values[2:][_FELT], 0.0, np.zeros(len(_FELT))

        def follow(piece: tuple[Any, ...]) -> tuple[float, np.ndarray, float]:
            value, gradient = following.with_gradient(*piece[:-1], felt)
            return float(value), np.asarray(gradient), piece[-1]

        for value, gradient, seconds in self.runner.spread(follow, self._pieces):
            more, by_felt = more + value, by_felt + gradient
            self.runner.beat(seconds)
        with np.errstate(invalid="ignore"):
            gradient = slopes[0] + by_felt @ slopes[2:][_FELT]
        height, log_likelihood = float(values[0]) + more, float(values[1]) + more
        return Point(z, height, gradient, log_likelihood, values[2:], slopes[2:])

    def _evaluate(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        self.runner.beat(5e-4 if self.problem.followed else self.problem.seconds)
        return tuple(map(np.asarray, _evaluate(self.free, self._tables, self._frame, z)))


def standard_steps(information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Columns that are steps of about one standard error, and at most about 1 long."""
    curvatures, axes = np.linalg.eigh(information)
    # On a bound the gradient is not 0, and it rather than the curvature sets the scale.
    precision = (axes * (np.abs(curvatures) + 1)) @ axes.T
    curvatures, axes = np.linalg.eigh(precision + np.diag(gradient**2))
    return axes / np.sqrt(np.maximum(curvatures, 1))


def _frame(problem: Problem) -> _Frame:
    given = np.array([problem.fixed.get(name, 0.0) for name in Rates._fields], dtype=float)
    own_gamma = "gamma" in problem.free and "gamma" not in problem.shared
    w_unit, b_unit = (
        float(problem.typical_gamma) * (own_gamma and name in problem.shared) for name in "wb"
    )
    floored = isinstance(problem.likelihood, Steady) and "b" in set(problem.free) - set(
        problem.shared
    )
    return _Frame(given, w_unit, b_unit, floored)


def _w_coordinate(w_over_gamma: float) -> float:
    return float(np.log1p(w_over_gamma / SMALL_W))


def _limits(problem: Problem) -> dict[str, tuple[float, float]]:
    likelihood = problem.likelihood
    # Following a household through time costs in proportion to its rates.
    follows_time = isinstance(likelihood, Transient) or bool(problem.followed)
    most_w, most_b = (20.0, 100.0) if follows_time else (1e3, 1e6)
    return {
        "w": (0.0, _w_coordinate(most_w)),
        "b": (np.log(1e-20), np.log(most_b)),
        "gamma": (np.log(1e-5 / problem.time_scale), np.log(30 / problem.time_scale)),
        "exponent": (0.0, LARGEST_EXPONENT),
        "f0": (-20.0, 20.0),
    }


def _starting_values(problem: Problem) -> dict[str, list[float]]:
    likelihood, fixed = problem.likelihood, problem.fixed
    is_series = isinstance(likelihood, Transient)
    gammas = [0.1 / problem.time_scale, 1 / problem.time_scale]
    negative, positive = likelihood.observed[0, :2] + 0.5
    ws = np.array((0.03, 0.3, 3.0) + (15.0, 500.0) * ("b" in (*fixed, *problem.shared)))
    if isinstance(likelihood, Steady):  # in a large group, a small w does as much
        others = np.arange(len(likelihood.shares))
        ws *= 6 / max(np.average(others, weights=likelihood.shares * (others + 1)), 6)
    return {
        "w": list(map(_w_coordinate, ws)),
        "b": np.log((0.1, 0.5, 1.2, 3.0) if is_series else (0.03, 0.3, 3.0)).tolist(),
        "gamma": np.log(gammas + ([fixed["b"] / 2] if "b" in fixed else [])).tolist(),
        "exponent": [0.5],
        "f0": [logit(positive / (negative + positive))],
    }


def _rates(
    free: tuple[str, ...], likelihood: Likelihood, frame: _Frame, z: Array
) -> tuple[Rates, Array]:
    """The rates at these coordinates, and their threshold."""
    rates, moved = Rates(*frame.given), dict(zip(free, z, strict=True))
    if "gamma" in moved:
        rates = rates._replace(gamma=jnp.exp(moved["gamma"]))
    w_unit, b_unit = (jnp.where(u > 0, u, rates.gamma) for u in (frame.w_unit, frame.b_unit))
    if "w" in moved:
        rates = rates._replace(w=SMALL_W * w_unit * jnp.expm1(moved["w"]))
    if "exponent" in moved:
        rates = rates._replace(exponent=moved["exponent"])
    if "f0" in moved:
        rates = rates._replace(f0=jax.nn.sigmoid(moved["f0"]))
    b_c = likelihood.threshold(rates)
    if "b" in moved:
        floor = jnp.where(frame.above_threshold, b_c, 0.0)
        rates = rates._replace(b=floor + b_unit * jnp.exp(moved["b"]))
    return rates, b_c


@partial(jax.jit, static_argnums=0)
def _evaluate(
    free: tuple[str, ...], likelihood: Likelihood, frame: _Frame, z: Array
) -> tuple[Array, Array, Array]:
    """The height, log-likelihood and QUANTITIES; their slopes; and the chances of the cells."""

    def outputs(z: Array) -> tuple[Array, tuple[Array, Array]]:
        rates, b_c = _rates(free, likelihood, frame, z)
        log_likelihood, chances, f = likelihood.evaluate(rates)
        height = log_likelihood
        if isinstance(likelihood, Steady):
            # Below threshold the likelihood is flat, so this slope leads back out.
            below = (rates.b < b_c) & ~jnp.asarray(frame.above_threshold)
            height += jnp.where(below, likelihood.observed.sum() * jnp.log(rates.b / b_c), 0)
        # Infections balance recoveries, gamma f, and b f (1 - f) of them come from outside. Below
        # threshold, one case from outside starts a household outbreak of gamma / b_c cases.
        share_home = 1 - jnp.where(f > 0, rates.b * (1 - f), b_c) / rates.gamma
        share_home -= jax.lax.stop_gradient(
            jnp.where(share_home < 1e-12, share_home, 0)
        )  # rounding
        derived = f, rates.b / b_c, share_home, 1 / rates.gamma, rates.b * f
        values = jnp.stack([height, log_likelihood, *rates, *derived])
        return values, (values, chances)

    slopes, (values, chances) = jax.jacfwd(outputs, has_aux=True)(z)
    return values, slopes, chances
