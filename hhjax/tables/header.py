"""Finding the header among the rows of some source."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import NamedTuple

from hhjax.errors import InputError
from hhjax.tables import caps
from hhjax.tables.column import trim
from hhjax.tables.formats import Source
from hhjax.tables.formats.delimited import Delimited

_SAMPLE = 1_000  # rows that show how a file is cut
_ROW_NUMBERS = (
    "Each row has one cell more than the header, so the first is left out as the row's number, "
    "which R writes. If it is another column that has no header, give it one."
)


def fold(header: str) -> str:
    return trim(header).lstrip("# ").casefold().replace(", ", ",")


class Header(NamedTuple):
    """`position` counts the source's rows from 0."""

    source: Source
    position: int
    cells: Sequence[str]
    guesses_row_numbers: bool = False  # that R wrote them in a first column, which has no header
    is_written: bool = True  # or else its cells are numbers, for a file that has no header

    @property
    def folded(self) -> list[str]:
        return [fold(cell) for cell in self.cells]

    @property
    def warnings(self) -> tuple[str, ...]:
        return (_ROW_NUMBERS,) if self.guesses_row_numbers else ()

    @property
    def filled(self) -> list[str]:
        return list(filter(None, map(trim, self.cells)))

    def below(self) -> Iterator[Sequence[str]]:
        return (row for _, row in self.source.rows_under(self.position))

    def sample(self, size: int = _SAMPLE) -> list[Sequence[str]]:
        """The first rows under it that are not empty."""
        return list(islice(filter(any, self.below()), size))


class HeaderSearch(NamedTuple):
    """`found` has a header for each source that has one. Failing any, `nearest` is likeliest."""

    found: list[Header]
    nearest: Header | None


def search(
    sources: list[Source], suits: Callable[[list[str]], bool], known: set[str]
) -> HeaderSearch:
    """The rows whose folded cells suit. Those that are `known` mark a row as a likely header."""
    found: list[Header] = []
    others: list[Header] = []
    failures: list[InputError] = []
    for source in sources:
        if found and source.delimiter:
            break
        try:
            for header in _candidates(source):
                if suits(header.folded):
                    found.append(_with_row_names(_recut(header)))
                    break
                if header.filled:
                    others.append(header)
        except InputError as failure:  # which a wrong delimiter can cause in a sound file
            if source.delimiter != " ":
                failures.append(failure)
    if failures and not found:
        raise failures[0]

    def likeness(header: Header) -> tuple[bool, int]:
        folded = set(header.folded) - {""}
        words = sum(not cell[0].isdigit() for cell in folded)
        return header.source.delimiter != " " and words > 1, len(folded & known) + words

    return HeaderSearch(found, max(others, key=likeness, default=None))


def _candidates(source: Source) -> Iterator[Header]:
    for position, (number, row) in enumerate(islice(source.rows(), caps.ROWS_ABOVE_HEADER + 1)):
        header = Header(source, position, row)
        if source.delimiter != " " or _is_cut_by_spaces(header, number):
            yield header


def _is_cut_by_spaces(header: Header, number: int) -> bool:
    """Unlike a row with another delimiter, or a comment in prose."""
    source = header.source
    assert isinstance(source, Delimited)
    if set("".join(header.cells)) & set(",;|"):
        return False
    if number in source.comments and _widths(header, 1) != {len(header.cells)}:
        return False
    tabs = source.line(number).strip().count("\t")
    by_tabs = header._replace(source=replace(source, delimiter="\t"))
    return not tabs or tabs + 1 == len(header.cells) or _widths(by_tabs, 1) != {tabs + 1}


def _widths(header: Header, rows: int) -> set[int]:
    return set(map(len, header.sample(rows)))


def _recut(header: Header) -> Header:
    """A header with tabs may stand over rows that have spaces in their place."""
    source = header.source
    if not isinstance(source, Delimited) or source.delimiter != "\t":
        return header
    width = len(header.cells)
    is_full = [len(row) >= width for row in header.sample()]
    # Short rows at the foot alone are notes.
    if any(is_full) and is_full == sorted(is_full, reverse=True):
        return header
    by_spaces = header._replace(source=replace(source, delimiter=" "))
    return by_spaces if _widths(by_spaces, _SAMPLE) == {width} else header


def _with_row_names(header: Header) -> Header:
    """R's `write.table` starts each row with its name, and gives that column no header."""
    source = header.source
    if not isinstance(source, Delimited) or _widths(header, 1) != {len(header.cells) + 1}:
        return header
    rows = header.sample()
    names = [row[0] for row in rows]
    if {len(row) for row in rows} != {len(header.cells) + 1} or len(set(names)) < len(names):
        return header
    named = header._replace(cells=["", *header.cells])
    first_lines = islice(source.lines(), header.position, header.position + 2)
    if all(line.startswith('"') for line in first_lines) and any(row[-1] for row in rows):
        return named
    # Unquoted and between commas, the extra cell is more likely from a decimal comma.
    are_numbers = source.delimiter != "," and all(name.isdecimal() for name in names)
    if are_numbers and all(int(a) < int(b) for a, b in pairwise(names)) and rows[0][-1]:
        return named._replace(guesses_row_numbers=True)
    return header
