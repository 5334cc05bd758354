"""A network's table of links and its list of households, from files or DataFrames."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hhjax import limits
from hhjax.errors import InputError, SettingError, suggest
from hhjax.tables import caps, cells, edge_lists, formats, graphs, labels, links
from hhjax.tables.column import first_rows, shown, stacked
from hhjax.tables.header import Header, fold, search
from hhjax.tables.table import DataTable, collect
from hhjax.tables.totals_and_notes import without_totals_and_notes
from hhjax.text import printable

Warn = Callable[[str], None]
Columns = Mapping[str, str]  # the user's header for each role

_PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")
_COLUMN_NUMBER = re.compile(r"[1-9][0-9]*")
# The headers of a link's two ends that need no `network.columns`. The first pair is the likeliest.
_ENDS = (
    ("source", "target"),
    ("fromnodeid", "tonodeid"),
    ("node1", "node2"),
    ("node_1", "node_2"),
    ("src", "dst"),
    ("from", "to"),
)
_DIRECTION_MARKS = ("type", "directed", "direction")


def read_households(
    origin: Any, columns: Columns, warn: Warn
) -> tuple[list[str], np.ndarray | None]:
    """Their names and, if the table has them, their sizes."""
    wanted = {role: fold(columns.get(role, role)) for role in ("household", "size")}
    header, nearest = _find_header(_sources(origin), [[wanted["household"]]])
    if header is None:
        raise _no_header(nearest, columns, ("household",), "size")
    wanted = _present(header, wanted, columns, "size", warn)
    table = _cleaned(collect("network", header, wanted, unused=False), warn)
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


def read_links(origin: Any, columns: Columns, directed: bool, warn: Warn) -> links.ListedLinks:
    sources = _sources(origin)
    pairs = [(fold(columns.get("source", a)), fold(columns.get("target", b))) for a, b in _ENDS]
    are_numbered = all(map(_COLUMN_NUMBER.fullmatch, pairs[0]))
    header, nearest = (None, None) if are_numbered else _find_header(sources, pairs)
    if header is None and (numbered := _without_header(sources, columns)):
        return _numbered_links(numbered, columns, directed, warn)
    if are_numbered:  # in a workbook or a DataFrame, they can only be headers
        header, nearest = _find_header(sources, pairs)
    if header is None:
        raise _no_header(nearest, columns, ("source", "target"), "weight")
    source, target = next(pair for pair in pairs if set(pair) <= set(header.folded))
    wanted = {"source": source, "target": target, "weight": fold(columns.get("weight", "weight"))}
    wanted = _present(header, wanted, columns, "weight", warn)
    table = _table_of_links(header, wanted, directed, warn)
    return _given(table, _weights(table))


def _sources(origin: Any) -> list[formats.Source]:
    if isinstance(origin, str | os.PathLike):
        return formats.from_file(Path(origin), caps.NETWORK)
    return [formats.FrameSource(origin, caps.NETWORK)]


def _find_header(
    sources: list[formats.Source], choices: Sequence[Sequence[str]]
) -> tuple[Header | None, Header | None]:
    """The row that has all the headers of any choice, and failing that the likeliest row."""

    def rank(folded: list[str]) -> int:
        return next((i for i, names in enumerate(choices) if set(names) <= set(folded)), -1)

    found, nearest = search(sources, lambda folded: rank(folded) >= 0, {*choices[0]})
    best = min((rank(header.folded) for header in found), default=-1)
    found = [header for header in found if rank(header.folded) == best]
    if len(found) > 1:
        sheets = " and ".join(shown(header.source.sheet or "") for header in found[:2])
        raise InputError(f"{sheets} both hold such a table. Save the one to use on its own.")
    if found and found[0].guesses_row_numbers:  # here, either reading would give a network
        raise InputError(
            "each row has one cell more than the header. If the last column has no name, add one "
            "at the header's end. If the first holds R's row numbers, add `row` at its start."
        )
    return next(iter(found), None), nearest


def _no_header(
    nearest: Header | None, columns: Columns, required: tuple[str, ...], optional: str
) -> InputError:
    needs = f"{' and '.join(map(repr, required))}, and {optional!r} if wanted"
    if nearest is None:
        return InputError(f"there is no table. It needs a header row that names {needs}.")
    for role in required:
        if role in columns:
            _require(nearest, role, columns[role])
    example = ", ".join(f"{r}: {shown(h)}" for r, h in zip(required, nearest.filled, strict=False))
    numbered = " In a text file with no header, give their numbers: {source: 1, target: 2}."
    return InputError(
        f"the columns are {', '.join(map(shown, nearest.filled[:12]))}. It needs a header row that "
        f"names {needs}. Or say which is which in `network.columns`, perhaps {{{example}}}."
        + (numbered if "source" in required and nearest.source.delimiter else "")
    )


def _require(header: Header, role: str, name: str) -> None:
    if fold(name) not in header.folded:
        choices = [printable(cell[:40]) for cell in header.filled[:50]]
        problem = f"the table has no column {shown(name)}. {suggest(name, choices)}"
        raise SettingError(f"network.columns.{role}", problem)


def _present(
    header: Header, wanted: dict[str, str], columns: Columns, optional: str, warn: Warn
) -> dict[str, str]:
    """The folded header of each role that the table has."""
    if optional in columns:
        _require(header, optional, columns[optional])
    elif list(wanted.values()).count(optional) > 1:  # that header was given to another role
        wanted = {role: name for role, name in wanted.items() if role != optional}
    present = {role: name for role, name in wanted.items() if name in header.folded}
    if len(set(present.values())) < len(present):
        raise SettingError("network.columns", "gives one column two roles. Name another.")
    unused = [name for name in header.filled if fold(name) not in present.values()]
    if unused and optional not in present:
        warn(
            f"No column is headed {optional!r}, and {', '.join(map(shown, unused[:5]))} "
            f"{'is' if len(unused) == 1 else 'are'} not used. If one holds the {optional}, name it "
            f"in `network.columns`, as in {{{optional}: {shown(unused[-1])}}}."
        )
    return present


def _without_header(sources: list[formats.Source], columns: Columns) -> Header | None:
    """Numbers for the columns, if the user gave such, or if the first row is evidently a link."""
    ends = [columns[role] for role in ("source", "target") if role in columns]
    if not all(map(_COLUMN_NUMBER.fullmatch, ends)):
        return None
    header = edge_lists.numbered_columns(sources)
    if header is None or ends:
        return header
    return header if edge_lists.starts_with_a_link(header) else None


def _numbered_links(
    header: Header, columns: Columns, directed: bool, warn: Warn
) -> links.ListedLinks:
    width = len(header.cells)
    has_attributes = width == 3 and next(header.below())[2].startswith("{")
    is_stated = edge_lists.states_its_columns(header.source)
    wanted = {"source": columns.get("source", "1"), "target": columns.get("target", "2")}
    if has_attributes or is_stated or (width == 3 and not columns):
        wanted["weight"] = "3"
    if "weight" in columns and not has_attributes:
        wanted["weight"] = columns["weight"]
    if width > 3 and not columns and not is_stated:
        raise InputError(
            f"it has no header, and {width} columns. Give their numbers in `network.columns`, as "
            "in {source: 1, target: 2, weight: 3}. If it is a matrix, list its links instead."
        )
    if width == 3 and not (columns or has_attributes or is_stated):
        warn(
            "The file has no header, so its columns are read as source, target and weight. To say "
            "so, or otherwise, give `network.columns`, as in {source: 1, target: 2, weight: 3}."
        )
    named = {} if has_attributes else columns
    for role in wanted.keys() & named.keys():
        _require(header, role, named[role])
    table = _table_of_links(header, _present(header, wanted, named, "weight", warn), directed, warn)
    if not is_stated:
        for doubt in edge_lists.doubts_of_first_row(header, len(table.numbers)):
            warn(doubt)
    if has_attributes:
        return _given(table, _weights_among_attributes(table, columns.get("weight"), warn))
    given = _given(table, _weights(table))
    if not edge_lists.is_matrix_market(header.source):
        return given
    links.check_size(rows := edge_lists.matrix_rows(header), 0)
    names = dict.fromkeys([*given.names, *map(str, range(1, rows + 1))])
    return given._replace(names=list(names))


def _table_of_links(
    header: Header, wanted: dict[str, str], directed: bool, warn: Warn
) -> DataTable:
    if directed and edge_lists.lists_half_its_links(header.source):
        raise SettingError(
            "network.directed",
            "cannot apply, as the file's first line says that each link stands for both "
            "directions. Remove it.",
        )
    marks = [
        m for m in _DIRECTION_MARKS if header.folded.count(m) == 1 and m not in wanted.values()
    ]
    table = collect("network", header, wanted | {mark: mark for mark in marks}, unused=False)
    for warning in edge_lists.direction_warnings(header, table, marks, directed):
        warn(warning)
    table = _cleaned(table.without(marks), warn)
    cells.check_names(table, "source")
    cells.check_names(table, "target")
    return table


def _cleaned(table: DataTable, warn: Warn) -> DataTable:
    names = next(iter(table.cells.values())).texts
    for warning in (*table.warnings, *cells.garbled(table, names)):
        warn(warning)
    return labels.resolved(without_totals_and_notes(table, warn), warn)


def _given(table: DataTable, weights: np.ndarray) -> links.ListedLinks:
    names, ends = stacked([table.cells["source"], table.cells["target"]])
    source, target = ends.astype(np.int32).reshape(2, -1)
    numbers = table.numbers
    return links.ListedLinks(names, source, target, weights, lambda link: f"row {numbers[link]}")


def _weights(table: DataTable) -> np.ndarray:
    if "weight" not in table.cells:
        return np.ones(len(table.numbers))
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


def _weights_among_attributes(table: DataTable, name: str | None, warn: Warn) -> np.ndarray:
    column = table.cells["weight"]

    def place(distinct: int) -> str:
        return table.listed([column.first_row(column.texts[distinct])])

    attributes = edge_lists.edge_attributes(table, "weight")
    return graphs.weights_of(attributes, name, place, warn)[column.codes]
