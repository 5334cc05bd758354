"""Inverse iteration over levels, a level being the states with one total infected.

A general sparse solver finds the rate of extinction as a difference of rates, and so loses it once
lifetimes pass about 1e12. Eliminating level by level needs only sums of positive terms.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hhjax.errors import InputError
from hhjax.master import chains
from hhjax.model import Model, Ring

_ITERATIONS = 500
_SETTLED = 1e-12
_LOST_DIGITS = 1e-9
_RESCALE_ABOVE = 1e100


class Solution(NamedTuple):
    """The first three are quasi-stationary. The last starts from everyone infected.

    With importation the first two are stationary, and the times are NaN: no extinction lasts.
    """

    f: float
    sigma_total: float
    lifetime: float
    mean_extinction_time: float


_UNKNOWN = Solution(math.nan, math.nan, math.nan, math.nan)


class _Level(NamedTuple):
    rises: np.ndarray  # rates into this level from the one below
    stays: np.ndarray  # time in each of its states before the total first falls below it
    falls: np.ndarray  # the chance of each state in which that fall lands


def solve(
    n: int, m: int, L: int | str, w: float, b: float, gamma: float, importation: float = 0.0
) -> Solution:
    """The exact answers. A time beyond 1e308, or an answer that rounding would spoil, is NaN."""
    Model(n=n, w=w, b=b, gamma=gamma, importation=importation)
    Ring(m=m, L=L)
    if not chains.is_solvable(n, m, L):
        raise InputError(
            f"n = {n}, m = {m}, L = {L} has too many states for the master equation. "
            "Use fewer households, or simulate."
        )
    n, m, gamma = int(n), int(m), float(gamma)
    levels = _eliminate(chains.build(n, m, L, *(float(x) / gamma for x in (w, b, importation))))
    if levels is None:
        return _UNKNOWN
    if importation:
        mean, variance = _stationary(levels)
        return Solution(mean / (n * m), math.sqrt(variance), math.nan, math.nan)
    mean, variance, lifetime = _quasi_stationary(levels)
    everyone = [np.zeros(len(level.stays)) for level in levels[:-1]] + [np.ones(1)]
    times = (time / gamma for time in (lifetime, _occupation(levels, everyone)[1]))
    finite = (time if time < math.inf else math.nan for time in times)
    return Solution(mean / (n * m), math.sqrt(variance), *finite)


def _blocks(chain: chains.Chain, moves: chains.Moves, change: int) -> Iterator[np.ndarray]:
    """From the top down, the dense rates of these moves between each level and the one below."""
    sizes = np.bincount(chain.infected)
    starts = np.cumsum(sizes) - sizes
    place = np.argsort(np.argsort(chain.infected, kind="stable")) - starts[chain.infected]
    upper = chain.infected[moves.source] + max(change, 0)
    order = np.argsort(upper, kind="stable")
    cells = (place[moves.source] * sizes[chain.infected[moves.target]] + place[moves.target])[order]
    rates, ends = moves.rate[order], np.cumsum(np.bincount(upper, minlength=len(sizes)))
    for total in range(len(sizes) - 1, 0, -1):
        rows, columns = (sizes[total - 1], sizes[total])[::change]
        part = slice(ends[total - 1], ends[total])
        yield np.bincount(cells[part], rates[part], rows * columns).reshape(rows, columns)


def _eliminate(chain: chains.Chain) -> list[_Level] | None:
    """The levels from 1 infected up, for a recovery rate of 1; None if rounding spoils one."""
    levels: list[_Level] = []
    blocks = zip(
        range(chain.infected.max(), 0, -1),
        _blocks(chain, chain.infections, 1),
        _blocks(chain, chain.recoveries, -1),
        strict=True,
    )
    for total, rises, recoveries in blocks:
        outflow = -levels[-1].rises @ levels[-1].falls if levels else np.zeros((1, 1))
        np.fill_diagonal(outflow, 0.0)
        np.fill_diagonal(outflow, total - outflow.sum(axis=1))
        # Transposed, the diagonal dominates each column, so LAPACK swaps no rows.
        stays = np.linalg.inv(outflow.T).T
        # Every state of a level falls at the same rate, which fixes each row's sum.
        sums = total * stays.sum(axis=1, keepdims=True)
        if not np.abs(sums - 1).max() < _LOST_DIGITS:
            return None
        stays /= sums
        levels.append(_Level(rises, stays, stays @ recoveries))
    return levels[::-1]


def _occupation(levels: list[_Level], start: list[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """The share of time in each state before extinction, and that time, from a distribution.

    Both lists stop at the highest level that has any weight.
    """
    arrivals = list(start)
    for index in range(len(start) - 1, 0, -1):
        arrivals[index - 1] = start[index - 1] + arrivals[index] @ levels[index].falls
    times, powers, masses = [], [], []
    below, power = np.zeros(1), 0
    for index, level in enumerate(levels):
        entering = below @ level.rises
        if index < len(arrivals):
            entering = entering + math.ldexp(1.0, -power) * arrivals[index]
        below = entering @ level.stays
        mass = float(below.sum())
        # Below the least normal number, a product with a ratio over a half never reaches 0.
        if mass < np.finfo(float).tiny and index >= len(arrivals):
            break
        times.append(below)
        powers.append(power)
        masses.append(mass)
        if mass > _RESCALE_ABOVE:
            shift = math.frexp(mass)[1]
            below, power = np.ldexp(below, -shift), power + shift
    scales = np.ldexp(1.0, np.array(powers) - power)
    whole = scales @ masses
    with np.errstate(over="ignore"):
        duration = float(np.ldexp(whole, power))
    return [time * scale for time, scale in zip(times, scales / whole, strict=True)], duration


def _moments(chances: np.ndarray, first: int) -> tuple[float, float]:
    """The mean and variance of a total, given the chance of each from `first` up."""
    totals = first + np.arange(len(chances))
    mean = float(chances @ totals)
    return mean, float(chances @ (totals - mean) ** 2)


def _stationary(levels: list[_Level]) -> tuple[float, float]:
    """Spells with nobody infected take turns with outbreaks, each from one imported case."""
    imports = levels[0].rises[0]
    shares, duration = _occupation(levels, [imports / imports.sum()])
    odds = min(float(imports.sum()) * duration, 1e300)
    return _moments(np.array([1, *(odds * share.sum() for share in shares)]) / (1 + odds), 0)


def _quasi_stationary(levels: list[_Level]) -> tuple[float, float, float]:
    """The mean and variance of the total, and the lifetime."""
    shares, previous = [np.ones(1)], np.full(3, np.nan)
    for _ in range(_ITERATIONS):
        shares, lifetime = _occupation(levels, shares)
        mean, variance = _moments(np.array([share.sum() for share in shares]), 1)
        current = np.array([mean, variance, 1 / lifetime])
        if np.all(np.abs(current - previous) <= _SETTLED * current):
            return mean, variance, lifetime
        previous = current
    return math.nan, math.nan, math.nan
