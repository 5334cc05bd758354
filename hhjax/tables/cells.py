"""Columns of counts, results and labels."""

import re
from collections.abc import Callable

from hhjax.fitting.data import MISSING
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


def labels(table: Table, role: str, warn: Callable[[str], None]) -> list[str]:
    """Names, kept as typed. A warning tells of two that may be one name typed in two ways."""

    def parse(cell: str) -> str:
        if is_blank(cell):
            raise ValueError("which marks a missing value. Every row needs a name there.")
        return cell

    names = table.parse(role, parse)
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(names):
        other = spellings.setdefault(name.casefold().lstrip("0").removesuffix(".0"), name)
        if other != name:
            warn(
                f"{table.headers[role]!r} holds both {other!r} and {name!r} (row "
                f"{table.numbers[names.index(name)]}), which count as different. "
                "If they are the same, spell them alike."
            )
            break
    return names
