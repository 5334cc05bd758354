"""Edge lists with no header, and what the lines above any edge list say of it."""

import ast
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from hhjax.errors import InputError
from hhjax.tables import caps
from hhjax.tables.cells import to_number
from hhjax.tables.column import shown, trim
from hhjax.tables.formats import Source
from hhjax.tables.formats.delimited import Delimited
from hhjax.tables.header import Header
from hhjax.tables.table import DataTable

# KONECT's first line is `% asym` for a directed network.
_DIRECTED = re.compile(
    r"(?<!non-)(?<!not )(?<!un-)\bdirected\b(?!\W+(false|no|0)\b)|^% *asym\b", re.I
)
_UNDIRECTED = re.compile(r"\b(un-?|non-?|not )directed\b|\bdirected\W+(false|no|0)\b", re.I)
_SYMMETRIC = re.compile(rb"% *sym\b|%%?MatrixMarket[^\r\n]* (symmetric|hermitian)\b", re.I)
_KONECT = re.compile(rb"% *(a?sym|bip)\b")
_MATRIX_MARKET = re.compile(rb"%%?MatrixMarket +matrix +coordinate", re.IGNORECASE)
_TWO_KINDS = re.compile(rb"% *bip\b")


def numbered_columns(sources: list[Source]) -> Header | None:
    """A header of 1, 2, ... above the first row of a text file, if that has several cells."""
    text = sources[0]
    if not isinstance(text, Delimited):
        return None
    if _TWO_KINDS.match(text.utf8):
        raise InputError(
            "its first line calls it bipartite, so each column numbers its own kind of node. Give "
            "each node a name of its own, and remove that line."
        )
    filled = (
        (number, line)
        for number, line in enumerate(text.lines(), 1)
        if line.strip() and number not in text.comments
    )
    first = list(islice(filled, int(is_matrix_market(text)), 20))  # after the matrix's size
    if not first:
        return None
    source = replace(text, delimiter=_delimiter([line for _, line in first]))
    position = first[0][0] - 2
    row = next(Header(source, position, ()).below(), ())
    width = len(row) - (list(row[-1:]) == [""])
    numbers = [str(column) for column in range(1, width + 1)]
    return Header(source, position, numbers, is_written=False) if width > 1 else None


def _delimiter(lines: list[str]) -> str:
    first = lines[0].partition("{")[0]
    delimiter = next((mark for mark in ";\t|," if mark in first), " ")
    if delimiter == "," and re.fullmatch(r"[^\s,]+ +[^\s,]+ +\d+,\d+\s*", first):
        return " "
    if delimiter != "\t":
        return delimiter
    words = first.split()
    is_uneven = len({line.strip().count("\t") for line in lines}) > 1
    are_numbers = all(to_number(word) is not None for word in words)
    ends_with_weight = len(words) == 3 and to_number(words[2]) is not None
    has_spaces = len(words) > len(first.strip().split("\t"))
    return " " if is_uneven or (has_spaces and (are_numbers or ends_with_weight)) else "\t"


def is_matrix_market(source: Source) -> bool:
    return isinstance(source, Delimited) and bool(_MATRIX_MARKET.match(source.utf8))


def lists_half_its_links(source: Source) -> bool:
    """Whether the format says that the mirror image of each link is left out."""
    return isinstance(source, Delimited) and bool(_SYMMETRIC.match(source.utf8))


def states_its_columns(source: Source) -> bool:
    """Whether the format is one in which the third column is the weight."""
    is_konect = isinstance(source, Delimited) and bool(_KONECT.match(source.utf8))
    return is_konect or is_matrix_market(source)


def matrix_rows(header: Header) -> int:
    """Of a Matrix Market file, whose size stands above its entries."""
    above = islice(header.source.rows_under(-1), header.position + 1)
    size = next(" ".join(row).split() for _, row in above if any(row))
    if len(size) != 3 or size[0] != size[1] or not size[0].isdecimal():
        raise InputError("the matrix is not square. Give a row and a column for each household.")
    return int(size[0])


def starts_with_a_link(header: Header) -> bool:
    """Unlike a header, the first link joins two numbers, or has a household with another link.

    A number in the third cell shows nothing, as a column may be headed by a year.
    """
    first = [trim(cell) for cell in next(header.below())]
    if all(to_number(cell) is not None for cell in first[:2]):
        return True
    if len(first) > 2 and first[2].startswith("{"):
        return True
    ends = set(first[:2])
    return any(len(ends & set(map(trim, row[:2]))) == 1 for row in header.below())


def doubts_of_first_row(header: Header, rows: int) -> list[str]:
    """Lines that programs write above the links, and that look like one."""
    first = [trim(cell) for cell in next(header.below())]
    if header.source.delimiter == "," and first == list(map(str, range(len(first)))):
        what = "the header that pandas writes for columns with no names"
    elif (
        rows > 3
        and first[1] == str(rows - 1)
        and first[0].isdecimal()
        and _target_is_unique(header)
    ):
        what = "the numbers of nodes and links"
    elif not starts_with_a_link(header):
        what = "a header"
    else:
        return []
    return [
        f"The first row, {shown(' '.join(first))}, is read as a link. If it is {what}, delete it."
    ]


def _target_is_unique(header: Header) -> bool:
    """Whether no other row names the first row's target."""
    rows = header.below()
    target = next(rows)[1]
    return not any(target in row[:2] for row in rows)


def edge_attributes(table: DataTable, role: str) -> list[dict[Any, Any]]:
    """For each distinct cell of the third column that NetworkX's `write_edgelist` writes."""

    def parse(cell: str) -> dict[Any, Any]:
        try:
            found = ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell[:1000]))
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            found = None
        if not isinstance(found, dict):
            raise ValueError("not a dict of plain values. Save with `write_weighted_edgelist`.")
        return found

    return table.parse_distinct(role, parse)


def direction_warnings(
    header: Header, table: DataTable, marks: Sequence[str], directed: bool
) -> list[str]:
    """Where the file says otherwise than `directed`.

    `marks` are the keys of the columns that may say which links are directed.
    """
    if directed:
        kind = "undirected"
        pattern = _UNDIRECTED
        names = {"undirected", "mutual"}
        answers = {"undirected", "false", "no", "0"}
        remedy = "but each link is taken to go one way. List a link both ways if it goes both ways."
    else:
        kind = "directed"
        pattern = _DIRECTED
        names = {"directed", "arc"}
        answers = {"directed", "true", "yes", "1"}
        remedy = "but every link is taken to go both ways. For one way, give `network.directed`."
    above = islice(header.source.rows(), min(header.position + 1, caps.ROWS_ABOVE_HEADER))
    for position, (number, row) in enumerate(above):
        is_header = position == header.position and list(row) == list(header.cells)
        text = header.source.comments.get(number) or " ".join(row)
        if not is_header and pattern.search(text):
            return [f"Row {number} calls the network {kind}, {remedy}"]
    rows = np.zeros(len(table.numbers), bool)
    for key in marks:
        words = answers if key == "directed" else names
        rows |= table.cells[key].map(str.lower).where(words.__contains__)
    return [f"Links are marked as {kind} in {table.listed(rows)}, {remedy}"] if rows.any() else []
