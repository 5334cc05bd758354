"""The likelihood of a survey at finite range, and what the simulations' noise does to a fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.fitting.correction import Correction, Mix, State, state
from hhjax.fitting.landscape import QUANTITIES, SMALL_W, Landscape, Point, Problem, Runner
from hhjax.fitting.likelihood import Steady
from hhjax.fitting.population import Equilibrium, Rates
from hhjax.numerics import implicit

_VALUES = 2 + len(QUANTITIES)  # as `Landscape` has them; u and y follow


class _Known(NamedTuple):
    """A population whose steady state has been found already."""

    found: State

    def threshold(self, rates: Rates) -> Array:
        return jnp.full_like(rates.b, np.nan)

    def settle(self, rates: Rates) -> Equilibrium:
        return Equilibrium(self.found.chances, self.found.level)


def mix_of(problem: Problem) -> Mix:
    assert isinstance(problem.likelihood, Steady)
    return Mix.of(problem.likelihood.shares, problem.fixed.get("exponent", 0.0))


class Shift(NamedTuple):
    """What another correction would do to a fit."""

    quantities: np.ndarray
    log_likelihood: float


class RangeLandscape(Landscape):
    """The coordinate of `b` is here log(b f / gamma), from which `b` and `f` follow with no search.

    `b` must be free, and `gamma` and the exponent held. The range has no `R_star`, so its place
    among the quantities holds `1 / (1 - f)`, which the searches can use and no result keeps.
    """

    def __init__(
        self, problem: Problem, correction: Correction, runner: Runner | None = None
    ) -> None:
        super().__init__(problem, runner)
        self.mix, self.correction = mix_of(problem), correction
        self._given = np.array([problem.fixed.get(name, 0.0) for name in Rates._fields], float)
        self._places: dict[bytes, np.ndarray] = {}

    def z(self, w: float, force: float) -> np.ndarray:
        """The coordinates of these rates, which are in units of gamma."""
        both = {"w": np.log1p(w / SMALL_W), "b": np.log(force)}
        return self.box.clip(np.array([both[name] for name in self.free]))

    def place(self, z: np.ndarray) -> np.ndarray:
        """`u` and `y`."""
        if z.tobytes() not in self._places:
            self._all(z, self.correction)
        return self._places[z.tobytes()]

    def errors(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors of QUANTITIES and of the place, from the expected information."""
        slopes = self._all(point.z, self.correction)[1]
        errors = np.sqrt(((slopes @ self._covariance(point)) * slopes).sum(axis=1))
        return errors[2:_VALUES], errors[_VALUES:]

    def shifter(self, peak: Point) -> Callable[[Correction], Shift]:
        """One Newton step from the peak stands in for a new fit."""
        covariance = self._covariance(peak)

        def shift(other: Correction) -> Shift:
            values, slopes, *_ = self._all(peak.z, other)
            step = covariance @ (slopes[0] - peak.gradient)
            moved = values[2:_VALUES] - peak.quantities + peak.slopes @ step
            return Shift(moved, float(values[1] - peak.log_likelihood))

        return shift

    def _covariance(self, peak: Point) -> np.ndarray:
        chances, slopes = self._all(peak.z, self.correction)[2:]
        totals = self.problem.likelihood.observed.sum(axis=1, keepdims=True)
        weights = totals / np.where(chances > 1e-200, chances, np.inf)
        information = np.einsum("sc,sci,scj->ij", weights, slopes, slopes)
        # At w = 0 the gradient is not 0, and it narrows the interval as curvature does.
        return np.linalg.inv(information + np.diag(peak.gradient**2 + 1e-9))

    def _all(self, z: np.ndarray, correction: Correction) -> tuple[np.ndarray, ...]:
        found = _outputs(self.free, self._tables, self.mix, correction, self._given, z)
        arrays = tuple(map(np.asarray, found))
        self._places[z.tobytes()] = arrays[0][_VALUES:]
        return arrays

    def _evaluate(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        self.runner.beat(self.problem.seconds)
        values, slopes, chances, _ = self._all(z, self.correction)
        return values[:_VALUES], slopes[:_VALUES], chances


@partial(jax.jit, static_argnums=0)
def _outputs(
    free: tuple[str, ...], tables: Steady, mix: Mix, correction: Correction, given: Array, z: Array
) -> tuple[Array, Array, Array, Array]:
    """The values and their slopes; the chances of the cells and theirs."""

    def outputs(z: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rates, moved = Rates(*given), dict(zip(free, z, strict=True))
        gamma, force = rates.gamma, jnp.exp(moved["b"])
        if "w" in moved:
            rates = rates._replace(w=SMALL_W * gamma * jnp.expm1(moved["w"]))
        found = state(jnp, mix, correction, rates.w / gamma, force)
        rates = rates._replace(b=gamma * found.b)
        log_likelihood, chances, f = replace(tables, population=_Known(found)).evaluate(rates)
        named = rates._asdict() | {
            "f": f,
            "R_star": 1 / (1 - f),
            "share_home": mix.share_home(rates.w / gamma, found.chances),
            "duration": 1 / gamma,
            "outside_force": gamma * force,
        }
        values = jnp.stack([log_likelihood] * 2 + [named[q] for q in QUANTITIES] + [*found.place])
        return (values, chances), (values, chances)

    (slopes, chance_slopes), (values, chances) = jax.jacfwd(outputs, has_aux=True)(z)
    return values, slopes, chances, chance_slopes


class Trusted(NamedTuple):
    """A correction, and the box of `u` and `y` in which it holds and `b` rises with `y`."""

    mix: Mix
    correction: Correction
    low: np.ndarray
    high: np.ndarray

    def b_limits(self, w: float) -> tuple[float, float]:
        forces = (self.mix.force(w, end[1]) for end in (self.low, self.high))
        low, high = (float(state(np, self.mix, self.correction, w, force).b) for force in forces)
        return low, high


@jax.jit
def log_likelihood(tables: Steady, trusted: Trusted, rates: Rates) -> Array:
    """NaN outside the box."""
    mix, correction, low, high = trusted

    def excess(log_force: Array, w: Array, b: Array) -> Array:
        return jnp.log(state(jnp, mix, correction, w, jnp.exp(log_force)).b / b)

    w, b = rates.w / rates.gamma, rates.b / rates.gamma
    held = lax.stop_gradient((w, b))

    def halve(_: Any, ends: Array) -> Array:
        found = state(jnp, mix, correction, held[0], jnp.exp(ends.mean()))
        y = found.place[1]
        is_low = (y < low[1]) | ((y <= high[1]) & (found.b < held[1]))
        return jnp.where(jnp.stack([is_low, ~is_low]), ends.mean(), ends)

    root = lax.fori_loop(0, 60, halve, jnp.array([-40.0, 10.0], b.dtype)).mean()
    found = state(jnp, mix, correction, w, jnp.exp(implicit(lambda x: excess(x, w, b), root)))
    slack = 100 * jnp.finfo(b.dtype).eps
    holds = (jnp.abs(jnp.log(found.b / b)) < slack) & (low[0] - slack <= found.place[0])
    holds &= found.place[0] <= high[0] + slack
    value = replace(tables, population=_Known(found)).evaluate(rates).log_likelihood
    return value * jnp.where(holds, 1.0, np.nan)  # a product, so that the gradient is NaN too
