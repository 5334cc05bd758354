"""What every likelihood offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import xlogy

from hhjax.likelihood.counts import Counts
from hhjax.likelihood.sample import Sample


class Runner(NamedTuple):
    """`report` is told the estimated seconds of each piece of work, and may raise to end the work.
    `map` may use threads."""

    report: Callable[[float], None] = lambda seconds: None
    map: Callable[..., Iterable[Any]] = map


class Evaluation(NamedTuple):
    """A unit is an independent part of the data: some like households, or a time of a series."""

    units: Any  # the log-likelihood of one of each
    derived: dict[str, Any]
    infected: Any  # (unit, count): the chance of each number infected, at a first visit
    levels: Any  # the share infected, at equal steps through a season


class Likelihood(ABC):
    """Of one group's data, as a function of the vector that `parameters` describes.

    `given` is "b" or "outside_force": the one of the two that is read from the vector.
    """

    weights: np.ndarray  # how many there are of each unit
    constant: float  # the rest of the log-likelihood
    counts: Counts
    shares: np.ndarray  # of households of size 1, 2, ...
    seconds: float  # roughly what one core takes for `evaluate`
    is_steady: bool  # whether the force is the steady state's, which is 0 below the threshold
    follows_time: bool  # whether its cost grows with the rates
    sample: Sample | None = None  # its households, if it has any
    followed = (0, 0)  # the households whose repeat visits it follows exactly, and approximately
    withheld: tuple[str, ...] = ()  # the derived quantities that it cannot give

    @abstractmethod
    def evaluate(
        self, given: str, vector: np.ndarray, tangents: np.ndarray, runner: Runner
    ) -> tuple[Evaluation, Evaluation]:
        """The values, and their slopes along each row of `tangents`, on a new first axis."""

    @abstractmethod
    def log_likelihood(self, given: str, vector: Array) -> Array:
        """A pure JAX function, with derivatives in forward mode."""

    def without_infection(self, specificity: float) -> float:
        """The log-likelihood if every positive is false."""
        negative, positive = self.counts.results
        return self.constant + xlogy(negative, specificity) + xlogy(positive, 1 - specificity)

    def flat_level(self, log_likelihood: float, free: tuple[str, ...]) -> np.ndarray | None:
        """The numbers of negative and positive results, if these show nothing but their level."""
        return None


def with_slopes(function: Callable[[Any], Any], at: Any, tangents: Any) -> tuple[Any, Any]:
    """A function's value, and its slopes along tangents that are stacked on the first axis."""
    return jax.vmap(lambda one: jax.jvp(function, (at,), (one,)), out_axes=(None, 0))(tangents)


def quick_jit(*static: int, scatters: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit` for a program of a fit. Optimising it in full would take longer than it saves."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11) and not scatters:
        # The older emitters take half the time to compile, and twice the time to scatter.
        options["xla_cpu_use_fusion_emitters"] = False
    return partial(jax.jit, static_argnums=static, compiler_options=options)


def safe_log(chance: Array) -> Array:
    """The logarithm, with a gradient of 0 rather than NaN where the chance is 0."""
    return jnp.where(chance <= 0, -jnp.inf, jnp.log(jnp.where(chance <= 0, 1, chance)))


def padded(rows: Any, length: int, fill: Any = 0) -> np.ndarray:
    rows = np.asarray(rows)
    return np.concatenate([rows, np.full((length - len(rows), *rows.shape[1:]), fill, rows.dtype)])


def standard_length(needed: int, least: int, ratio: int = 4) -> int:
    """Tables are padded to a few standard shapes, so that most data run one compiled program."""
    while least < needed:
        least *= ratio
    return least
