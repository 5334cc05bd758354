"""Columns of counts, results and labels."""

import re
from collections.abc import Callable, Iterable

from hhjax.fitting.data import MISSING
from hhjax.tables.column import shown
from hhjax.tables.table import Table

_BLANKS = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>"}
_RESULTS = {
    **dict.fromkeys(("1", "pos", "positive", "+", "yes", "y", "true"), 1),
    **dict.fromkeys(("0", "neg", "negative", "-", "no", "n", "false"), 0),
}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.ASCII | re.IGNORECASE)
THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ,.'\u2019])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?", re.ASCII)


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def to_number(cell: str) -> float | None:
    """The cell's number, if it is one. A lone point or comma is the decimal mark."""
    if len(cell) > 50:
        return None
    if not NUMBER.fullmatch(cell) and (grouped := _GROUPED.fullmatch(cell)):
        cell = cell.replace(grouped[1], "")
    return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else None


def decimal_reader(table: Table, role: str) -> Callable[[str], float | None]:
    """`to_number`, but raising ValueError at a 1,500 whose mark is not the column's decimal one."""
    clear = (cell for cell in table.cells[role].texts if not THOUSANDS_OR_DECIMAL.fullmatch(cell))
    marks = {mark for cell in clear for mark in re.findall(r"([.,])\d*(?:[eE][+-]?\d+)?$", cell)}
    marks = marks or {"," if table.delimiter == ";" else "."}

    def parse(cell: str) -> float | None:
        if THOUSANDS_OR_DECIMAL.fullmatch(cell) and cell[-4] not in marks:
            raise ValueError(
                "whose mark may be for thousands or decimals. Remove a thousands mark, "
                "or add a 0 after the decimals."
            )
        return to_number(cell)

    return parse


def counts(table: Table, role: str, low: int, high: int, optional: bool = False) -> list[int]:
    """Whole numbers from `low` to `high`. An optional one that is blank is MISSING."""

    def parse(cell: str) -> int:
        if is_blank(cell):
            if optional:
                return MISSING
            raise ValueError("but a count is needed. Fill it in, or delete the row.")
        if THOUSANDS_OR_DECIMAL.fullmatch(cell) and high >= 1000:
            if "," not in cell or table.delimiter != ",":
                raise ValueError("whose mark may be for thousands or decimals. Write only digits.")
            cell = cell.replace(",", "")
        number = to_number(cell)
        if number is None or not low <= number <= high or not number.is_integer():
            raise ValueError(
                f"not a whole number from {low} to {high:,}. Correct it, or delete the row."
            )
        return int(number)

    return table.parse(role, parse)


def results(table: Table) -> list[int]:
    def parse(cell: str) -> int:
        if is_blank(cell):
            return MISSING
        result = _RESULTS.get(cell.casefold().removeprefix("'"), to_number(cell))
        if result not in (0, 1) or THOUSANDS_OR_DECIMAL.fullmatch(cell):
            raise ValueError(
                "not a known result. Write 1/0, pos/neg, positive/negative, +/-, yes/no or "
                "true/false, and leave a missing result empty or NA."
            )
        return int(result)

    return table.parse("result", parse)


def check_names(table: Table, role: str) -> None:
    for blank in filter(is_blank, table.cells[role].texts):
        raise table.refusal(
            role, blank, "which marks a missing value. Every row needs a name there."
        )


def gist(name: str) -> str:
    """What is left of a name after a spreadsheet or another typist has been at it."""
    return name.casefold().lstrip("0").removesuffix(".0")


def spelt_twice(names: Iterable[str]) -> tuple[str, str] | None:
    """Two of these distinct names that may be one name typed in two ways."""
    spellings: dict[str, str] = {}
    for name in names:
        other = spellings.setdefault(gist(name), name)
        if other != name:
            return other, name
    return None


def labels(table: Table, role: str, warn: Callable[[str], None]) -> list[str]:
    """Names, kept as typed. A warning tells of two that may be one name typed in two ways."""
    check_names(table, role)
    column = table.cells[role]
    if pair := spelt_twice(column.texts):
        warn(
            f"{shown(table.headers[role])} holds both {shown(pair[0])} and {shown(pair[1])} (row "
            f"{table.numbers[column.first_row(pair[1])]}), which count as different. "
            "If they are the same, spell them alike."
        )
    return table.parse(role, str)
