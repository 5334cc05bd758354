"""The links of a NetworkX graph or a SciPy sparse matrix."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse

from hhjax.errors import InputError
from hhjax.tables import links
from hhjax.tables.column import shown, trim
from hhjax.tables.formats.source import text_of


def is_graph(edges: Any) -> bool:
    """Told by its classes' home, as NetworkX need not be installed."""
    return any(base.__module__.startswith("networkx.") for base in type(edges).__mro__)


def from_graph(graph: Any) -> links.Given:
    if graph.is_directed():
        raise InputError(
            "the graph is directed, but links go both ways. Pass `graph.to_undirected()`, once "
            "each pair has one weight."
        )
    links.check_size(len(graph), graph.number_of_edges())
    names = [trim(text_of(node)) for node in graph]
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"{count} nodes have the name {shown(name)} as text. Relabel them.")
    index = {node: position for position, node in enumerate(graph)}
    source, target, weights = [], [], []
    for one, other, weight in graph.edges(data="weight"):
        source.append(index[one])
        target.append(index[other])
        weights.append(weight)

    def place(link: int) -> str:
        return f"the edge ({shown(names[source[link]])}, {shown(names[target[link]])})"

    values = np.ones(len(weights))
    if any(weight is not None for weight in weights):
        for link, weight in enumerate(weights):
            try:
                values[link] = np.nan if weight is None else weight
            except (TypeError, ValueError, OverflowError):
                raise InputError(
                    f"{place(link)}: the weight is {shown(str(weight))}. Make it a number."
                ) from None
    return links.Given(names, np.array(source, np.int32), np.array(target, np.int32), values, place)


def from_matrix(matrix: Any, listed: list[str] | None) -> links.Given:
    """Rows are the listed households in order, or else are named by their numbers from 0."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"the matrix has the shape {matrix.shape} and holds {matrix.dtype}. Give a square "
            "matrix of real numbers, with a row and a column for each household."
        )
    links.check_size(matrix.shape[0], matrix.nnz)
    names = _row_names(matrix.shape[0], listed)
    matrix = sparse.csr_array(matrix, copy=True).astype(float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries = matrix.tocoo()
    row, column = entries.coords
    given = links.Given(
        names, row, column, entries.data, lambda i: f"entry [{row[i]}, {column[i]}]"
    )
    links.check(given)
    excess = (abs(matrix - matrix.T) - links.SAME_WEIGHT * matrix).tocoo()
    for i, j in np.transpose(excess.coords)[excess.data > 0][:1]:
        raise InputError(
            f"the matrix is not symmetric: entry [{i}, {j}] is {matrix[i, j]:.15g}, but entry "
            f"[{j}, {i}] is {matrix[j, i]:.15g}. Links go both ways: pass `A + A.T` for a "
            "triangle, or `(A + A.T) / 2` for the mean."
        )
    return given


def _row_names(rows: int, listed: list[str] | None) -> list[str]:
    numbers = list(map(str, range(rows)))
    if listed is None:
        return numbers
    if len(listed) != rows:
        raise InputError(
            f"the matrix has {rows:,} rows, but {len(listed):,} households are listed. "
            "List one for each row, in the matrix's order."
        )
    if listed != numbers and set(listed) == set(numbers):
        raise InputError(
            "the households are listed by the matrix's row numbers, but in another order, so "
            "either could be meant. Sort the list into the matrix's order."
        )
    return listed
