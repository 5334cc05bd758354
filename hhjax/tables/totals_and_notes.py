"""Rows that are not data: totals in any place, units under the header, and notes at the foot."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from hhjax.likelihood import LARGEST_HOUSEHOLD
from hhjax.tables import cells
from hhjax.tables.column import Column, shown
from hhjax.tables.table import DataTable
from hhjax.tables.vocabulary import GROUP, NAMING, role_of

ResultReader = Callable[[str, str], str | None]

TOTAL = re.compile(
    r"\b((sub|grand)[- ]?)?tota(l|ls|le|al|ux)\b|\b(overall|mean|average|gesamt|summe)\b"
    r"|итого|всего|[合总總小共][计計]|합계",
    re.IGNORECASE,
)
_PROSE = re.compile(r"[^\W\d]: |^[*†]|^\W+$|(\S+ ){4}")
_MOST_NOTES = 20
_FEWEST_PARTS = 4  # of a sum that has no label, lest a large household be taken for one


def without_totals_and_notes(
    table: DataTable, warn: Callable[[str], None], meaning: ResultReader | None = None
) -> DataTable:
    """`meaning(key, cell)` is None for a cell that is no result, where the table has results."""
    for row in [*_units(table), *_notes(table)][::-1]:
        text = " ".join(filter(None, (column.cell(row) for column in table.cells.values())))
        if re.search(r"\w", text):
            warn(f"Row {table.numbers[row]} is left out, as it holds only {shown(text)}.")
        table = table.take(np.arange(len(table.numbers)) != row)
    totals = _labelled(table)
    if totals.any():
        totals &= _lacks_a_value(table)
    if totals.all():
        return table
    rest = table.take(~totals) if totals.any() else table
    totals[~totals] = _sums(rest, meaning)
    if totals.any() and not totals.all():
        warn(f"Totals are not data, and are left out: {table.listed(totals)}.")
        table = table.take(~totals)
    if table.kind == "survey":
        _doubt_labels(table, warn)
    return table


def _doubt_labels(table: DataTable, warn: Callable[[str], None]) -> None:
    """Rows that are called totals but do not add up, as after a row was deleted."""
    labelled = _labelled(table)
    amounts = np.nan_to_num(cells.numbers(table.cells.get("households", table.cells["size"])))
    problem = "labelled as a total or a mean, but is not the sum of other rows"
    if labelled.any() and amounts[labelled].min() > amounts[~labelled].max(initial=0):
        raise table.error(
            int(labelled.argmax()),
            f"it is {problem}. Delete it, or give it another label if it is a household.",
        )
    if labelled.sum() == 1:
        warn(f"Row {table.numbers[labelled.argmax()]} is {problem}. It counts as a household.")


def _units(table: DataTable) -> list[int]:
    """The first row, if it names nobody and has words or dashes where numbers belong."""
    first = {key: column.cell(0) for key, column in table.cells.items()}
    names = [cell for key, cell in first.items() if role_of(key) in NAMING]
    values = [cell for key, cell in first.items() if role_of(key) not in (*NAMING, "result")]
    is_units = (
        len(table.numbers) > 1
        and all(re.fullmatch(r"-*|[(\[].*[)\]]", cell) for cell in names)
        and not re.search(r"\d", "".join(values))
        and not all(map(cells.is_blank, values))
    )
    return [0] if is_units else []


def _notes(table: DataTable) -> list[int]:
    """The last rows, while each reads like a note."""
    rows: list[int] = []
    for row in range(len(table.numbers) - 1, 0, -1):
        if len(rows) == _MOST_NOTES or not _is_a_note(table, row):
            break
        rows.insert(0, row)
    return rows


def _is_a_note(table: DataTable, row: int) -> bool:
    filled = list(filter(None, (column.cell(row) for column in table.cells.values())))
    if len(table.cells) == 1:  # a name fills one cell too, so the first name must be unlike it
        (column,) = table.cells.values()
        return bool(_PROSE.search(column.cell(row))) and not _PROSE.search(column.cell(0))
    if table.delimiter == " " and filled and re.fullmatch(r"[^\W\d]+:", filled[0]):
        return True
    return len(filled) == 1 and bool(re.search(r"[^\W\d] [^\W\d]|:|^[^\w+-]+$", filled[0]))


def _label_columns(table: DataTable) -> Iterator[Column]:
    """Those that are used, and those that tell rows apart or else hold numbers."""
    yield from (column for key, column in table.cells.items() if key != "weight")
    for index, (_, column) in enumerate(table.others()):
        words = sum(not text.isdigit() and not TOTAL.search(text) for text in column.texts if text)
        if index == 0 or not words:
            yield column


def _labelled(table: DataTable) -> np.ndarray:
    rows = np.zeros(len(table.numbers), bool)
    for column in _label_columns(table):
        text = "\n".join(column.texts)
        if re.search(r"[^\W\d]{2}", text) and TOTAL.search(text):
            found = column.where(lambda cell: len(cell) < 40 and bool(TOTAL.search(cell)))
            # A word in so many rows is an answer, as in total or partial.
            rows |= found & (4 * found.sum() <= max(len(rows), 4) or table.kind == "people")
    return rows


def _oddly_named(table: DataTable) -> np.ndarray:
    """The few rows with no digit in a column whose other cells all have one."""
    rows = np.zeros(len(table.numbers), bool)
    others = [column for _, column in table.others()][:1]
    for column in [*(c for key, c in table.cells.items() if role_of(key) != "result"), *others]:
        odd = column.where(lambda cell: not re.search(r"\d", cell))
        rows |= odd & (3 * odd.sum() <= len(rows))
    return rows


def _lacks_a_value(table: DataTable) -> np.ndarray:
    """Rows that could not be data as they stand."""
    if table.kind == "people":
        results = [table.cells[key] for key in table.keys("result")]
        untested = np.all([column.where(cells.is_blank) for column in results], axis=0)
        fractions = np.any([cells.numbers(column) % 1 > 0 for column in results], axis=0)
        return (untested | fractions) & _is_alone(table)

    def lacks(key: str, column: Column) -> np.ndarray:
        if key in NAMING:
            return column.where(lambda cell: not cell)
        if key == "time":
            return column.where(lambda cell: not re.search(r"\d", cell))
        return ~(cells.numbers(column) % 1 == 0)

    needed = {key: column for key, column in table.cells.items() if key not in ("weight", GROUP)}
    return np.any([lacks(key, column) for key, column in needed.items()], axis=0)


def _is_alone(table: DataTable) -> np.ndarray:
    """Rows of people that share no proper name of a household with another row."""
    columns = [table.cells[key] for key in table.keys("household") + table.keys("person")]
    unnamed = [c.where(lambda cell: not cell or bool(TOTAL.search(cell))) for c in columns]
    homes = columns[: len(table.keys("household"))]
    return np.any(unnamed + [np.bincount(c.codes)[c.codes] == 1 for c in homes], axis=0)


def _sums(table: DataTable, meaning: ResultReader | None) -> np.ndarray:
    if "source" in table.cells or list(table.cells) == ["household"]:
        return np.zeros(len(table.numbers), bool)
    suspect = _labelled(table) | _oddly_named(table)
    if table.kind == "network":
        sizes = np.nan_to_num(cells.numbers(table.cells["size"]))
        return suspect & (2 * sizes == sizes.sum())
    if table.kind == "people" and meaning:
        return _sums_of_results(table, suspect, meaning)
    return _sums_of_counts(table, suspect)


def _sums_of_results(table: DataTable, suspect: np.ndarray, meaning: ResultReader) -> np.ndarray:
    found = np.zeros(len(suspect), bool)
    alone = _is_alone(table)
    labelled = _labelled(table)
    for key in table.keys("result") if alone.any() else ():
        column = table.cells[key]
        meanings = np.array([meaning(key, cell) or "" for cell in column.texts])[column.codes]
        values = cells.numbers(column)
        values[np.isnan(values) & (meanings == "positive")] = 1
        found |= alone & labelled & (meanings == "")
        found |= _adding_up(
            table, [values], alone & (values > 0) & (suspect | (meanings == "")), suspect
        )
    if "size" in table.cells:
        sizes = cells.numbers(table.cells["size"])
        found |= _adding_up(
            table, [sizes], alone & (suspect | (sizes > LARGEST_HOUSEHOLD)), suspect
        )
    return found


def _sums_of_counts(table: DataTable, suspect: np.ndarray) -> np.ndarray:
    counts = {key: cells.numbers(c) for key, c in table.cells.items() if key not in ("time", GROUP)}
    everywhere = np.ones(len(suspect), bool)
    if table.kind == "series":
        return _adding_up(table, [counts["tested"], counts["positive"]], everywhere, suspect)
    weights = counts.pop("households", None)
    if weights is None:
        return _adding_up(table, list(counts.values()), everywhere, suspect)
    # One row often has half of the households, so its other cells must be sums too, or blank.
    sums = np.ones(len(suspect), bool)
    for values in counts.values():
        people = values * weights
        others = np.nansum(values) - values, np.nansum(people) - people
        sums &= np.isnan(values) | (values == others[0]) | (values == others[1])
    return _adding_up(table, [weights], sums | suspect, suspect)


def _adding_up(
    table: DataTable, columns: list[np.ndarray], could_be: np.ndarray, suspect: np.ndarray
) -> np.ndarray:
    """A grand total, subtotals, or both. A blank in any column but the first matches any sum."""
    values = np.transpose(columns)
    found = np.zeros(len(values), bool)
    amounts = np.nan_to_num(values[:, 0])
    if not could_be.any() or not 0 < amounts.sum() < 2.0**53 or amounts.min() < 0:
        return found
    groupings = [c.codes for _, c in table.others() if 1 < len(c.texts) <= len(values) / 3]
    groupings += [table.cells[GROUP].codes] if GROUP in table.cells else []

    def believed(rows: np.ndarray, totals: np.ndarray, parts: int) -> bool:
        fewest = 2 if suspect[rows[totals]].all() else max(_FEWEST_PARTS, 3 * len(totals))
        return len(totals) > 0 and could_be[rows[totals]].all() and parts >= fewest

    everyone = np.arange(len(values))
    for grand in [None, *np.flatnonzero(could_be & (3 * amounts == amounts.sum()))[:3]]:
        rows = everyone[everyone != grand]
        some = values[rows]
        trials = []
        if grand is None:
            trials.append(_of_levels(some, np.zeros(len(rows), int), suspect[rows]))
        trials += [_of_blocks(some), len(rows) - 1 - _of_blocks(some[::-1])]
        trials += [_of_levels(some, codes[rows], suspect[rows]) for codes in groupings]
        for totals in trials:
            if believed(rows, totals, len(rows) - len(totals)):
                found[rows[totals]] = True
                return found | (everyone == grand)
    return found


def _of_levels(values: np.ndarray, level: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """For every level, the row that is the sum of its other rows; or none."""
    sums = np.transpose([np.bincount(level, column) for column in np.nan_to_num(values).T])
    matches = 2 * values == sums[level]
    rows = np.flatnonzero(matches[:, 0] & ((matches | np.isnan(values)).all(axis=1) | suspect))
    rows = rows[np.argsort(~suspect[rows], kind="stable")]
    rows = rows[np.unique(level[rows], return_index=True)[1]]
    return rows if len(rows) == np.count_nonzero(np.bincount(level)) else rows[:0]


def _of_blocks(values: np.ndarray) -> np.ndarray:
    """The rows that each end a block with its sum, if such blocks make up the table; or none."""
    before = np.cumsum(np.vstack([np.zeros(values.shape[1]), np.nan_to_num(values)]), axis=0)
    first = np.ascontiguousarray(before[:, 0])
    ends: list[int] = []
    end = len(values) - 1
    while end >= 0:
        start = min(int(np.searchsorted(first, first[end] - values[end, 0])), end)
        matches = before[end] - before[start] == values[end]
        if start == end or not matches[0] or not (matches | np.isnan(values[end])).all():
            return np.empty(0, int)
        ends.append(end)
        end = start - 1
    return np.array(ends, int)
