"""A network of households, from a table of links, a graph or a sparse matrix."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hhjax.errors import InputError, SettingError
from hhjax.tables import cells, graphs, links
from hhjax.tables.column import shown
from hhjax.tables.network_tables import read_households, read_links
from hhjax.tables.totals_and_notes import TOTAL
from hhjax.text import printable

_HOUSEHOLD_ROLES = ("household", "size")


class NetworkReading(NamedTuple):
    """Each link once, between positions in `names`, sorted, with `weight > 0`.

    Unless links are directed, `source < target`. `names` follow the list of households. Without one
    they are sorted by length and then as text, which puts whole numbers in order.
    """

    names: list[str]
    sizes: np.ndarray | None
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    warnings: list[str]


def read_network(
    edges: Any,
    households: Any = None,
    columns: Mapping[str, str] | None = None,
    repeats: str = "once",
    directed: bool = False,
) -> NetworkReading:
    """The network, in a form that does not depend on how it was saved. Raises SettingError.

    Args:
        edges: A path, a DataFrame, a NetworkX graph or a SciPy sparse matrix.
        households: A path or a DataFrame.
        columns: The user's header for each role that has another.
        repeats: "once" or "sum".
        directed: Whether a link goes from its source to its target alone.
    """
    of_households = {r: name for r, name in (columns or {}).items() if r in _HOUSEHOLD_ROLES}
    of_links = {r: name for r, name in (columns or {}).items() if r not in _HOUSEHOLD_ROLES}
    warnings: list[str] = []
    listed = sizes = None
    if households is None:
        _refuse_columns(of_households, "without network.households")
    else:
        with _blaming("network.households", households):
            listed, sizes = read_households(households, of_households, warnings.append)
    with _blaming("network.edges", edges):
        given = _given(edges, listed, of_links, repeats, directed, warnings.append)
        links.check(given)
        names = sorted(sorted(given.names), key=len) if listed is None else listed
        source, target, weight = links.canonical(
            given, _places(given, names), repeats, directed, warnings.append
        )
    if pair := cells.spelt_twice(names):
        warnings.append(
            f"The network has both {shown(pair[0])} and {shown(pair[1])}, which count as different "
            "households. If they are the same, spell them alike."
        )
    warnings += cells.rounded(names)
    if listed is not None and sizes is None:
        warnings += _doubtful_households(listed, set(given.names))
    return NetworkReading(names, sizes, source, target, weight, warnings)


@contextmanager
def _blaming(key: str, origin: Any) -> Iterator[None]:
    try:
        yield
    except SettingError:
        raise
    except InputError as error:
        path = f"{os.fspath(origin)}: " if isinstance(origin, str | os.PathLike) else ""
        raise SettingError(key, printable(f"{path}{error}")) from None


def _refuse_columns(columns: Mapping[str, str], where: str) -> None:
    for role in columns:
        raise SettingError(f"network.columns.{role}", f"has no effect {where}. Remove it.")


def _refuse_sum(repeats: str, what: str) -> None:
    if repeats == "sum":
        problem = f"has no effect on {what}, which holds each pair once. Remove it."
        raise SettingError("network.repeats", problem)


def _given(
    edges: Any,
    listed: list[str] | None,
    columns: Mapping[str, str],
    repeats: str,
    directed: bool,
    warn: Callable[[str], None],
) -> links.ListedLinks:
    if sparse.issparse(edges):
        _refuse_columns(columns, "on a matrix")
        _refuse_sum(repeats, "a matrix")
        return graphs.from_matrix(edges, listed, directed)
    if graphs.is_graph(edges):
        _refuse_columns({r: name for r, name in columns.items() if r != "weight"}, "on a graph")
        if not edges.is_multigraph():
            _refuse_sum(repeats, "a graph that is no MultiGraph")
        if listed is None and any(size is not None for _, size in edges.nodes(data="size")):
            warn("The nodes' `size` is not used. Give the sizes in a table of `households`.")
        return graphs.from_graph(edges, columns.get("weight"), directed, warn)
    if not isinstance(edges, str | os.PathLike | pd.DataFrame):
        raise InputError(
            "expected a path, a DataFrame, a NetworkX graph or a SciPy sparse matrix, not "
            f"{type(edges).__name__}. For a dense matrix, pass `scipy.sparse.csr_array(A)`."
        )
    return read_links(edges, columns, directed, warn)


def _doubtful_households(listed: list[str], linked: set[str]) -> list[str]:
    """In a bare list of names, a note or a total looks like a household with no link."""
    alone = [name for name in listed if name not in linked]
    if not alone:
        return []
    most_spaces = max(name.count(" ") for name in linked)
    have_digits = all(re.search(r"\d", name) for name in linked)
    for name in alone:
        lacks_digits = have_digits and not re.search(r"\d", name)
        if lacks_digits or name.count(" ") > most_spaces or TOTAL.search(name):
            return [
                f"{shown(name)} is unlike the other names in `network.households`, and has no "
                "link. It counts as a household: delete it if it is a note or a total."
            ]
    return []


def _places(given: links.ListedLinks, names: list[str]) -> np.ndarray:
    """The position in `names` of each name that the links were given with."""
    index = dict(zip(names, range(len(names)), strict=True))
    places = np.array([index.get(name, -1) for name in given.names], np.int32)
    absent = places < 0
    if not absent.any():
        return places
    uses = np.flatnonzero(absent[given.source] | absent[given.target])[:1]
    ends = np.r_[given.source[uses], given.target[uses], np.flatnonzero(absent)]
    name = given.names[ends[absent[ends]][0]]
    near = [other for other in names if cells.normal_spelling(other) == cells.normal_spelling(name)]
    raise InputError(
        f"{''.join(f'{given.place(link)}: ' for link in uses)}household {shown(name)} is not in "
        f"`network.households`{f', which has {shown(near[0])}' if near else ''}. Add it there, or "
        f"spell it alike in both. Households missing from the list: {absent.sum():,}."
    )
