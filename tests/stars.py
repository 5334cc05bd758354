"""Stars whose hubs are joined in a line, and their exact quasi-stationary values.

The leaves of a star are alike, so its state is its hub's and a count of infected leaves.
"""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu


def star_sections(leaves, rate, bridge=0.0):
    """A config's, with `rate` along each link to a leaf, and `bridge` times that between hubs."""
    rows = [
        (f"hub{h}", f"leaf{h}.{i}", 1.0) for h, count in enumerate(leaves) for i in range(count)
    ]
    rows += [(f"hub{h}", f"hub{h + 1}", bridge) for h in range(len(leaves) - 1)]
    edges = pd.DataFrame(rows, columns=["source", "target", "weight"])
    mean_link = 2 * edges.weight.sum() / (sum(leaves) + len(leaves))
    return {"model": {"n": 1, "w": 0, "b": rate * mean_link}, "network": {"edges": edges}}


def quasi_stationary(rates, levels):
    """`f` and the lifetime, by inverse iteration. Nobody is infected in state 0."""
    rates = sparse.csr_array(rates)
    leaving = sparse.csc_array(sparse.diags(rates.sum(1)) - rates)[1:, 1:]
    solver = splu(sparse.csc_array(leaving.T))
    times = np.ones(len(levels) - 1)
    for _ in range(300):
        times = solver.solve(times / times.sum())
    return {"f": times @ levels[1:] / times.sum(), "lifetime": times.sum()}


@functools.cache
def exact_stars(leaves, rate, bridge=0.0):
    shape = tuple(itertools.chain.from_iterable((2, count + 1) for count in leaves))
    state = np.indices(shape).reshape(len(shape), -1)
    hubs = np.pad(state[::2], [(1, 1), (0, 0)])
    size = state.shape[1]
    rates = sparse.csr_array((size, size))
    for star, count in enumerate(leaves):
        hub, ill = state[2 * star : 2 * star + 2]
        force = rate * (ill + bridge * (hubs[star] + hubs[star + 2]))
        moves = (0, 1, (1 - hub) * force), (0, -1, hub), (1, 1, rate * hub * (count - ill))
        for axis, change, values in (*moves, (1, -1, ill)):
            sources = np.flatnonzero(values)
            targets = sources + change * int(np.prod(shape[2 * star + axis + 1 :]))
            rates += sparse.csr_array((values[sources], (sources, targets)), (size, size))
    return quasi_stationary(rates, state.sum(0) / (sum(leaves) + len(leaves)))


def exact_mixing(m, b):
    """People who live alone, under random mixing."""
    k = np.arange(m + 1.0)
    infections = b * k * (m - k) / (m - 1)
    return quasi_stationary(sparse.diags([k[1:], infections[:-1]], [-1, 1]), k / m)
