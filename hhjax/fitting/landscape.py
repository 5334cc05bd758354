"""The log-likelihood as a function of the coordinates that the searches move in.

| parameter | coordinate |
| --- | --- |
| w | log(1 + w / (0.01 gamma)): a log rate that reaches w = 0 at a plain bound |
| b | log((b - b_c) / gamma), which cannot fall below threshold; log(b / gamma) for a series |
| gamma | log gamma |
| exponent | itself |
| f0 | its log odds |
"""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from hhjax import scf
from hhjax.fitting import LARGEST_EXPONENT
from hhjax.fitting.likelihood import Likelihood, Rates, Steady, Transient

QUANTITIES = (*Rates._fields, "f", "R_star", "share_home")
SMALL_W = 0.01  # times gamma


class Problem(NamedTuple):
    """`time_scale` is a typical time between observations. It matters only if gamma is free."""

    likelihood: Likelihood
    free: tuple[str, ...]
    fixed: Mapping[str, float]
    time_scale: float = 1.0


class Point(NamedTuple):
    """`height` is the log-likelihood, less any penalty; `slopes` are those of QUANTITIES."""

    z: np.ndarray
    height: float
    gradient: np.ndarray
    log_likelihood: float
    quantities: np.ndarray
    slopes: np.ndarray

    def quantity(self, name: str) -> float:
        return float(self.quantities[QUANTITIES.index(name)])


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


class Landscape:
    """Evaluates points, and remembers them, so that each search gains from the others.

    `heartbeat` is called before each evaluation, and may raise to end the work.
    """

    def __init__(self, problem: Problem, heartbeat: Callable[[], None] = lambda: None) -> None:
        self.problem, self.free, self._heartbeat = problem, problem.free, heartbeat
        limits = _limits(problem)
        self.box = Box(*np.array([limits[name] for name in self.free]).reshape(-1, 2).T)
        self._tables = jax.device_put(problem.likelihood)
        self._given = np.array(
            [problem.fixed.get(name, 0.0) for name in Rates._fields], dtype=float
        )
        self._visited: dict[bytes, Point] = {}

    @property
    def visited(self) -> list[Point]:
        return list(self._visited.values())

    def at(self, z: np.ndarray) -> Point:
        """A point where the likelihood is 0 or cannot be computed has height -inf."""
        z = self.box.clip(z)
        if z.tobytes() not in self._visited:
            values, slopes, _ = self._evaluate(z)
            sound = np.isfinite(values[0]) and np.isfinite(slopes[0]).all()
            height, gradient = (values[0], slopes[0]) if sound else (-np.inf, np.zeros_like(z))
            point = Point(z, float(height), gradient, float(values[1]), values[2:], slopes[2:])
            self._visited[z.tobytes()] = point
        return self._visited[z.tobytes()]

    def chances(self, z: np.ndarray) -> np.ndarray:
        """The chance of each cell of the likelihood's `observed`."""
        return self._evaluate(z)[2]

    def starts(self) -> list[Point]:
        """A coarse grid of points, best first; for a steady state, those above threshold."""
        grid = _starting_values(self.problem)
        points = [
            self.at(np.array(z)) for z in itertools.product(*map(grid.__getitem__, self.free))
        ]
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
        """Columns that are steps of about one standard error, and at most about 1 long."""
        curvatures, axes = np.linalg.eigh(self.information(point))
        # On a bound the gradient is not 0, and it rather than the curvature sets the scale.
        precision = (axes * (np.abs(curvatures) + 1)) @ axes.T
        curvatures, axes = np.linalg.eigh(precision + np.diag(point.gradient**2))
        return axes / np.sqrt(np.maximum(curvatures, 1))

    def _evaluate(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        self._heartbeat()
        return tuple(map(np.asarray, _evaluate(self.free, self._tables, self._given, z)))


def _w_coordinate(w_over_gamma: float) -> float:
    return float(np.log1p(w_over_gamma / SMALL_W))


def _limits(problem: Problem) -> dict[str, tuple[float, float]]:
    likelihood = problem.likelihood
    # Following a household through time costs in proportion to its rates.
    follows_time = isinstance(likelihood, Transient) or bool(likelihood.followed)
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
    return {
        "w": [_w_coordinate(w) for w in (0.03, 0.3, 3.0) + (15.0, 500.0) * ("b" in fixed)],
        "b": np.log((0.1, 0.5, 1.2, 3.0) if is_series else (0.03, 0.3, 3.0)).tolist(),
        "gamma": np.log(gammas + ([fixed["b"] / 2] if "b" in fixed else [])).tolist(),
        "exponent": [0.5],
        "f0": [logit(positive / (negative + positive))],
    }


def _rates(
    free: tuple[str, ...], likelihood: Likelihood, given: Array, z: Array
) -> tuple[Rates, Array]:
    """The rates at these coordinates, and their threshold."""
    rates, moved = Rates(*given), dict(zip(free, z, strict=True))
    if "gamma" in moved:
        rates = rates._replace(gamma=jnp.exp(moved["gamma"]))
    if "w" in moved:
        rates = rates._replace(w=SMALL_W * rates.gamma * jnp.expm1(moved["w"]))
    if "exponent" in moved:
        rates = rates._replace(exponent=moved["exponent"])
    if "f0" in moved:
        rates = rates._replace(f0=jax.nn.sigmoid(moved["f0"]))
    b_c = scf.threshold(likelihood.model(rates))
    if "b" in moved:
        floor = b_c if isinstance(likelihood, Steady) else 0.0
        rates = rates._replace(b=floor + rates.gamma * jnp.exp(moved["b"]))
    return rates, b_c


@partial(jax.jit, static_argnums=0)
def _evaluate(
    free: tuple[str, ...], likelihood: Likelihood, given: Array, z: Array
) -> tuple[Array, Array, Array]:
    """The height, log-likelihood and QUANTITIES; their slopes; and the chances of the cells."""

    def outputs(z: Array) -> tuple[Array, tuple[Array, Array]]:
        rates, b_c = _rates(free, likelihood, given, z)
        log_likelihood, chances, f = likelihood.evaluate(rates)
        height = log_likelihood
        if isinstance(likelihood, Steady) and "b" not in free:
            # Below threshold the likelihood is flat, so this slope leads back out.
            height += likelihood.observed.sum() * jnp.minimum(jnp.log(rates.b / b_c), 0)
        # Infections balance recoveries, gamma f, and b f (1 - f) of them come from outside. Below
        # threshold, one case from outside starts a household outbreak of gamma / b_c cases.
        share_home = 1 - jnp.where(f > 0, rates.b * (1 - f), b_c) / rates.gamma
        share_home -= jax.lax.stop_gradient(
            jnp.where(share_home < 1e-12, share_home, 0)
        )  # rounding
        values = jnp.stack([height, log_likelihood, *rates, f, rates.b / b_c, share_home])
        return values, (values, chances)

    slopes, (values, chances) = jax.jacfwd(outputs, has_aux=True)(z)
    return values, slopes, chances
