"""The exact law of a few households: by their master equation, and by leaps of either order.

It shares no code with hhjax, and a leap's law here has no noise, however small its error.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm


class Case(NamedTuple):
    people: list[tuple[int, ...]]  # of each type, in each household
    links: np.ndarray
    w: Any
    b: Any
    gamma: Any
    importation: float = 0.0


def _states(people):
    return np.array(list(np.ndindex(*(count + 1 for count in people))))


def household_generator(case, people, force):
    states = _states(people)
    w, gamma = np.atleast_2d(case.w), np.atleast_1d(case.gamma)
    rises = (people - states) * (states @ w.T + force[None] + case.importation)
    gaps = states[None] - states[:, None]
    is_one_apart = np.abs(gaps).sum(-1) == 1
    rates = (gaps == 1) * rises[:, None] + (gaps == -1) * (states * gamma)[:, None]
    rates = is_one_apart * rates.sum(-1)
    return rates - np.diag(rates.sum(1))


def _link_rates(case):
    return np.atleast_2d(case.b) / (case.links.sum(1).mean() * np.mean(case.people, 0)[None])


def _population(case):
    """For each state of the population: each household's state, and its linked cases by type."""
    each = [_states(people) for people in case.people]
    own = _states([len(states) - 1 for states in each])
    counts = np.stack([states[column] for states, column in zip(each, own.T, strict=True)], 1)
    return own, case.links @ counts, counts.sum((1, 2))


def _totals(case, matrix):
    """The chance of each total, after the matrix acts on everyone infected."""
    return np.bincount(_population(case)[2], matrix[-1])


def by_master_equation(case, time):
    own, linked, _ = _population(case)
    generator = np.zeros((len(own), len(own)))
    for start, home in itertools.product(range(len(own)), range(len(case.people))):
        rates = household_generator(
            case, case.people[home], _link_rates(case) @ linked[start, home]
        )
        others_stay = np.delete(own == own[start], home, 1).all(1)
        generator[start, others_stay] += rates[own[start, home]]
    return _totals(case, expm(generator * time))


def _intervals(chances, people):
    """For each state before, state after and type: the random numbers that give that count."""
    states = _states(people)
    edges = np.zeros((2, len(states), len(states), len(people)))
    for member, (after, counts) in itertools.product(range(len(people)), enumerate(states)):
        given = (states[:, :member] == counts[:member]).all(1)
        total = np.maximum(chances[:, given].sum(1), 1e-300)
        for edge in (0, 1):
            below = given & (states[:, member] < counts[member] + edge)
            edges[edge, :, after, member] = chances[:, below].sum(1) / total
    return edges


def by_leaps(case, time, tau, order):
    own, linked, _ = _population(case)
    sources = _link_rates(case).T

    @functools.cache
    def stage(people, source, cases):
        force = len(sources) * sources[source] * cases
        return _intervals(
            expm(household_generator(case, people, force) * tau / len(sources)), people
        )

    @functools.cache
    def both_sweeps(people, start, first, second):
        """The chance of each state after the first sweep and each after the second."""
        found = 0
        for turns in (range(len(sources)), reversed(range(len(sources)))):
            joint = np.diag(np.arange(len(_states(people))) == start) / 2
            for source in turns:
                one = stage(people, source, first[source])[:, :, None, :, None]
                other = stage(people, source, second[source])[:, None, :, None, :]
                shared = np.minimum(one[1], other[1]) - np.maximum(one[0], other[0])
                joint = np.tensordot(joint, shared.clip(0).prod(-1))
            found += joint
        return found

    matrix = np.zeros((len(own), len(own)))
    for start in range(len(own)):
        chances = np.ones((len(own), 1))  # of each first sweep, and of the second so far
        for home, people in enumerate(case.people):
            first = linked[start, home]
            second = first + (order - 1) * (linked[:, home] - first) / 2
            forces, index = np.unique(second, axis=0, return_inverse=True)
            joint = [both_sweeps(people, own[start, home], tuple(first), tuple(x)) for x in forces]
            moved = np.array(joint)[index.ravel(), own[:, home]]
            chances = (chances[:, :, None] * moved[:, None]).reshape(len(own), -1)
        matrix[start] = chances.sum(0)
    return _totals(case, np.linalg.matrix_power(matrix, round(time / tau)))
