"""From a file or a DataFrame to the data of each group."""

import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from hhjax import limits
from hhjax.config.fit_section import FitSection
from hhjax.errors import InputError, SettingError
from hhjax.fitting import LARGEST_HOUSEHOLD
from hhjax.fitting.data import Data
from hhjax.tables import caps, cells, formats, kinds
from hhjax.tables.column import shown
from hhjax.tables.roles import GROUP, OPTIONAL, find_table
from hhjax.tables.table import Table
from hhjax.tables.times import times
from hhjax.text import printable

_BUILDERS: dict[str, Callable[[kinds.Rows], Data]] = {
    "survey": kinds.survey,
    "people": kinds.people,
    "series": kinds.series,
}
# An optional column under another header would be passed over, and the fit silently wrong.
_LOOKALIKES = {
    "households": (
        r"\bcounts?\b|freq|weight|households|^n$|^num(ber)?$",
        "each row is a household",
    ),
    "tested": (r"tested|sampled|swabbed", "every member was tested"),
    "time": (r"time|date|\b(day|week|month|visit)s?\b", "all tests were on one day"),
    "size": (r"size|members", "each household has only the people listed"),
}


class Reading(NamedTuple):
    """`groups` has the one key "" when there is no grouping."""

    kind: str
    groups: dict[str, Data]
    times_are_dates: bool
    unused_columns: list[str]
    warnings: list[str]


def read(section: FitSection, frame: Any = None) -> Reading:
    """The data that the section names, or those in the DataFrame. Raises InputError."""
    if frame is None and section.data is None:
        raise SettingError("fit.data", "is missing. Give the path of a CSV, TSV or xlsx file.")
    try:
        if frame is None:
            found = formats.from_file(Path(str(section.data)), caps.FIT)
        else:
            found = [formats.Frame(frame, caps.FIT)]
        return _interpret(find_table(found, section.columns, section.group_by), section)
    except SettingError:
        raise
    except InputError as error:
        origin = section.data if frame is None else "data"
        raise InputError(printable(f"{origin}: {error}")) from None


def _interpret(table: Table, section: FitSection) -> Reading:
    warnings = _lookalike_warnings(table)
    columns = _parse_columns(table, warnings.append) | _given_size(table, section.size)
    are_dates = False
    if "time" in table.cells:
        columns["time"], are_dates = times(table, section.date_order)
    elif section.date_order:
        raise SettingError("fit.date_order", "has no effect on data without times. Remove it.")
    groups = {}
    for name, positions in _group_rows(table, columns, warnings.append).items():
        try:
            rows = kinds.Rows(table, positions, columns, warnings.append)
            groups[name] = _BUILDERS[table.kind](rows)
        except InputError as error:
            raise InputError(f"in group {shown(name)}, {error}" if name else str(error)) from None
    return Reading(table.kind, groups, are_dates, list(table.unused), warnings)


def _parse_columns(table: Table, warn: Callable[[str], None]) -> dict[str, list[Any]]:
    def parse(role: str) -> list[Any]:
        if role in ("household", "person", GROUP):
            return cells.labels(table, role, warn)
        if role == "result":
            return cells.results(table)
        if role == "size":
            return cells.counts(table, role, 1, LARGEST_HOUSEHOLD, table.kind != "survey")
        in_one_household = table.kind == "survey" and role != "households"
        most = LARGEST_HOUSEHOLD if in_one_household else limits.HOUSEHOLDS
        return cells.counts(table, role, 0, most)

    return {role: parse(role) for role in table.cells if role != "time"}


def _given_size(table: Table, size: int | None) -> dict[str, list[Any]]:
    needed = table.kind == "series" and "size" not in table.cells
    if needed and size is None:
        raise SettingError(
            "fit.size", "a series needs the household size. Give `--size N`, or a `size` column."
        )
    if size is not None and not needed:
        raise SettingError(
            "fit.size", "has no effect, as it is for a series without a `size` column. Remove it."
        )
    return {"size": [size] * len(table.numbers)} if needed else {}


def _group_rows(
    table: Table, columns: dict[str, list[Any]], warn: Callable[[str], None]
) -> dict[str, list[int]]:
    if GROUP not in columns:
        return {"": list(range(len(table.numbers)))}
    groups = defaultdict(list)
    for row, name in enumerate(columns[GROUP]):
        groups[name].append(row)
    if len(groups) > caps.GROUPS:
        raise SettingError(
            "fit.group_by",
            f"the column has {len(groups):,} values, and the limit is {caps.GROUPS}. "
            "Choose a coarser grouping.",
        )
    homes = columns.get("household")
    if homes and len(set(zip(homes, columns[GROUP], strict=True))) > len(set(homes)):
        warn(
            "Some households have rows in more than one group, and count as a separate household "
            "in each. A group should hold whole households."
        )
    return groups


def _lookalike_warnings(table: Table) -> list[str]:
    absent = [role for role in OPTIONAL[table.kind] if role not in table.cells]
    return [
        f"The column {shown(header)} is not used, so the fit assumes that {_LOOKALIKES[role][1]}. "
        f"If it holds `{role}`, say so with `--column {role}=HEADER` or under `columns:`."
        for role in (absent if table.kind != "series" else ())
        for header in table.unused
        if re.search(_LOOKALIKES[role][0], header.casefold().replace("_", " "))
    ]
