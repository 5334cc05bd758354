"""Finding the header among the rows, and with it the kind of data and its columns."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from hhjax.errors import InputError, SettingError, suggest
from hhjax.tables import caps
from hhjax.tables.sources import Row, Source
from hhjax.text import printable

T = TypeVar("T")

GROUP = "group"
REQUIRED = {
    "survey": ("size", "infected"),
    "people": ("household", "person", "result"),
    "series": ("time", "tested", "positive"),
}
OPTIONAL = {"survey": ("households", "tested"), "people": ("time", "size"), "series": ("size",)}
_KINDS = "; ".join(f"{kind}: {', '.join(roles)}" for kind, roles in REQUIRED.items())
_HOW_TO_MAP = "Name another header with `--column ROLE=HEADER`, or under `columns:` in a config."


@dataclass(frozen=True)
class Table:
    """The cells of the columns in use, by role. `numbers` holds the user's name for each row."""

    kind: str
    cells: dict[str, list[str]]
    headers: dict[str, str]
    numbers: list[Any]
    unused: list[str]
    delimiter: str | None

    def parse(self, role: str, parser: Callable[[str], T]) -> list[T]:
        """A column's values. The parser sees each distinct cell once, and raises ValueError."""
        values = {}
        for cell in dict.fromkeys(self.cells[role]):
            try:
                values[cell] = parser(trim(cell))
            except ValueError as error:
                problem = f"{shown(self.headers[role])} is {shown(cell)}, {error}"
                raise self.error(self.cells[role].index(cell), problem) from None
        return [values[cell] for cell in self.cells[role]]

    def distinct(self, role: str) -> list[str]:
        return [trim(cell) for cell in dict.fromkeys(self.cells[role])]

    def error(self, index: int, problem: str) -> InputError:
        return InputError(f"row {self.numbers[index]}: {problem}")


class _Header(NamedTuple):
    source: Source
    position: int
    cells: Sequence[str]


def trim(cell: str) -> str:
    """The cell without padding, invisible marks or typographic variants of plain characters."""
    if not cell.isascii():
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    return " ".join(cell.split())


def shown(cell: str) -> str:
    cell = trim(cell[:1000])
    return f"'{printable(cell[:40])}{'...' * (len(cell) > 40)}'" if cell else "empty"


def find_table(sources: list[Source], columns: Mapping[Any, str], group_by: str | None) -> Table:
    names = _names(columns)
    header = _find_header(sources, names)
    folded = [_fold(cell) for cell in header.cells]
    kind = _choose_kind(folded, names, columns)
    roles = REQUIRED[kind] + OPTIONAL[kind]
    for role, name in columns.items():
        if role not in roles:
            raise SettingError(
                f"fit.columns.{role}",
                f"has no effect on {kind} data, whose columns are {', '.join(roles)}. Remove it.",
            )
        _require(name, header.cells, f"fit.columns.{role}")
    wanted = {role: head for role in roles if (head := names[role]) is not None and head in folded}
    if group_by is not None:
        _require(group_by, header.cells, "fit.group_by")
        wanted[GROUP] = _fold(group_by)
    for name in wanted.values():
        if folded.count(name) > 1:
            raise InputError(f"more than one column is headed {shown(name)}. Rename the others.")
    return _collect(kind, header, {role: folded.index(name) for role, name in wanted.items()})


def _fold(header: str) -> str:
    return trim(header).lstrip("# ").casefold()


def _names(columns: Mapping[str, str]) -> dict[str, str | None]:
    """The header to look for in each role. One that is mapped to a role has no other."""
    mapped = {role: _fold(name) for role, name in columns.items()}
    roles = {role for kind in REQUIRED for role in REQUIRED[kind] + OPTIONAL[kind]}
    return {role: None if role in mapped.values() else role for role in roles} | mapped


def _kinds(folded: list[str], names: Mapping[str, str | None]) -> list[str]:
    return [kind for kind, roles in REQUIRED.items() if all(names[r] in folded for r in roles)]


