"""The columns under a header, by the role that each plays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hhjax.errors import InputError
from hhjax.tables.column import Column, shown, trim
from hhjax.tables.formats.value_labels import ValueLabels
from hhjax.tables.header import Header
from hhjax.tables.vocabulary import role_of

T = TypeVar("T")


class NamedColumn(NamedTuple):
    """One that a key names, whatever its role. It has every row of the source."""

    header: str
    column: Column
    labels: ValueLabels
    order: list[str]  # of its classes, if the source declares any


@dataclass(frozen=True)
class DataTable:
    """`numbers` holds the user's name for each row, and `origin` its place in the source.

    `unused` has the other columns by header, as in the source. `value_labels` are those of each
    role's column in a Stata or R file. `warnings` tell of how the rows were found. `named` has
    the columns of `where` and `effects`, by folded header.
    """

    kind: str
    cells: dict[str, Column]
    headers: dict[str, str]
    numbers: np.ndarray
    origin: np.ndarray
    unused: dict[str, Column]
    value_labels: dict[str, ValueLabels]
    delimiter: str | None
    encoding_advice: str
    warnings: tuple[str, ...]
    named: dict[str, NamedColumn]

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

    def take(self, rows: np.ndarray) -> "DataTable":
        return replace(
            self,
            cells={role: column.take(rows) for role, column in self.cells.items()},
            numbers=self.numbers[rows],
            origin=self.origin[rows],
        )

    def without(self, keys: Sequence[str]) -> "DataTable":
        return replace(
            self,
            cells={key: column for key, column in self.cells.items() if key not in keys},
            value_labels={key: own for key, own in self.value_labels.items() if key not in keys},
        )

    def count(self, rows: np.ndarray) -> int:
        return len(np.unique(self.origin[rows]))

    def listed(self, rows: Sequence[int] | np.ndarray) -> str:
        return _listed(self.numbers[rows].tolist())

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"row {self.numbers[row]}: {problem}")

    def refusal(self, role: str, cell: str, problem: str) -> InputError:
        problem = f"{shown(self.headers[role])} is {shown(cell)}, {problem}"
        return self.error(self.cells[role].first_row(cell), problem)


def _listed(rows: Sequence[object]) -> str:
    numbers = list(dict.fromkeys(map(str, rows)))
    more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(numbers[:5])}{more}"


def collect(
    kind: str,
    header: Header,
    wanted: Mapping[str, str],
    *,
    unused: bool = True,
    named: Sequence[str] = (),
) -> DataTable:
    """The table whose roles have these folded headers. Repeats of the header are left out."""
    folded = header.folded
    source = header.source
    for name in (*wanted.values(), *named):
        if folded.count(name) > 1:
            raise InputError(f"more than one column is headed {shown(name)}. Rename the others.")
    used = {role: folded.index(name) for role, name in wanted.items()}
    taken = [*used.values(), *map(folded.index, named)]
    for name in source.unreadable.intersection(header.cells[i] for i in taken):
        raise InputError(
            f"the column {shown(name)} holds a list or a matrix. Give it one value for each row."
        )
    others = [i for i, name in enumerate(folded) if unused and name and i not in taken]
    numbers, columns = source.body(header.position, len(folded), [*taken, *others])
    other_headers = [trim(header.cells[i]) for i in others]
    table = DataTable(
        kind=kind,
        cells=dict(zip(used, columns, strict=False)),
        headers={role: trim(header.cells[i]) for role, i in used.items()},
        numbers=numbers,
        origin=np.arange(len(numbers)),
        unused=dict(zip(other_headers, columns[len(taken) :], strict=True)),
        value_labels={
            role: source.value_labels.get(header.cells[i], {}) for role, i in used.items()
        },
        delimiter=source.delimiter,
        encoding_advice=source.encoding_advice,
        warnings=(*header.warnings, *_comment_warnings(header)),
        named={
            name: _named(header, folded.index(name), column)
            for name, column in zip(named, columns[len(used) :], strict=False)
        },
    )
    repeats = _repeats_of_header(table) & header.is_written
    if repeats.all():
        raise InputError("there are no rows under the header. Check that this is the right file.")
    return table.take(~repeats) if repeats.any() else table


def _named(header: Header, position: int, column: Column) -> NamedColumn:
    labels = header.source.value_labels.get(header.cells[position], {})
    by_number = sorted(labels, key=lambda text: pd.to_numeric(labels[text].number, "coerce"))
    order = by_number or header.source.categories(position)
    return NamedColumn(trim(header.cells[position]), column, labels, order)


def _comment_warnings(header: Header) -> list[str]:
    comments = header.source.comments.items()
    rows = [row for row, text in comments if row > header.position + 1 and text.strip("#%-= ")]
    if not rows:
        return []
    return [
        f"Comments are left out: {_listed(rows)}. If a name starts with # or %, put quotation "
        "marks around it."
    ]


def _repeats_of_header(table: DataTable) -> np.ndarray:
    """As files that are joined end to end have."""
    repeats = np.ones(len(table.numbers), bool)
    for role, column in table.cells.items():
        if repeats.any():
            repeats &= column.where(table.headers[role].__eq__)
    return repeats
