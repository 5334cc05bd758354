"""With a season: the state that repeats in every period, and the growth of a rare infection."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hhjax.model.field import Field
from hhjax.model.programme import Factors
from hhjax.scf.sparse import linear
from hhjax.scf.sparse.stepping import Distribution, SolverFailed, Stretch, after, steps
from hhjax.scf.sparse.system import System, system_of

_MOST_PERIODS = 150
_REMEMBERED = 20
_SETTLED = 3e-8
_DEPTH = 1e4  # at which a rare infection stays rare through a period


class Periodic(NamedTuple):
    start: Distribution
    mean: np.ndarray  # of the chances over the period
    part_levels: np.ndarray  # the mean level in each part


def stretches(field: Field) -> Iterator[Stretch]:
    assert field.season is not None
    length = field.season.part_length
    return (Stretch(i * length, (i + 1) * length, x) for i, x in enumerate(field.season.parts))


def at_mean_rates(field: Field) -> Field:
    assert field.season is not None
    factors = Factors(*np.mean(field.season.parts, axis=0))
    if not factors.gamma:
        raise SolverFailed

    def scaled(name: str) -> Any:
        rate = (getattr(factors, name) * np.array(getattr(field, name))).tolist()
        if np.ndim(rate) == 0:
            return rate
        return tuple(map(tuple, rate)) if np.ndim(rate) == 2 else tuple(rate)

    return field._replace(season=None, **{name: scaled(name) for name in Factors._fields})


@functools.lru_cache(maxsize=256)
def periodic(field: Field) -> Periodic:
    system = system_of(field)
    state = start = _repeating(system)
    integrals = []
    for stretch in stretches(field):
        total = np.zeros_like(state.chances)
        for step in steps(system, state, stretch):
            total += step.integral()
            state = step.state
        integrals.append(system.normalized(total) if total.any() else state.chances)
    levels = np.array([system.level(each) for each in integrals])
    return Periodic(start, np.mean(integrals, axis=0), levels)


def _repeating(system: System) -> Distribution:
    mean = at_mean_rates(system.field)
    guess = System(mean, system.classes).steady
    if not mean.importation and not _surely_persists(system.field):
        growth = _rare_growth(system_of(rare(system.field)), 1.0)[1]
        if abs(growth) < _tolerance(system.field) and system.level(guess) > 1e-3:
            raise SolverFailed  # outbreaks last so long that the growth's sign is lost
        if growth <= 0:
            return Distribution(system.from_fraction(0.0))
        guess = guess if system.level(guess) else system.from_fraction(0.01)
    if not system.level(guess):
        return Distribution(guess)
    return _fixed_point(
        system, Distribution(guess), _through_period(system, 1.0), holds_level=False
    )[0]


def _surely_persists(field: Field) -> bool:
    """Whether it would at the least favourable factor on each rate, all the time."""
    assert field.season is not None
    w, b, gamma, _ = np.array(field.season.parts).T
    worst = Factors(w.min(), b.min(), gamma.max())
    return linear.reproduction_number(system_of(rare(field)), worst) > 1 + 1e-6


def rare(field: Field) -> Field:
    """What matters to a rare infection. The spread does not, as the mean exposure stays."""
    return field._replace(importation=0.0, spread=0.0)


def _tolerance(field: Field) -> float:
    """For the change over a period. A short one moves any state only a little."""
    assert field.season is not None
    return _SETTLED * min(1, field.season.period * np.max(field.gamma))


def _through_period(system: System, b: float) -> Callable[[Distribution], Distribution]:
    def through(state: Distribution) -> Distribution:
        for stretch in stretches(system.field):
            factors = stretch.factors._replace(b=b * stretch.factors.b)
            state = after(system, state, stretch._replace(factors=factors))
        return state

    return through


def _fixed_point(
    system: System,
    state: Distribution,
    through: Callable[[Distribution], Distribution],
    holds_level: bool,
) -> tuple[Distribution, float]:
    """The state that a period gives back, and the log of the factor by which its level grows.

    It is Anderson's acceleration, on the log of the level and on the chances over the level. So the
    state with nobody infected, which also repeats, cannot attract it.
    """
    infected = system.is_infected
    shares = (system.states.cases / system.sizes[system.states.kind])[infected] / len(system.sizes)
    weights = np.append(np.outer(system.node_weights, shares), 0.0 if holds_level else 1.0)
    tolerance = _tolerance(system.field)

    def packed(state: Distribution) -> np.ndarray:
        if not (level := system.level(state.chances)) > 0:
            raise SolverFailed
        return np.append(state.chances[:, infected] / level, math.log(level) - state.depth)

    def unpacked(vector: np.ndarray) -> Distribution:
        log_level = max(vector[-1], -200.0)
        chances = np.zeros_like(state.chances)
        chances[:, infected] = vector[:-1].reshape(len(chances), -1)
        chances *= math.exp(log_level) / system.level(chances)
        chances[:, ~infected] = (1 - np.add.reduceat(chances, system.firsts, axis=1)).clip(0)
        return Distribution(system.normalized(chances), log_level - vector[-1])

    ends: list[np.ndarray] = []
    misses: list[np.ndarray] = []
    vector = packed(state)
    for _ in range(_MOST_PERIODS):
        if holds_level:
            vector[-1] = -_DEPTH
        state = unpacked(vector)
        vector = packed(state)
        end = packed(through(state))
        growth = end[-1] - vector[-1]
        if growth > _DEPTH - 30 and holds_level:
            raise SolverFailed
        ends = [*ends[-_REMEMBERED:], end]
        misses = [*misses[-_REMEMBERED:], weights * (end - vector)]
        mix = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1], rcond=1e-10)[0]
        leap = end - mix @ np.diff(ends, axis=0)
        is_near = weights @ np.abs(leap - vector) < 10 * _SETTLED
        if np.abs(misses[-1]).sum() < tolerance and is_near:
            return state, growth
        vector = np.maximum(leap, end / 10)
        vector[-1] = min(np.clip(leap[-1], end[-1] - 2, end[-1] + 2), 0)
    raise SolverFailed


def _rare_growth(
    system: System, b: float, start: Distribution | None = None
) -> tuple[Distribution, float]:
    """The log of Floquet's multiplier at this factor on `b`, after the shape of its mode."""
    start = Distribution(system.from_fraction(0.5)) if start is None else start
    return _fixed_point(system, start, _through_period(system, b), holds_level=True)


