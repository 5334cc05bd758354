"""Whether a population has parts that compete to keep the infection longest."""

import functools

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from hhjax.model.connectivity import part_sizes
from hhjax.model.layouts import Layout
from hhjax.model.links import Graph
from hhjax.model.point import Point

_RIVAL_GROWTH = 0.5  # the second eigenvalue of a network's links, over the first
_DENSE_HOUSEHOLDS = 256
_ABOVE_RANDOM = 1.02  # the most by which a random regular graph's second eigenvalue tops its limit


def _is_well_mixed(links: Graph) -> bool:
    """Whether all households have equal links, with no more of a cut than if they were at random.

    The second eigenvalue of a random graph of degree `k` tends to `2 sqrt(k - 1)` (Friedman 2008).
    """
    m = len(links.starts) - 1
    degree = links.most_links
    if links.is_directed or not links.is_even or degree < 3 or degree * m > len(links.targets):
        return False
    matrix = links.matrix() / links.weights[0]
    deflated = LinearOperator((m, m), lambda x: matrix @ x - degree * x.mean(), dtype=float)
    start = np.random.default_rng(0).random(m)
    (second,) = eigsh(deflated, 1, which="LA", v0=start, tol=0.005, return_eigenvectors=False)
    return bool(second < _ABOVE_RANDOM * 2 * (degree - 1) ** 0.5)


@functools.lru_cache(maxsize=8)
def _has_rival_cores(layout: Layout) -> bool:
    """Whether the links, taken both ways, have a second eigenvalue near the first.

    One-way links also divide a network where two groups can each keep the infection alone.
    """
    links = layout.links
    assert isinstance(links, Graph)
    matrix = links.matrix() / links.weights.max()
    if links.is_directed:
        if np.count_nonzero(part_sizes(links, "strong") > 1) > 1:
            return True
        matrix = matrix + matrix.T
    if layout.m > _DENSE_HOUSEHOLDS:
        start = np.random.default_rng(0).random(layout.m)
        values = eigsh(matrix, 2, which="LA", v0=start, tol=0.05, return_eigenvectors=False)
    else:
        values = np.linalg.eigvalsh(matrix.toarray())
    second, first = np.sort(values)[-2:]
    return bool(second > _RIVAL_GROWTH * first) and not _is_well_mixed(links)


def has_parts(point: Point) -> bool:
    """Whether the infection might last in unlike parts of the population, each by itself."""
    if point.people is not None or point.spread:  # one slow or exposed household may outlast all
        return True
    layout = point.layout
    has_sizes = len(point.households.sizes) > 1
    if not isinstance(layout.links, Graph):
        return has_sizes and 2 * layout.mean_link < layout.m
    is_sparse = 2 * len(layout.links.targets) < layout.m**2
    return (has_sizes and is_sparse) or _has_rival_cores(layout)
