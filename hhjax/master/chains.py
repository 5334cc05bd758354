"""The states and transitions of a whole population, merged under its symmetries."""

import itertools
import math
from typing import NamedTuple

import numpy as np

MIXING_STATES = 60_000
RING_STATES = 300_000  # before rotations and reflections are merged


class Moves(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    rate: np.ndarray


class Chain(NamedTuple):
    infected: np.ndarray  # the total in each state
    infections: Moves
    recoveries: Moves


def _is_mixing(m: int, L: int | str) -> bool:
    return isinstance(L, str) or m == 2 * L + 1


def is_solvable(n: int, m: int, L: int | str) -> bool:
    """Whether the population has few enough states for `solve`."""
    n, m = int(n), int(m)
    if _is_mixing(m, L):
        return math.comb(m + n, n) <= MIXING_STATES
    return m * math.log(n + 1) <= math.log(RING_STATES)


def build(n: int, m: int, L: int | str, w: float, b: float, importation: float) -> Chain:
    """Rates are in units of `gamma`."""
    if _is_mixing(m, L):
        return _mixing(n, m, w, b, importation)
    return _ring(n, m, int(L), w, b, importation)


def _joined(moves: list[Moves]) -> Moves:
    return Moves(*map(np.concatenate, zip(*moves, strict=True)))


def _mixing(n: int, m: int, w: float, b: float, importation: float) -> Chain:
    """Column `j` of a state counts households with at least `n - j` infected, so a row rises."""
    rows = itertools.combinations_with_replacement(range(m + 1), n)
    tails = np.fromiter(itertools.chain.from_iterable(rows), np.int32).reshape(-1, n)
    # In the combinatorial number system a state's index is one term from each column.
    terms = [np.arange(m + 1)]
    while len(terms) < n:
        terms.append(np.cumsum(terms[-1]))
    tails = tails[
        np.argsort(sum(term[column] for term, column in zip(terms, tails.T, strict=True)))
    ]
    infected = tails.sum(axis=1)
    columns = [np.zeros_like(infected), *tails.T, np.full_like(infected, m)]
    infections, recoveries = [], []
    for j, k in enumerate(reversed(range(n))):
        lower = np.flatnonzero(columns[j + 2] > columns[j + 1])
        more, tail, fewer = (column[lower] for column in columns[j : j + 3])
        upper = lower + terms[j][tail + 1] - terms[j][tail]
        force = k * w + b * (infected[lower] - k) / ((m - 1) * n) + importation
        infections.append(Moves(lower, upper, (fewer - tail) * (n - k) * force))
        recoveries.append(Moves(upper, lower, (tail + 1 - more) * (k + 1.0)))
    return Chain(infected, _joined(infections), _joined(recoveries))


def _ring(n: int, m: int, L: int, w: float, b: float, importation: float) -> Chain:
    """A state is a number in base `n + 1`, with a digit for each household."""
    places = (n + 1) ** np.arange(m)
    digits = np.arange((n + 1) ** m)[:, None] // places % (n + 1)
    images = [np.roll(order, turn) for order in (places, places[::-1]) for turn in range(m)]
    codes, index = np.unique((digits @ np.array(images).T).min(axis=1), return_inverse=True)
    k = digits[codes]
    near = sum(np.roll(k, step, axis=1) + np.roll(k, -step, axis=1) for step in range(1, L + 1))

    def moves(rates: np.ndarray, change: int) -> Moves:
        state, household = np.nonzero(rates)
        target = index[codes[state] + change * places[household]]
        return Moves(state, target, rates[state, household])

    infections = moves((n - k) * (k * w + b * near / (2 * L * n) + importation), 1)
    return Chain(k.sum(axis=1), infections, moves(k.astype(float), -1))