def growth_rate(field: Field) -> float:
    """Floquet's exponent: the mean rate at which a rare infection grows."""
    assert field.season is not None
    return _rare_growth(system_of(rare(field)), 1.0)[1] / field.season.period


@functools.lru_cache(maxsize=1024)
def threshold(field: Field) -> float:
    """The factor on `b` at which a rare infection neither grows nor fades over a period."""
    from scipy.optimize import brentq  # slow to import

    assert field.season is not None
    system = system_of(rare(field))
    number = linear.reproduction_number(system, Factors(*np.mean(field.season.parts, axis=0)))
    if number == 0:
        return math.inf
    if not number < math.inf:
        raise SolverFailed
    mode = None

    @functools.cache
    def growth(log_b: float) -> float:
        nonlocal mode
        mode, found = _rare_growth(system, math.exp(log_b), mode)
        return found

    near = -math.log(number)
    for step in 0.05 * 2 ** np.arange(8):
        far = near - math.copysign(step, growth(near))
        if growth(near) * growth(far) <= 0:
            break
        near = far
    # Where outbreaks in a household last for ages, the growth is lost in the solver's error.
    slope = (growth(far) - growth(near)) / (far - near)
    if growth(near) * growth(far) > 0 or slope < 1e4 * _tolerance(field):
        raise SolverFailed
    return math.exp(brentq(growth, near, far, xtol=1e-8))