def _top_rows(source: Source) -> Iterator[_Header]:
    for position, (_, row) in enumerate(islice(source.rows(), caps.ROWS_ABOVE_HEADER + 1)):
        yield _Header(source, position, row)


def _find_header(sources: list[Source], names: Mapping[str, str | None]) -> _Header:
    found, others, failures = [], [], []
    for source in sources:
        try:
            for header in _top_rows(source):
                if _kinds([_fold(cell) for cell in header.cells], names):
                    found.append(header)
                    break
                others.append(header)
        except InputError as failure:  # which a wrong delimiter can cause in a sound file
            failures.append(failure)
    if len(found) > 1 and found[0].source.sheet is not None:
        sheets = " and ".join(shown(header.source.sheet or "") for header in found[:2])
        raise InputError(f"the sheets {sheets} both hold data. Save the one to fit on its own.")
    if found:
        return found[0]
    raise failures[0] if failures else _no_header(others, names)


def _no_header(rows: list[_Header], names: Mapping[str, str | None]) -> InputError:
    def likeness(header: _Header) -> tuple[int, int]:
        folded = set(map(_fold, header.cells)) - {""}
        return len(folded & set(names.values())), sum(not cell[0].isdigit() for cell in folded)

    best = [cell for cell in max(rows, key=likeness).cells if trim(cell)] if rows else []
    if not best:
        return InputError(f"there is no table. It needs one of these sets of columns ({_KINDS}).")
    folded = set(map(_fold, best))
    kind = max(REQUIRED, key=lambda kind: sum(names[role] in folded for role in REQUIRED[kind]))
    lacks = [shown(names[role] or role) for role in REQUIRED[kind] if names[role] not in folded]
    return InputError(
        f"the columns {', '.join(map(shown, best[:12]))} match no kind of data ({_KINDS}). "
        f"For {kind} data they lack {' and '.join(lacks)}. {_HOW_TO_MAP}"
    )


def _choose_kind(folded: list[str], names: Mapping[str, Any], columns: Mapping[str, str]) -> str:
    kinds = _kinds(folded, names)
    kinds = [kind for kind in kinds if set(columns) <= {*REQUIRED[kind], *OPTIONAL[kind]}] or kinds
    if len(kinds) > 1:
        role = REQUIRED[kinds[0]][-1]
        raise InputError(
            f"the columns suit both {' and '.join(kinds)} data. Choose by naming a column "
            f"that only one has, as in `--column {role}={role}` for {kinds[0]} data."
        )
    return kinds[0]


def _require(name: str, header: Sequence[str], key: str) -> None:
    if not _fold(name) or _fold(name) not in map(_fold, header):
        choices = [printable(trim(cell)[:40]) for cell in header[:50] if trim(cell)]
        raise SettingError(key, f"the data have no column {shown(name)}. {suggest(name, choices)}")


def _collect(kind: str, header: _Header, positions: dict[str, int]) -> Table:
    cells: dict[str, list[str]] = {role: [] for role in positions}
    numbers = []
    for number, row in _body(header, max(positions.values())):
        numbers.append(number)
        for role, position in positions.items():
            cells[role].append(row[position])
    if not numbers:
        raise InputError("there are no rows under the header. Check that this is the right file.")
    headers = {role: trim(header.cells[position]) for role, position in positions.items()}
    unused = [trim(cell) for i, cell in enumerate(header.cells) if i not in positions.values()]
    return Table(kind, cells, headers, numbers, list(filter(None, unused)), header.source.delimiter)


def _body(header: _Header, last_used: int) -> Iterator[Row]:
    """The rows under the header that are not empty, each long enough for the columns in use."""
    width, delimiter = len(header.cells), header.source.delimiter
    for number, row in islice(header.source.rows(), header.position + 1, None):
        if not trim("".join(row)):
            continue
        if delimiter and len(row) > width and trim("".join(row[width:])):
            raise InputError(
                f"row {number}: it has {len(row)} cells, but the header has {width}. "
                f"Put quotation marks around any cell that holds {delimiter!r}."
            )
        yield number, row if len(row) > last_used else [*row, *[""] * (last_used + 1 - len(row))]
