"""The exact quasi-stationary susceptibility of people who live alone, and its peak."""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu


def chances(rates, infected):
    """Of each number infected, given survival, by inverse iteration. State 0 has nobody."""
    rates = sparse.csr_array(rates)
    leaving = sparse.csc_array(sparse.diags(rates.sum(1)) - rates)[1:, 1:]
    solver = splu(sparse.csc_array(leaving.T + 1e-6 * sparse.eye(leaving.shape[0])))
    found = np.ones(len(infected) - 1)
    for _ in range(150):
        found = solver.solve(found)
        found /= found.sum()
    return np.bincount(infected[1:], found)


def moments(*arrangements):
    """From the chances in each of some equally likely arrangements."""
    means = np.array([each @ np.arange(len(each)) for each in arrangements])
    squares = np.array([each @ np.arange(len(each)) ** 2 for each in arrangements])
    return {
        "chi": (squares - means**2).sum() / means.sum(),
        "moment_ratio": squares.sum() / (means**2).sum(),
    }


def mixing(m, b):
    k = np.arange(m + 1)
    infections = b * k * (m - k) / (m - 1)
    return moments(chances(sparse.diags([1.0 * k[1:], infections[:-1]], [-1, 1]), k))


def _moves(state, shape, moves):
    size = state.shape[1]
    rates = sparse.csr_array((size, size))
    for axis, change, values in moves:
        sources = np.flatnonzero(values)
        targets = sources + change * int(np.prod(shape[axis + 1 :]))
        rates += sparse.csr_array((1.0 * values[sources], (sources, targets)), (size, size))
    return rates


def in_classes(counts, links, b, sizes=None, w=0.0):
    """The chances, where `links[i][j]` joins each person of class `i` to each of class `j`.

    With `sizes` in place of `counts`, each class is one household.
    """
    counts = np.array(counts if sizes is None else sizes)
    links = np.array(links, float)
    if sizes is None:
        unit = (counts @ links @ counts - counts @ links.diagonal()) / counts.sum()
    else:
        unit = links.sum(1).mean() * counts.mean()
    state = np.indices(counts + 1).reshape(len(counts), -1)
    rises = (counts[:, None] - state) * (b / unit * links.T @ state + w * state)
    moves = [(axis, 1, rises[axis]) for axis in range(len(counts))]
    moves += [(axis, -1, state[axis]) for axis in range(len(counts))]
    return chances(_moves(state, counts + 1, moves), state.sum(0))


def by_class(counts, links, b):
    return moments(in_classes(counts, links, b))


def class_edges(counts, links):
    """The table of a network whose `links` between classes are symmetric."""
    kinds = np.repeat(np.arange(len(counts)), counts)
    pairs = itertools.combinations(range(len(kinds)), 2)
    rows = [(i, j, links[kinds[i]][kinds[j]]) for i, j in pairs if links[kinds[i]][kinds[j]]]
    return pd.DataFrame(rows, columns=["source", "target", "weight"])


def arranged(sizes, links, w, b):
    """Over all arrangements of these households."""
    orders = sorted(set(itertools.permutations(sizes)))
    return moments(*(in_classes(None, links, b, order, w) for order in orders))


STAR = (1, 99), ((0, 1), (1, 0))
star = functools.partial(by_class, *STAR)


def peak(curve, low, high):
    """The `b` between these at which the curve's `chi` is greatest."""
    options = {"xatol": 1e-6}
    return minimize_scalar(lambda b: -curve(b)["chi"], bounds=(low, high), options=options).x


# A clique takes the infection at a lower b than a larger and looser one, to which it is joined.
CLIQUES = (10, 100), ((1, 0.002), (0.002, 0.02))
cliques = functools.partial(by_class, *CLIQUES)
