"""From a file or a DataFrame to the data of each group."""

from collections import defaultdict
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hhjax import limits
from hhjax.config.fit_section import FitSection
from hhjax.errors import InputError, SettingError
from hhjax.likelihood import LARGEST_HOUSEHOLD
from hhjax.likelihood.data import MISSING, Data
from hhjax.tables import caps, cells, covariates, formats, kinds, labels, results, shaping
from hhjax.tables.column import shown
from hhjax.tables.flags import flags
from hhjax.tables.notices.sites import differing_sites
from hhjax.tables.notices.splits import split_household_warnings
from hhjax.tables.notices.unused_columns import check_one_visit, unused_column_warnings
from hhjax.tables.roles import find_table
from hhjax.tables.table import DataTable
from hhjax.tables.times import times
from hhjax.tables.totals_and_notes import without_totals_and_notes
from hhjax.tables.vocabulary import COVARIATE, GROUP, role_of
from hhjax.text import printable

_BUILDERS: dict[str, Callable[[kinds.Rows], Data]] = {
    "survey": kinds.survey,
    "people": kinds.people,
    "series": kinds.series,
}


class Reading(NamedTuple):
    """`groups` has the one key "" when there is no grouping."""

    kind: str
    groups: dict[str, Data]
    times_are_dates: bool
    unused_columns: list[str]
    warnings: list[str]
    effects: tuple[str, ...] = ()  # the names of the data's covariates
    first_class: str = ""  # the reference of the first effect that has classes


def read(section: FitSection, frame: Any = None) -> Reading:
    """The data that the section names, or those in the DataFrame. Raises InputError."""
    if frame is None and section.data is None:
        raise SettingError("fit.data", "is missing. Give the path of a CSV, xlsx, Stata or R file.")
    if frame is not None and section.encoding:
        raise SettingError("fit.encoding", "has no effect on a DataFrame. Remove it.")
    advice: list[str] = []  # on what may be the true cause of a refusal
    try:
        if frame is None:
            found = formats.from_file(Path(str(section.data)), caps.FIT, section.encoding)
        else:
            found = [formats.FrameSource(frame, caps.FIT)]
        table = find_table(found, section)
        advice.append(table.encoding_advice)
        return _interpret(table, section, advice)
    except SettingError:
        raise
    except InputError as error:
        origin = section.data if frame is None else "data"
        message = " ".join([f"{origin}: {error}", *filter(None, advice)])
        raise InputError(printable(message)) from None


def _interpret(table: DataTable, section: FitSection, advice: list[str]) -> Reading:
    warnings = list(table.warnings)
    warn = warnings.append
    codes = results.ResultCodes(table, section.codes)
    table = covariates.kept_rows(table, section.where)
    table = without_totals_and_notes(table, warn, codes.meaning)
    table = labels.resolved(results.decoded(table, codes), warn, section.visits)
    given = table
    for key in table.keys("household") + table.keys("person") + table.keys(GROUP):
        warnings += cells.name_warnings(table, key)
    table = _shaped(table, section, codes, warn)
    splits = split_household_warnings(table, has_persons=bool(given.keys("person")))
    columns = _parse_columns(table) | _given_size(table, section.size)
    are_dates, origin = False, 0.0
    if "time" in table.cells:
        columns["time"], are_dates, origin = times(table, section.date_order, warn)
    elif section.date_order:
        raise SettingError("fit.date_order", "has no effect on data without times. Remove it.")
    advice += splits
    effects = covariates.parsed(table, section, warn)
    conflicts = kinds.Conflicts(section.conflicts or ("both" if section.is_imperfect else ""), [])
    groups = {}
    for name, positions in _group_rows(table, columns, warn).items():
        try:
            own = kinds.Rows(table, positions, columns, warn, effects, origin, conflicts)
            groups[name] = _BUILDERS[table.kind](own)
        except InputError as error:
            raise InputError(f"in group {shown(name)}, {error}" if name else str(error)) from None
    conflicts.account(table, warn)
    # A village that helps to name the households is still pooled with the others.
    rows = np.searchsorted(given.origin, table.origin)
    parts = [(given.headers[k], given.cells[k].take(rows)) for k in given.keys("household")]
    sites = differing_sites(table, chain(table.others(), parts if len(parts) > 1 else ()))
    warnings = [*splits, *unused_column_warnings(table, list(section.visits)), *sites, *warnings]
    warnings = list(dict.fromkeys(warnings))
    return Reading(
        table.kind,
        groups,
        are_dates,
        list(table.unused),
        warnings,
        effects.names,
        effects.first_class,
    )


def _shaped(
    table: DataTable, section: FitSection, codes: results.ResultCodes, warn: Callable[[str], None]
) -> DataTable:
    table = shaping.with_joined_names(table)
    lacks_persons = table.kind == "people" and "person" not in table.cells
    is_long = "result" in table.cells
    if lacks_persons:
        table = shaping.with_a_person_a_row(table)
    table = shaping.with_visits(table, section.visits)
    table = covariates.with_covariates(table, section, codes)
    table = shaping.complete(table, bool(section.skip_incomplete), warn)
    if lacks_persons and is_long:
        check_one_visit(table, warn)
    return table


def _parse_columns(table: DataTable) -> dict[str, list[Any]]:
    def parse(role: str) -> list[Any]:
        if role in ("household", "person", GROUP):
            return table.parse(role, str)
        if role == "result":
            return table.parse(role, lambda cell: int(cell or MISSING))
        if role == "size":
            least = 0 if table.kind == "people" else 1  # where it gives way to the number listed
            return cells.counts(table, role, least, LARGEST_HOUSEHOLD, table.kind != "survey")
        in_one_household = table.kind == "survey" and role != "households"
        most = LARGEST_HOUSEHOLD if in_one_household else limits.HOUSEHOLDS
        return cells.counts(table, role, 0, most)

    return {role: parse(role) for role in table.cells if role_of(role) not in ("time", COVARIATE)}


def _given_size(table: DataTable, size: int | None) -> dict[str, list[Any]]:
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
    table: DataTable, columns: dict[str, list[Any]], warn: Callable[[str], None]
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
        both = f"household={table.headers[GROUP]},{table.headers['household']}"
        warn(
            "Some households have rows in more than one group, and count as a separate household "
            "in each. That is right if their names start again in each group, as "
            f"{flags('column', both)} would say. If not, a group should hold whole households."
        )
    return groups
