"""The states and jumps of a whole population, merged under its symmetries."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hhjax.household import Rates, States, Transition

MIXING_STATES = 60_000
RING_STATES = 300_000  # before rotations and reflections are merged


class PopulationChain(NamedTuple):
    infected: np.ndarray  # the total in each state
    source: np.ndarray  # this and the next two have an entry for each jump
    target: np.ndarray
    rate: np.ndarray


def _is_mixing(m: int, L: int | str) -> bool:
    return isinstance(L, str) or m == 2 * L + 1


def is_solvable(n: int, m: int, L: int | str) -> bool:
    """Whether the population has few enough states for `solve`."""
    n, m = int(n), int(m)
    if _is_mixing(m, L):
        return math.comb(m + n, n) <= MIXING_STATES
    return m * math.log(n + 1) <= math.log(RING_STATES)


def build(n: int, m: int, L: int | str, rates: Rates, b: float) -> PopulationChain:
    """`rates.force` is the importation, to which the contacts at the rate `b` are added."""
    return _mixing(n, m, rates, b) if _is_mixing(m, L) else _ring(n, m, int(L), rates, b)


def _household_edges(n: int) -> Iterator[tuple[int, int, Transition]]:
    """The count before, the count after, and the transition."""
    states = States.of(n)
    for k, after, number in zip(*(column.tolist() for column in states.edges[:3]), strict=True):
        yield k, after, states.transitions[number]


def _mixing(n: int, m: int, rates: Rates, b: float) -> PopulationChain:
    """Column `j` of a state counts households with at least `n - j` infected, so a row rises."""
    rows = itertools.combinations_with_replacement(range(m + 1), n)
    tails = np.fromiter(itertools.chain.from_iterable(rows), np.int32).reshape(-1, n)
    # In the combinatorial number system a state's index is one term from each column.
    terms = [np.arange(m + 1)]
    while len(terms) < n:
        terms.append(np.cumsum(terms[-1]))
    indices = sum(term[column] for term, column in zip(terms, tails.T, strict=True))
    tails = tails[np.argsort(indices)]
    infected = tails.sum(axis=1)
    at_least = [np.full_like(infected, m), *tails.T[::-1], np.zeros_like(infected)]
    jumps = []
    for k, after, transition in _household_edges(n):
        households = at_least[k] - at_least[k + 1]
        source = np.flatnonzero(households)
        target = source.copy()
        for crossed in range(min(k, after) + 1, max(k, after) + 1):
            tail = at_least[crossed][source]
            target += terms[n - crossed][tail + np.sign(after - k)] - terms[n - crossed][tail]
        force = rates.force + b * (infected[source] - k) / ((m - 1) * n)
        rate = households[source] * transition.total(rates._replace(force=force), k, n)
        jumps.append((source, target, rate))
    return PopulationChain(infected, *map(np.concatenate, zip(*jumps, strict=True)))


def _ring(n: int, m: int, L: int, rates: Rates, b: float) -> PopulationChain:
    """A state is a number in base `n + 1`, with a digit for each household."""
    places = (n + 1) ** np.arange(m)
    digits = np.arange((n + 1) ** m)[:, None] // places % (n + 1)
    images = [np.roll(order, turn) for order in (places, places[::-1]) for turn in range(m)]
    codes, index = np.unique((digits @ np.array(images).T).min(axis=1), return_inverse=True)
    counts = digits[codes]
    near = sum(np.roll(counts, step, axis=1) for step in range(-L, L + 1) if step)
    forces = rates.force + b * np.asarray(near) / (2 * L * n)
    jumps = []
    for k, after, transition in _household_edges(n):
        source, household = np.nonzero(counts == k)
        target = index[codes[source] + (after - k) * places[household]]
        rate = transition.total(rates._replace(force=forces[source, household]), k, n)
        jumps.append((source, target, np.broadcast_to(rate, source.shape)))
    return PopulationChain(counts.sum(axis=1), *map(np.concatenate, zip(*jumps, strict=True)))
