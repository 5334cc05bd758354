"""A network of households, from a table of links, a graph or a sparse matrix."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hhjax import limits
from hhjax.errors import InputError, SettingError
from hhjax.tables import caps, cells, formats, graphs, links
from hhjax.tables.column import first_rows, shown, stacked
from hhjax.tables.header import fold, search
from hhjax.tables.strays import without_strays
from hhjax.tables.table import Table, collect
from hhjax.text import printable

Warn = Callable[[str], None]

_PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")


class Links(NamedTuple):
    """Each link once, between positions in `names`: `source < target`, sorted, `weight > 0`.

    `names` follow the list of households. Without one they are sorted by length and then as text,
    which puts whole numbers in order.
    """

    names: list[str]
    sizes: np.ndarray | None
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    warnings: list[str]


def read_network(edges: Any, households: Any = None) -> Links:
    """The network, in a form that does not depend on how it was saved. Raises SettingError.

    Args:
        edges: A path, a DataFrame, a NetworkX graph or a SciPy sparse matrix.
        households: A path or a DataFrame.
    """
    warnings: list[str] = []
    listed = sizes = None
    if households is not None:
        with _blaming("network.households", households):
            listed, sizes = _households(households, warnings.append)
    with _blaming("network.edges", edges):
        given = _given(edges, listed, warnings.append)
        links.check(given)
        names = sorted(sorted(given.names), key=len) if listed is None else listed
        arrays = links.canonical(given, _places(given, names))
    if pair := cells.spelt_twice(names):
        warnings.append(
            f"The network has both {shown(pair[0])} and {shown(pair[1])}, which count as different "
            "households. If they are the same, spell them alike."
        )
    return Links(names, sizes, *arrays, warnings)


@contextmanager
def _blaming(key: str, origin: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        path = f"{os.fspath(origin)}: " if isinstance(origin, str | os.PathLike) else ""
        raise SettingError(key, printable(f"{path}{error}")) from None


def _table(origin: Any, required: tuple[str, ...], optional: str, warn: Warn) -> Table:
    if isinstance(origin, str | os.PathLike):
        sources = formats.from_file(Path(origin), caps.NETWORK)
    else:
        sources = [formats.Frame(origin, caps.NETWORK)]
    found, nearest = search(sources, set(required).issubset, {*required, optional})
    if not found:
        has = f"the columns are {', '.join(map(shown, nearest.filled[:12]))}" if nearest else ""
        raise InputError(
            f"{has or 'there is no table'}. It needs a header row that names "
            f"{' and '.join(map(repr, required))}, and {optional!r} if wanted."
        )
    if len(found) > 1:
        sheets = " and ".join(shown(header.source.sheet or "") for header in found[:2])
        raise InputError(f"{sheets} both hold such a table. Save the one to use on its own.")
    roles = [role for role in (*required, optional) if role in found[0].folded]
    unused = [header for header in found[0].filled if fold(header) not in roles]
    if unused and optional not in roles:
        warn(
            f"No column is headed {optional!r}, and {', '.join(map(shown, unused[:5]))} "
            f"{'is' if len(unused) == 1 else 'are'} not used. Rename any that holds the {optional}."
        )
    table = collect("network", found[0], {role: role for role in roles}, unused=False)
    for warning in cells.garbled(table, table.cells[required[0]].texts):
        warn(warning)
    return without_strays(table, warn)


def _households(origin: Any, warn: Warn) -> tuple[list[str], np.ndarray | None]:
    table = _table(origin, ("household",), "size", warn)
    cells.check_names(table, "household")
    names, codes = table.cells["household"]
    links.check_size(len(names), 0)
    if "size" not in table.cells:
        return names, None
    sizes = np.array(cells.counts(table, "size", 1, limits.HOUSEHOLD_SIZE), np.int32)
    first = first_rows(codes)
    for row in np.flatnonzero(sizes != sizes[first][codes])[:1]:
        earlier = first[codes[row]]
        raise table.error(
            row,
            f"household {shown(names[codes[row]])} has the size {sizes[row]}, but "
            f"{sizes[earlier]} in {table.listed([earlier])}. Give each household one size, and "
            "a name of its own.",
        )
    return names, sizes[first]


def _given(edges: Any, listed: list[str] | None, warn: Warn) -> links.Given:
    if sparse.issparse(edges):
        return graphs.from_matrix(edges, listed)
    if graphs.is_graph(edges):
        if listed is None and any(size is not None for _, size in edges.nodes(data="size")):
            warn("The nodes' `size` is not used. Give the sizes in a table of `households`.")
        return graphs.from_graph(edges)
    if not isinstance(edges, str | os.PathLike | pd.DataFrame):
        raise InputError(
            "expected a path, a DataFrame, a NetworkX graph or a SciPy sparse matrix, not "
            f"{type(edges).__name__}. For a dense matrix, pass `scipy.sparse.csr_array(A)`."
        )
    table = _table(edges, ("source", "target"), "weight", warn)
    cells.check_names(table, "source")
    cells.check_names(table, "target")
    names, ends = stacked([table.cells["source"], table.cells["target"]])
    numbers = table.numbers
    weight = _weights(table) if "weight" in table.cells else np.ones(len(numbers))
    ends = ends.astype(np.int32).reshape(2, -1)
    return links.Given(names, ends[0], ends[1], weight, lambda link: f"row {numbers[link]}")


def _weights(table: Table) -> np.ndarray:
    texts, codes = table.cells["weight"]
    # Between semicolons, 1.500 may well mean 1500.
    if table.delimiter != ";" and _PLAIN_NUMBERS.fullmatch("".join(texts)):
        with suppress(ValueError):
            return np.array(texts, float)[codes]
    decimal = cells.decimal_reader(table, "weight")

    def parse(cell: str) -> float:
        number = np.nan if cells.is_blank(cell) else decimal(cell)
        if number is None:
            raise ValueError("not a number. Give every link a weight of 0 or more.")
        return number

    return np.array(table.parse_distinct("weight", parse))[codes]


def _places(given: links.Given, names: list[str]) -> np.ndarray:
    """The position in `names` of each name that the links were given with."""
    index = dict(zip(names, range(len(names)), strict=True))
    places = np.array([index.get(name, -1) for name in given.names], np.int32)
    absent = places < 0
    if not absent.any():
        return places
    uses = np.flatnonzero(absent[given.source] | absent[given.target])[:1]
    ends = np.r_[given.source[uses], given.target[uses], np.flatnonzero(absent)]
    name = given.names[ends[absent[ends]][0]]
    near = [other for other in names if cells.gist(other) == cells.gist(name)]
    raise InputError(
        f"{''.join(f'{given.place(link)}: ' for link in uses)}household {shown(name)} is not in "
        f"`network.households`{f', which has {shown(near[0])}' if near else ''}. Add it there, or "
        f"spell it alike in both. Households missing from the list: {absent.sum():,}."
    )
