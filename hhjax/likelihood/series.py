"""The likelihood of a series: binomial samples of the time-dependent SCF."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc, gammaln, xlogy

from hhjax import scf
from hhjax.likelihood.base import Evaluation, Likelihood, Runner, safe_log, with_slopes
from hhjax.likelihood.counts import Counts
from hhjax.likelihood.data import Series
from hhjax.likelihood.parameters import named
from hhjax.model import Model


class SeriesLikelihood(Likelihood):
    """Each time is a unit, and a stratum of people who are each tested alone."""

    is_steady = False
    follows_time = True

    def __init__(self, series: Series) -> None:
        observed = np.stack([series.tested - series.positive, series.positive], 1).astype(float)
        ones, times = np.ones(len(observed), int), np.arange(len(observed))
        self.counts = Counts(ones, ones, observed, times, times, series.tested)
        self.weights = ones.astype(float)
        self.constant = gammaln(series.tested + 1.0).sum() - gammaln(observed + 1).sum()
        self.shares = np.eye(series.size)[-1]
        self.seconds = 0.01 * series.size
        self._data = series.size, series.time - series.time[0], observed

    def evaluate(
        self, given: str, vector: np.ndarray, tangents: np.ndarray, runner: Runner
    ) -> tuple[Evaluation, Evaluation]:
        runner.report(self.seconds)
        return jax.tree.map(np.asarray, _evaluate_with_slopes(*self._data, vector, tangents))

    def log_likelihood(self, given: str, vector: Array) -> Array:
        return self.constant + _evaluate(*self._data, vector).units.sum()

    def flat_level(self, log_likelihood: float, free: tuple[str, ...]) -> np.ndarray | None:
        """The profile would not show that a constant fits as well.

        The start, with infections spread independently, is steady only if w = 0. So a flat series
        would seem to prove that w = 0.
        """
        observed, totals = self.counts.observed, self.counts.results
        tested = observed.sum(axis=1, keepdims=True)
        constant = self.constant + xlogy(totals, totals / totals.sum()).sum()
        perfect = self.constant + xlogy(observed, observed / tested.clip(1)).sum()
        # A finite population wanders by more than sampling error, and that is no trend.
        freedom = max(np.count_nonzero(tested) - len(free), 1)
        scatter = max(2 * (perfect - log_likelihood) / freedom, 1)
        statistic = 2 * max(log_likelihood - constant, 0) / scatter
        is_flat = {"w", "b"} <= set(free) and chdtrc(max(len(free) - 1, 1), statistic) > 1e-3
        return totals if is_flat else None


@partial(jax.jit, static_argnums=0)
def _evaluate(size: int, elapsed: Array, observed: Array, vector: Array) -> Evaluation:
    values = named(vector)
    model = Model(n=size, **{name: values[name] for name in ("w", "b", "gamma", "exponent")})
    f = scf.trajectory(model, elapsed, values["f0"])
    positive = values["sensitivity"] * f + (1 - values["specificity"]) * (1 - f)
    chances = jnp.where(observed > 0, jnp.stack([1 - positive, positive], axis=1), 1)
    level, threshold = scf.endemic_level(model), scf.threshold(model)
    # Infections balance recoveries, gamma f, and b f (1 - f) of them come from outside. Below
    # threshold, one case from outside starts a household outbreak of gamma / b_c cases.
    share_home = 1 - jnp.where(level > 0, model.b * (1 - level), threshold) / model.gamma
    share_home -= jax.lax.stop_gradient(jnp.where(share_home < 1e-12, share_home, 0))  # rounding
    derived = {
        "b": model.b,
        "f": level,
        "R_star": model.b / threshold,
        "share_home": share_home,
        "outside_force": model.b * level,
    }
    units = (observed * safe_log(chances)).sum(axis=1)
    return Evaluation(units, derived, jnp.stack([1 - f, f], axis=1), level[None])


@partial(jax.jit, static_argnums=0)
def _evaluate_with_slopes(
    size: int, elapsed: Array, observed: Array, vector: Array, tangents: Array
) -> tuple[Evaluation, Evaluation]:
    return with_slopes(partial(_evaluate, size, elapsed, observed), vector, tangents)
