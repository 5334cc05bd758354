"""The likelihood of a survey under a correction, and what the simulations' noise does to a fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import comb

from hhjax.inference.objective import Trial
from hhjax.likelihood.base import (
    Evaluation,
    Likelihood,
    Runner,
    padded,
    safe_log,
    standard_length,
    with_slopes,
)
from hhjax.likelihood.parameters import named
from hhjax.likelihood.problem import Problem
from hhjax.likelihood.ranged.correction import Correction, Mix, state
from hhjax.numerics import implicit

PLACE = ("u", "y")  # two more derived quantities


class RangeLikelihood(Likelihood):
    """Given `b`, it is NaN outside the `box` of `u` and `y` in which `b` is known to rise with `y`.

    It takes the data, the test and the exponent from the problem under random mixing.
    """

    is_steady = True
    follows_time = False
    withheld = ("R_star",)
    seconds = 5e-4

    def __init__(self, mixing: Problem, correction: Correction, box: Any = None) -> None:
        plain, held = mixing.likelihood, mixing.defaults
        assert plain.sample is not None
        self.sample, self.counts, self.shares = plain.sample, plain.counts, plain.shares
        self.weights, self.constant = plain.weights, plain.constant
        self.correction, self.box = correction, box
        self.mix = mix_of(mixing)
        self.reporting = self.counts.reporting(held["sensitivity"], held["specificity"])
        positive = [np.count_nonzero(history.results == 2) for history in self.sample.histories]
        ways = comb(self.counts.tested[self.counts.stratum], positive)
        given_count = self.reporting[self.counts.stratum, positive] / ways[:, None]
        length = standard_length(len(ways), 64)
        self._units = padded(self.sample.sizes, length, 1), padded(given_count, length, 1)

    def evaluate(
        self, given: str, vector: np.ndarray, tangents: np.ndarray, runner: Runner
    ) -> tuple[Evaluation, Evaluation]:
        assert given == "outside_force"
        runner.report(self.seconds)
        both = _evaluate_with_slopes(self._units, self.mix, self.correction, vector, tangents)
        found, slopes = jax.tree.map(np.asarray, both)
        used = len(self.weights)
        return found._replace(units=found.units[:used]), slopes._replace(
            units=slopes.units[:, :used]
        )

    def log_likelihood(self, given: str, vector: Array) -> Array:
        logs = _within_box(given, self._units, self.mix, self.correction, self.box, vector)
        return self.constant + self.weights @ logs[: len(self.weights)]


def mix_of(mixing: Problem) -> Mix:
    """Padded to a standard width."""
    shares, width = mixing.likelihood.shares, mixing.likelihood.counts.observed.shape[1] - 1
    return Mix.of(padded(shares, width), mixing.defaults["exponent"])


def corrected(mixing: Problem, correction: Correction, box: Any = None) -> Problem:
    return replace(mixing, likelihood=RangeLikelihood(mixing, correction, box))


def expected_covariance(problem: Problem, point: Trial) -> np.ndarray:
    """Of the coordinates, from the expected information."""
    likelihood = problem.likelihood
    assert isinstance(likelihood, RangeLikelihood)
    counts, (found, changes) = likelihood.counts, problem.evaluate(point.z)
    units = counts.unit[np.unique(counts.stratum, return_index=True)[1]]
    chances = np.einsum("spk,sk->sp", likelihood.reporting, found.infected[units])
    slopes = np.einsum("spk,isk->spi", likelihood.reporting, changes.infected[:, units])
    totals = counts.observed.sum(axis=1, keepdims=True)
    weights = totals / np.where(chances > 1e-200, chances, np.inf)
    information = np.einsum("sc,sci,scj->ij", weights, slopes, slopes)
    # At w = 0 the gradient is not 0, and it narrows the interval as curvature does.
    return np.linalg.inv(information + np.diag(point.gradient**2 + 1e-9))


def shifter(problem: Problem, maximum: Trial) -> Callable[[Correction], np.ndarray]:
    """What another correction would do to the reported quantities, and then the log-likelihood.

    One Newton step from the maximum stands in for a new fit.
    """
    covariance, names = expected_covariance(problem, maximum), problem.reported()

    def shift(other: Correction) -> np.ndarray:
        point = corrected(problem, other).objective().at(maximum.z)
        step = covariance @ (point.gradient - maximum.gradient)
        moved = [
            point.quantities[n] - maximum.quantities[n] + maximum.slopes[n] @ step for n in names
        ]
        return np.nan_to_num([*moved, point.log_likelihood - maximum.log_likelihood])

    return shift


def _evaluate(
    units: Any, mix: Mix, correction: Correction, force: Any, vector: Array
) -> Evaluation:
    """The force is in units of gamma, or else None to take the vector's."""
    (size, given_count), values = units, named(vector)
    gamma = values["gamma"]
    force = values["outside_force"] / gamma if force is None else force
    found = state(jnp, mix, correction, values["w"] / gamma, force)
    derived = {
        "b": gamma * found.b,
        "f": found.level,
        "R_star": jnp.full_like(gamma, np.nan),
        "share_home": mix.share_home(values["w"] / gamma, found.chances),
        "outside_force": gamma * force,
        **dict(zip(PLACE, found.place, strict=True)),
    }
    infected = found.chances[size - 1]
    logs = safe_log((given_count * infected).sum(axis=1))
    return Evaluation(logs, derived, infected, found.level[None])


@jax.jit
def _evaluate_with_slopes(
    units: Any, mix: Mix, correction: Correction, vector: Array, tangents: Array
) -> tuple[Evaluation, Evaluation]:
    return with_slopes(partial(_evaluate, units, mix, correction, None), vector, tangents)


class Trusted(NamedTuple):
    """The corners of a box of `u` and `y`."""

    low: np.ndarray
    high: np.ndarray

    def b_limits(self, mix: Mix, correction: Correction, w: float) -> tuple[float, float]:
        low, high = (state(np, mix, correction, w, mix.force(w, end[1])).b for end in self)
        return float(low), float(high)


def _within_box(
    given: str, units: Any, mix: Mix, correction: Correction, box: Trusted, vector: Array
) -> Array:
    values, (low, high) = named(vector), box
    w, b = values["w"] / values["gamma"], values["b"] / values["gamma"]
    held = lax.stop_gradient((w, b))

    def excess(log_force: Array) -> Array:
        return jnp.log(state(jnp, mix, correction, w, jnp.exp(log_force)).b / b)

    def halve(_: Any, ends: Array) -> Array:
        found = state(jnp, mix, correction, held[0], jnp.exp(ends.mean()))
        y = found.place[1]
        is_low = (y < low[1]) | ((y <= high[1]) & (found.b < held[1]))
        return jnp.where(jnp.stack([is_low, ~is_low]), ends.mean(), ends)

    force = None
    if given == "b":
        root = lax.fori_loop(0, 60, halve, jnp.array([-40.0, 10.0], b.dtype)).mean()
        force = jnp.exp(implicit(excess, root))
    found = _evaluate(units, mix, correction, force, vector)
    place, slack = jnp.stack([found.derived[name] for name in PLACE]), 100 * jnp.finfo(b.dtype).eps
    holds = ((low - slack <= place) & (place <= high + slack)).all()
    holds &= jnp.abs(jnp.log(found.derived[given] / values[given])) < slack
    return found.units * jnp.where(holds, 1.0, np.nan)  # a product, so that the gradient is NaN too
