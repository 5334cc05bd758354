"""The parts of a network, and the largest eigenvalue of its links."""

import math
from typing import Any, Literal

import numpy as np
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, eigs, eigsh

from hhjax.model.links import Graph

_DENSE_HOUSEHOLDS = 256
_TOLERANCE = 1e-8  # relative
_RESTARTS = 300
_ROUGH_TOLERANCE = 1e-4  # for long chains, whose leading eigenvalues nearly coincide


def part_sizes(graph: Graph, connection: Literal["weak", "strong"]) -> np.ndarray:
    """The households in each part. In a strong one, each can infect every other along some path."""
    return np.bincount(csgraph.connected_components(graph.matrix(), connection=connection)[1])


def _on_cycles(graph: Graph) -> Any:
    """The links within strong parts, which alone decide the eigenvalues."""
    matrix = graph.matrix().copy()
    labels = csgraph.connected_components(matrix, connection="strong")[1]
    matrix.data[labels[graph.homes] != labels[graph.targets]] = 0
    matrix.eliminate_zeros()
    kept = np.flatnonzero(np.diff(matrix.indptr))
    return matrix[kept][:, kept]


def largest_eigenvalue(graph: Graph) -> float:
    """It is 0 if no path leads back to where it began, and NaN if it cannot be found."""
    matrix = _on_cycles(graph) if graph.is_directed else graph.matrix()
    if not matrix.nnz:
        return 0.0
    totals = matrix.sum(1)
    if totals.min() >= (1 - _TOLERANCE) * totals.max():  # it lies between the two
        return float(totals.max())
    if matrix.shape[0] <= _DENSE_HOUSEHOLDS:
        return float(np.linalg.eigvals(matrix.toarray()).real.max())
    solve, which = (eigs, "LR") if graph.is_directed else (eigsh, "LA")
    scaled = matrix / totals.max()
    for tolerance in (_TOLERANCE, _ROUGH_TOLERANCE):
        try:
            values, _ = solve(
                scaled, 1, which=which, v0=np.ones(len(totals)), tol=tolerance, maxiter=_RESTARTS
            )
        except ArpackError:
            continue
        return float(values[0].real * totals.max())
    return math.nan
