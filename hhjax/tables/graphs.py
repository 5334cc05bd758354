"""The links of a NetworkX graph or a SciPy sparse matrix."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hhjax.errors import InputError, SettingError, suggest
from hhjax.tables import links
from hhjax.tables.column import shown, text_of, trim
from hhjax.text import printable


def is_graph(edges: Any) -> bool:
    """Told by its classes' home, as NetworkX need not be installed."""
    return any(base.__module__.startswith("networkx.") for base in type(edges).__mro__)


def from_graph(
    graph: Any, weight: str | None, directed: bool, warn: Callable[[str], None]
) -> links.ListedLinks:
    """`weight` names the edges' attribute, if the user did."""
    if graph.is_directed() and not directed:
        raise InputError(
            "the graph is directed, but links go both ways by default. Give `directed=True`, or "
            "pass `graph.to_undirected()`."
        )
    if directed and not graph.is_directed():
        problem = "has no effect on a graph whose edges go both ways. Remove it, or pass a DiGraph."
        raise SettingError("network.directed", problem)
    links.check_size(len(graph), graph.number_of_edges())
    names = [trim(text_of(node)) for node in graph]
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"{count} nodes have the name {shown(name)} as text. Relabel them.")
    index = {node: position for position, node in enumerate(graph)}
    source = np.array([index[one] for one, _ in graph.edges()], np.int32)
    target = np.array([index[other] for _, other in graph.edges()], np.int32)

    def place(link: int) -> str:
        return f"the edge ({shown(names[source[link]])}, {shown(names[target[link]])})"

    attributes = [own for _, _, own in graph.edges(data=True)]
    return links.ListedLinks(
        names, source, target, weights_of(attributes, weight, place, warn), place
    )


def weights_of(
    attributes: Sequence[Mapping[Any, Any]],
    name: str | None,
    place: Callable[[int], str],
    warn: Callable[[str], None],
) -> np.ndarray:
    """From the attributes of each edge. `name` is the one that the user chose, if any."""
    given = [own.get(name or "weight") for own in attributes]
    weights = np.ones(len(given))
    if all(weight is None for weight in given):
        others = list(dict.fromkeys(str(key) for own in attributes for key in own))
        if name is not None:
            choices = suggest(name, [printable(other[:40]) for other in others[:50]])
            problem = f"no edge has {shown(name)}. {choices if others else 'Remove it.'}"
            raise SettingError("network.columns.weight", problem)
        if others:
            warn(
                f"No edge has a 'weight', and their {', '.join(map(shown, others[:5]))} "
                f"{'is' if len(others) == 1 else 'are'} not used. If one holds the weight, name it "
                f"in `network.columns`, as in {{weight: {shown(others[0])}}}."
            )
        return weights
    for link, weight in enumerate(given):
        try:
            weights[link] = np.nan if weight is None else weight
        except (TypeError, ValueError, OverflowError):
            problem = f"the weight is {shown(str(weight))}. Make it a number."
            raise InputError(f"{place(link)}: {problem}") from None
    return weights


def from_matrix(matrix: Any, listed: list[str] | None, directed: bool) -> links.ListedLinks:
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
    given = links.ListedLinks(
        names, row, column, entries.data, lambda i: f"entry [{row[i]}, {column[i]}]"
    )
    links.check(given)
    if directed:
        return given
    excess = (abs(matrix - matrix.T) - links.SAME_WEIGHT * matrix).tocoo()
    for i, j in np.transpose(excess.coords)[excess.data > 0][:1]:
        raise InputError(
            f"the matrix is not symmetric: entry [{i}, {j}] is {matrix[i, j]:.15g}, but entry "
            f"[{j}, {i}] is {matrix[j, i]:.15g}. Pass `A + A.T` for a triangle, or "
            "`(A + A.T) / 2` for the mean. If a row infects its columns, give `directed=True`."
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
