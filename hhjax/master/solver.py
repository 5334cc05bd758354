"""Inverse iteration over levels, a level being the states with one total infected.

A general sparse solver finds the rate of extinction as a difference of rates, and so loses it once
lifetimes pass about 1e12. Eliminating level by level needs only sums of positive terms.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hhjax.errors import InputError
from hhjax.household import Rates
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
    rises: dict[int, np.ndarray]  # the rates into it, from each lower total
    stays: np.ndarray  # time in each of its states before the total first falls below it
    falls: dict[int, np.ndarray]  # the chance of each state in which that fall lands, by its total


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
    n, m = int(n), int(m)
    rates = Rates(w=float(w), force=float(importation), gamma=float(gamma))
    levels = _eliminate(chains.build(n, m, L, rates, float(b)))
    if levels is None:
        return _UNKNOWN
    if importation:
        mean, variance = _stationary(levels)
        return Solution(mean / (n * m), math.sqrt(variance), math.nan, math.nan)
    mean, variance, lifetime = _quasi_stationary(levels)
    everyone = [np.zeros(len(level.stays)) for level in levels[:-1]] + [np.ones(1)]
    times = lifetime, _occupation(levels, everyone)[1]
    finite = (time if time < math.inf else math.nan for time in times)
    return Solution(mean / (n * m), math.sqrt(variance), *finite)


def _blocks(chain: chains.PopulationChain) -> Iterator[dict[tuple[int, int], np.ndarray]]:
    """From the top down, the dense rates between each total and lower ones, by (from, to)."""
    sizes = np.bincount(chain.infected)
    starts = np.cumsum(sizes) - sizes
    place = np.argsort(np.argsort(chain.infected, kind="stable")) - starts[chain.infected]
    before, after = chain.infected[chain.source], chain.infected[chain.target]
    order = np.lexsort((before, after, -np.maximum(before, after)))
    changes = (np.diff(before[order]) != 0) | (np.diff(after[order]) != 0)
    groups = np.split(order, np.flatnonzero(changes) + 1)
    for _, same_top in itertools.groupby(
        groups, lambda jumps: max(before[jumps[0]], after[jumps[0]])
    ):
        blocks = {}
        for jumps in same_top:
            totals = int(before[jumps[0]]), int(after[jumps[0]])
            rows, columns = (sizes[total] for total in totals)
            cells = place[chain.source[jumps]] * columns + place[chain.target[jumps]]
            rates = np.bincount(cells, chain.rate[jumps], rows * columns)
            blocks[totals] = rates.reshape(rows, columns)
        yield blocks


def _eliminate(chain: chains.PopulationChain) -> list[_Level] | None:
    """The levels from 1 infected up; None if rounding spoils one."""
    levels: list[_Level] = []
    rates: dict[tuple[int, int], np.ndarray] = {}  # including by way of the levels already gone
    for total, blocks in zip(range(chain.infected.max(), 0, -1), _blocks(chain), strict=True):
        rates |= {totals: block + rates.get(totals, 0) for totals, block in blocks.items()}
        outflow = -rates.pop((total, total), np.zeros((1, 1)))
        rises = {low: rates.pop((low, to)) for low, to in list(rates) if to == total}
        drops = {low: rates.pop((source, low)) for source, low in list(rates) if source == total}
        leaving = np.sum([block.sum(axis=1) for block in drops.values()], axis=0)
        np.fill_diagonal(outflow, 0.0)
        np.fill_diagonal(outflow, leaving - outflow.sum(axis=1))
        # Transposed, the diagonal dominates each column, so LAPACK swaps no rows.
        stays = np.linalg.inv(outflow.T).T
        certain = stays @ leaving  # the chance of falling in the end
        if not np.abs(certain - 1).max() < _LOST_DIGITS:
            return None
        stays /= certain[:, None]
        falls = {low: stays @ block for low, block in drops.items()}
        for source, target in itertools.product(rises, falls):
            rates[source, target] = rates.get((source, target), 0) + rises[source] @ falls[target]
        levels.append(_Level(rises, stays, falls))
    return levels[::-1]


def _occupation(levels: list[_Level], start: list[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """The share of time in each state before extinction, and that time, from a distribution.

    Both lists stop at the highest level that has any weight.
    """
    arrivals = [np.zeros(1), *start]  # this and the next two are by total, from 0
    times = [np.zeros(1)]
    powers = [0]  # each time is its entry times 2 to this power
    for total in range(len(start), 1, -1):
        for low, chances in levels[total - 1].falls.items():
            arrivals[low] = arrivals[low] + arrivals[total] @ chances
    masses = [0.0]
    power = 0
    for total, level in enumerate(levels, 1):
        entering = math.ldexp(1.0, -power) * arrivals[total] if total < len(arrivals) else 0
        for low, rates in level.rises.items():
            below = (
                times[low] if powers[low] == power else np.ldexp(times[low], powers[low] - power)
            )
            entering = entering + below @ rates
        time = entering @ level.stays
        mass = float(time.sum())
        # Below the least normal number, a product with a ratio over a half never reaches 0.
        if mass < np.finfo(float).tiny and total >= len(arrivals):
            break
        times.append(time)
        powers.append(power)
        masses.append(mass)
        if mass > _RESCALE_ABOVE:
            power += math.frexp(mass)[1]
    scales = np.ldexp(1.0, np.array(powers) - power)
    whole = scales @ masses
    with np.errstate(over="ignore"):
        duration = float(np.ldexp(whole, power))
    shares = [time * scale for time, scale in zip(times, scales / whole, strict=True)]
    return shares[1:], duration


def _moments(chances: np.ndarray, first: int) -> tuple[float, float]:
    """The mean and variance of a total, given the chance of each from `first` up."""
    totals = first + np.arange(len(chances))
    mean = float(chances @ totals)
    return mean, float(chances @ (totals - mean) ** 2)


def _stationary(levels: list[_Level]) -> tuple[float, float]:
    """Spells with nobody infected take turns with outbreaks, each from one imported case."""
    imports = [level.rises[0][0] for level in levels if 0 in level.rises]
    rate = float(sum(part.sum() for part in imports))
    shares, duration = _occupation(levels, [part / rate for part in imports])
    odds = min(rate * duration, 1e300)
    return _moments(np.array([1, *(odds * share.sum() for share in shares)]) / (1 + odds), 0)


def _quasi_stationary(levels: list[_Level]) -> tuple[float, float, float]:
    """The mean and variance of the total, and the lifetime."""
    shares = [np.ones(1)]
    previous = np.full(3, np.nan)
    for _ in range(_ITERATIONS):
        shares, lifetime = _occupation(levels, shares)
        mean, variance = _moments(np.array([share.sum() for share in shares]), 1)
        current = np.array([mean, variance, 1 / lifetime])
        if np.all(np.abs(current - previous) <= _SETTLED * current):
            return mean, variance, lifetime
        previous = current
    return math.nan, math.nan, math.nan
