"""The columns under a header, by the role that each plays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from hhjax.errors import InputError
from hhjax.tables.column import Column, shown, trim
from hhjax.tables.header import Header
from hhjax.tables.vocabulary import role_of

T = TypeVar("T")


@dataclass(frozen=True)
class Table:
    """`numbers` holds the user's name for each row, and `origin` its place in the source.

    `unused` has the other columns by header, as in the source. `stored` has the number behind each
    label, for the columns of a Stata or R file that have labels.
    """

    kind: str
    cells: dict[str, Column]
    headers: dict[str, str]
    numbers: np.ndarray
    origin: np.ndarray
    unused: dict[str, Column]
    stored: dict[str, Mapping[str, str]]
    delimiter: str | None
    encoding_advice: str

    def keys(self, role: str) -> list[str]:
        return [key for key in self.cells if role_of(key) == role]

    def others(self) -> Iterator[tuple[str, Column]]:
        return ((header, column.take(self.origin)) for header, column in self.unused.items())

    def parse_distinct(self, role: str, parser: Callable[[str], T]) -> list[T]:
        """The value of each of a column's texts. The parser raises ValueError."""
        values = []
        for cell in self.cells[role].texts:
            try:
                values.append(parser(cell))
            except ValueError as error:
                raise self.refusal(role, cell, str(error)) from None
        return values

    def parse(self, role: str, parser: Callable[[str], T]) -> list[T]:
        """The value in each row."""
        values = self.parse_distinct(role, parser)
        return [values[code] for code in self.cells[role].codes.tolist()]

    def take(self, rows: np.ndarray) -> "Table":
        return replace(
            self,
            cells={role: column.take(rows) for role, column in self.cells.items()},
            numbers=self.numbers[rows],
            origin=self.origin[rows],
        )

    def count(self, rows: np.ndarray) -> int:
        return len(np.unique(self.origin[rows]))

    def listed(self, rows: Sequence[int] | np.ndarray) -> str:
        numbers = list(dict.fromkeys(map(str, self.numbers[rows].tolist())))
        more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
        return f"row{'s' * (len(numbers) > 1)} {', '.join(numbers[:5])}{more}"

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"row {self.numbers[row]}: {problem}")

    def refusal(self, role: str, cell: str, problem: str) -> InputError:
        problem = f"{shown(self.headers[role])} is {shown(cell)}, {problem}"
        return self.error(self.cells[role].first_row(cell), problem)


def collect(kind: str, header: Header, wanted: Mapping[str, str], *, unused: bool = True) -> Table:
    """The table whose roles have these folded headers. Repeats of the header are left out."""
    folded, source = header.folded, header.source
    for name in wanted.values():
        if folded.count(name) > 1:
            raise InputError(f"more than one column is headed {shown(name)}. Rename the others.")
    used = {role: folded.index(name) for role, name in wanted.items()}
    others = [i for i, name in enumerate(folded) if unused and name and i not in used.values()]
    numbers, columns = source.body(header.position, len(folded), [*used.values(), *others])
    table = Table(
        kind,
        dict(zip(used, columns, strict=False)),
        {role: trim(header.cells[position]) for role, position in used.items()},
        numbers,
        np.arange(len(numbers)),
        {trim(header.cells[i]): c for i, c in zip(others, columns[len(used) :], strict=True)},
        {role: source.stored.get(header.cells[i], {}) for role, i in used.items()},
        source.delimiter,
        source.encoding_advice,
    )
    repeats = _repeats_of_header(table)
    if repeats.all():
        raise InputError("there are no rows under the header. Check that this is the right file.")
    return table.take(~repeats) if repeats.any() else table


def _repeats_of_header(table: Table) -> np.ndarray:
    """As files that are joined end to end have."""
    repeats = np.ones(len(table.numbers), bool)
    for role, column in table.cells.items():
        if repeats.any():
            repeats &= column.where(table.headers[role].__eq__)
    return repeats
