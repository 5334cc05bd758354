"""The table of `model.people`, from a file, a DataFrame or a mapping of columns."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hhjax import limits
from hhjax.errors import InputError, SettingError
from hhjax.model.people import Listing, People
from hhjax.tables import caps, cells, formats, labels
from hhjax.tables.column import first_rows, shown
from hhjax.tables.header import Header, fold, search
from hhjax.tables.table import DataTable, collect
from hhjax.tables.totals_and_notes import TOTAL
from hhjax.text import printable

_FACTORS = ("susceptibility", "recovery", "exposure")
_ROLES = ("household", *_FACTORS, "type")
_CAPS = caps.Caps(
    1_000_000_000,
    limits.LISTED_PEOPLE,
    10 * limits.LISTED_PEOPLE,
    "Remove other columns, or list a sample of the households: it is copied to fill m.",
)
_NEEDS = "It needs a header row that names 'household', and a row for each person."


def read_people(origin: Any) -> People:
    """The households are in order of their first rows. Raises SettingError."""
    try:
        return _people(_header(_sources(origin)))
    except InputError as error:
        path = f"{os.fspath(origin)}: " if isinstance(origin, str | os.PathLike) else ""
        raise SettingError("model.people", printable(f"{path}{error}")) from None


def _sources(origin: Any) -> list[formats.Source]:
    if isinstance(origin, str | os.PathLike):
        return formats.from_file(Path(origin).expanduser(), _CAPS)
    if isinstance(origin, Mapping):
        try:
            origin = pd.DataFrame(dict(origin))
        except (TypeError, ValueError):
            raise InputError("each column must be a list, and all must have one length.") from None
    return [formats.FrameSource(origin, _CAPS)]


def _header(sources: list[formats.Source]) -> Header:
    found, nearest = search(sources, lambda folded: "household" in folded, set(_ROLES))
    if len(found) > 1:
        sheets = " and ".join(shown(header.source.sheet or "") for header in found[:2])
        raise InputError(f"{sheets} both hold such a table. Save the one to use on its own.")
    if found:
        return found[0]
    if nearest is None:
        raise InputError(f"there is no table. {_NEEDS}")
    raise InputError(f"the columns are {', '.join(map(shown, nearest.filled[:12]))}. {_NEEDS}")


def _people(header: Header) -> People:
    wanted = {role: role for role in _ROLES if role in header.folded}
    table = collect("people", header, wanted, unused=False)
    warnings = [*table.warnings, *_unused_columns(header, wanted)]
    type_names, types = _types(table, warnings)
    table = labels.resolved(table.without(["type"]), warnings.append)
    cells.check_names(table, "household")
    warnings += cells.name_warnings(table, "household")
    names, homes = table.cells["household"]
    firsts = first_rows(homes)
    sizes = np.bincount(homes)
    _check_households(table, sizes, firsts)
    susceptibility, recovery, exposure = (_factors(table, role) for role in _FACTORS)
    for row in np.flatnonzero(exposure != exposure[firsts][homes])[:1]:
        first = firsts[homes[row]]
        raise table.error(
            row,
            f"household {shown(names[homes[row]])} has the exposure {exposure[row]:.12g}, but "
            f"{exposure[first]:.12g} in {table.listed([first])}. Give each household one exposure. "
            "What differs between housemates is their susceptibility.",
        )
    order = np.argsort(homes, kind="stable")
    rows = np.array(table.numbers[firsts].tolist(), str)
    return People(
        sizes=sizes.astype(np.int32),
        exposure=exposure[firsts],
        susceptibility=susceptibility[order],
        recovery=recovery[order],
        type=types[order],
        type_names=type_names,
        listing=Listing(np.array(names, str), rows, np.array(warnings, str)),
    )


def _unused_columns(header: Header, wanted: Mapping[str, str]) -> list[str]:
    """A column with a misspelt header would leave its factor at 1."""
    absent = [role for role in _ROLES if role not in wanted]
    warnings = []
    for name in header.filled:
        folded = fold(name)
        near = [role for role in absent if role[:4] in folded]
        near += difflib.get_close_matches(folded, absent, cutoff=0.7)
        if near and folded not in wanted:
            warnings.append(
                f"The column {shown(name)} of model.people is not used. If it holds the {near[0]}, "
                f"head it {near[0]!r}."
            )
    if "size" in header.folded:
        warnings.append(
            "The column 'size' of model.people is not used: each row is one person, and a "
            "household's size is its number of rows."
        )
    return warnings


def _check_households(table: DataTable, sizes: np.ndarray, firsts: np.ndarray) -> None:
    names = table.cells["household"].texts
    for home in np.flatnonzero(sizes > limits.HOUSEHOLD_SIZE)[:1]:
        raise table.error(
            firsts[home],
            f"household {shown(names[home])} has {sizes[home]:,} people, and the limit is "
            f"{limits.HOUSEHOLD_SIZE:,}. Give each household a name of its own.",
        )
    if sizes[-1] == 1 and TOTAL.fullmatch(names[-1]):
        problem = f"{shown(names[-1])} looks like a row of totals. Delete it, or rename it."
        raise table.error(firsts[-1], problem)


def _factors(table: DataTable, role: str) -> np.ndarray:
    if role not in table.cells:
        return np.ones(len(table.numbers))
    least = 1 / limits.FACTOR if role == "recovery" else 0.0
    decimal = cells.decimal_reader(table, role)

    def parse(cell: str) -> float:
        number = decimal(cell)
        if number is None or not least <= number <= limits.FACTOR:
            raise ValueError(
                f"not a number from {least:g} to {limits.FACTOR:g}. Give a factor on the rate, "
                "which is 1 for no change."
            )
        return number + 0.0

    return np.array(table.parse_distinct(role, parse))[table.cells[role].codes]


def _types(table: DataTable, warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Their names in alphabetical order, and each row's place among those."""
    if "type" not in table.cells:
        return np.zeros(0, str), np.zeros(len(table.numbers), np.int32)
    cells.check_names(table, "type")
    texts, codes = table.cells["type"]
    if len(texts) > limits.TYPES:
        problem = f"one more than the limit of {limits.TYPES} types. Join some into classes."
        raise table.refusal("type", texts[limits.TYPES], problem)
    warnings += cells.name_warnings(table, "type")
    names, places = np.unique(np.array(texts, str), return_inverse=True)
    return names, places[codes].astype(np.int32)
