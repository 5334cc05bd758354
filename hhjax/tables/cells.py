"""Columns of counts, results and labels."""

import re
import string
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np

from hhjax.likelihood.data import MISSING
from hhjax.tables.column import Column, shown
from hhjax.tables.flags import flags
from hhjax.tables.table import DataTable

_BLANKS = {
    *("", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>", "."),
    *(f".{letter}" for letter in string.ascii_lowercase),  # Stata's kinds of missing value
}
_NAMES_LIKE_BLANKS = {"Na", "Nan", "Null"}  # of people and places; no program writes them so
_SPREADSHEET_ERRORS = {"#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"}
_SCIENTIFIC = re.compile(r"[1-9](?:\.\d+)?[eE]\+\d\d", re.ASCII)
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?\w+>|&\w+;")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.ASCII | re.IGNORECASE)
THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ,.'\u2019])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?", re.ASCII)


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def is_no_name(cell: str) -> bool:
    return (is_blank(cell) and cell not in _NAMES_LIKE_BLANKS) or cell in _SPREADSHEET_ERRORS


def to_number(cell: str) -> float | None:
    """The cell's number, if it is one. A lone point or comma is the decimal mark."""
    if len(cell) > 50:
        return None
    if not NUMBER.fullmatch(cell) and (grouped := _GROUPED.fullmatch(cell)):
        cell = cell.replace(grouped[1], "")
    return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else None


def numbers(column: Column) -> np.ndarray:
    """Each row's number, or NaN. Only for telling what a column is like, as it refuses nothing."""
    texts = (
        re.sub(r"^([1-9]\d{0,2}),(\d{3})$", r"\1\2", t) if "," in t else t for t in column.texts
    )
    values = np.array([to_number(text) for text in texts], float)
    return np.where(abs(values) < 1e15, values, np.nan)[column.codes]


def decimal_reader(table: DataTable, role: str) -> Callable[[str], float | None]:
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


def counts(table: DataTable, role: str, low: int, high: int, optional: bool = False) -> list[int]:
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
            problem = f"not a whole number from {low} to {high:,}. Correct it"
            if table.kind != "network" and (number is None or not 0 <= number <= high):
                code = flags("code", f"missing={cell}")
                raise ValueError(f"{problem}, or give {code} if it marks a missing value.")
            raise ValueError(f"{problem}, or delete the row.")
        return int(number)

    return table.parse(role, parse)


def check_names(table: DataTable, role: str) -> None:
    for blank in filter(is_no_name, table.cells[role].texts):
        raise table.refusal(
            role, blank, "which marks a missing value. Every row needs a name there."
        )


def normal_spelling(name: str) -> str:
    """The name without the case, zeros and marks in which two spellings of it may differ."""
    if not name.isalnum():
        if _SCIENTIFIC.fullmatch(name):  # R writes 100000 as 1e+05
            return f"{Decimal(name):f}"
        name = _MARKUP.sub("", name).strip("*_`'\" ").rstrip(".,")
    return name.casefold().lstrip("0").removesuffix(".0")


def spelt_twice(names: Iterable[str]) -> tuple[str, str] | None:
    """Two of these distinct names that may be one name typed in two ways."""
    spellings: dict[str, str] = {}
    for name in names:
        other = spellings.setdefault(normal_spelling(name), name)
        if other != name:
            return other, name
    return None


def name_warnings(table: DataTable, key: str) -> list[str]:
    """Names are kept as typed, so these tell of the ones that seem mistyped."""
    column = table.cells[key]
    header = shown(table.headers[key])
    names = [name for name in column.texts if not is_no_name(name)]
    warnings = garbled(table, names) + rounded(names)
    words = [name for name in names if not name[0].isdigit()]
    if pair := spelt_twice(names):
        warnings.append(
            f"{header} holds both {shown(pair[0])} and {shown(pair[1])} "
            f"({table.listed([column.first_row(pair[1])])}), which count as different. "
            "If they are the same, spell them alike."
        )
    elif len(words) == 1 and len(column.codes) >= 20:
        rows = column.where(words[0].__eq__)
        if rows.sum() == 1:
            warnings.append(
                f"{header} holds numbers but for {shown(words[0])} ({table.listed(rows)}), which "
                "counts as one more name. Correct it if it is a slip, or delete a row of totals."
            )
    return warnings


def rounded(names: list[str]) -> list[str]:
    """A spreadsheet saves a long number as 1.23457E+11, and so gives many one name."""
    for name in names:
        if "E+" in name and _SCIENTIFIC.fullmatch(name) and float(name) >= 1e5:
            return [
                f"The name {shown(name)} looks like a long number that was rounded, so different "
                "names may have become one. Save them with all their digits."
            ]
    return []


def garbled(table: DataTable, names: list[str]) -> list[str]:
    for name in names if table.encoding_advice else ():
        if re.search(r"[^\0-~]{3}", name):
            return [f"The name {shown(name)} was read as Windows-1252. {table.encoding_advice}"]
    return []
