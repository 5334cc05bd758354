"""The master equation of a few households over time, with no state merged with another."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from scipy.stats import binom

from hhjax.model.programme import Factors


def ring_links(m, L):
    gap = np.abs(np.subtract.outer(np.arange(m), np.arange(m)))
    return 1.0 * (gap > 0) * (np.minimum(gap, m - gap) <= (m if L == "all" else L))


def _generator(sizes, links, w, b, gamma, importation):
    """It acts on a column of chances, with the states in C order."""
    k = np.indices(sizes + 1).reshape(len(sizes), -1).T
    outside = b * k @ links.T / (links.sum(axis=1).mean() * sizes.mean()) + importation
    rises, falls = (sizes - k) * (k * w + outside), k * gamma
    generator = sparse.diags(-(rises + falls).sum(axis=1).astype(float))
    for home in range(len(sizes)):
        stride = math.prod(sizes[home + 1 :] + 1)
        moves = [rises[:-stride, home], falls[stride:, home]]
        generator += sparse.diags(moves, [-stride, stride], dtype=float)
    return generator.tocsr()


def _treated(chances, sizes, share, by_household):
    chances = chances.reshape(sizes + 1)
    for size in sizes:
        k = np.arange(size + 1)
        whole = (1 - share) * np.eye(size + 1) + share * (k == 0)
        moves = whole if by_household else binom.pmf(k[None], k[:, None], 1 - share)
        chances = np.tensordot(chances, moves, (0, 0))
    return chances.ravel()


def totals(sizes, links, w, b, gamma, times, *, importation=0.0, programme=(), fraction=1.0):
    """The chance of each total infected (axis 1) at each of the rising `times` (axis 0)."""
    sizes, rates = np.array(sizes), np.array([w, b, gamma, importation], float)
    infected = np.indices(sizes + 1).sum(axis=0).ravel()
    chances = _treated(1.0 * (infected == sizes.sum()), sizes, 1 - fraction, False)
    stops = [(change.time, change) for change in programme] + [(time, None) for time in times]
    now, factors, found = 0.0, Factors(), []
    for time, change in sorted(stops, key=lambda stop: stop[0]):
        generator = _generator(sizes, np.asarray(links), *rates * factors)
        chances, now = expm_multiply(generator * (time - now), chances), time
        if change is None:
            found.append(np.bincount(infected, chances))
        else:
            chances = _treated(chances, sizes, change.treat, change.by_household)
            factors = change.factors
    return np.array(found)
