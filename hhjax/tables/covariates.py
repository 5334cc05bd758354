"""The columns that `where` and `effects` name: the rows to keep, and a number for each effect."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hhjax.config.fit_section import FitSection
from hhjax.errors import SettingError, suggest
from hhjax.tables import caps, cells
from hhjax.tables.column import shown, text_of, trim
from hhjax.tables.flags import flags
from hhjax.tables.header import fold
from hhjax.tables.results import ResultCodes
from hhjax.tables.table import DataTable
from hhjax.tables.vocabulary import COVARIATE, part
from hhjax.text import printable


class Covariates(NamedTuple):
    names: tuple[str, ...]  # of the effects
    values: np.ndarray  # (row, effect), NaN where a cell is blank
    first_class: str = ""  # the reference of the first effect that has classes

    @property
    def are_exposures(self) -> np.ndarray:
        return np.array([name.startswith("exposure:") for name in self.names], bool)


def kept_rows(table: DataTable, where: Mapping[str, list[str]]) -> DataTable:
    for name, wanted in where.items():
        named = table.named[fold(name)]
        column = named.column.take(table.origin)
        spellings = {
            text: {_gist(text), *map(_gist, named.labels.get(text, ()))} for text in column.texts
        }
        present = set().union(*spellings.values())
        values = {
            _gist(one): one
            for value in wanted
            for one in ([value] if _gist(value) in present else value.split(","))
        }
        for absent in (value for gist, value in values.items() if gist not in present):
            choices = suggest(absent, [text[:40] for text in column.texts[:30]])
            problem = f"no row that is left has {shown(absent)} under {shown(name)}. {choices}"
            raise SettingError("fit.where", printable(problem))
        is_kept = np.array([not own.isdisjoint(values) for own in spellings.values()])
        table = table.take(is_kept[column.codes])
    return table


def _gist(cell: str) -> str | float:
    number = cells.to_number(trim(cell))
    return trim(cell).casefold() if number is None else number


def _headers(section: FitSection) -> list[str]:
    return list(dict.fromkeys(fold(name) for names in section.effects.values() for name in names))


def with_covariates(table: DataTable, section: FitSection, codes: ResultCodes) -> DataTable:
    """Each column that has an effect gets a role, so that its gaps count as gaps."""
    for factor in section.effects:
        if table.kind == "series":
            raise SettingError("fit.effects", "a series cannot take effects. Remove them.")
        if table.kind == "survey" and factor != "exposure":
            raise SettingError(
                "fit.effects",
                f"an effect on {factor} needs a row for each person. A survey of counts takes "
                "effects on exposure alone.",
            )
    for index, name in enumerate(_headers(section)):
        key, named = part(COVARIATE, index), table.named[name]
        column = named.column.take(table.origin)
        coded = [text for text in column.texts if codes.is_missing_elsewhere(table.kind, key, text)]
        column = column.renamed(
            dict.fromkeys([*coded, *filter(cells.is_no_name, column.texts)], "")
        )
        table = replace(
            table, cells=table.cells | {key: column}, headers=table.headers | {key: named.header}
        )
    return table


def parsed(table: DataTable, section: FitSection, warn: Callable[[str], None]) -> Covariates:
    cuts = {fold(name): ends for name, ends in section.cuts.items()}
    for idle in cuts.keys() - _headers(section):
        problem = (
            f"has no effect, as {shown(idle)} is not in `effects`. Add it there, or remove it."
        )
        raise SettingError("fit.cuts", problem)
    columns = {
        name: _columns(table, part(COVARIATE, index), name, cuts.get(name), warn)
        for index, name in enumerate(_headers(section))
    }
    effects = {
        f"{factor}:{printable(trim(name))}{suffix}": values
        for factor, names in section.effects.items()
        for name in names
        for suffix, values in columns[fold(name)][0].items()
    }
    if len(effects) > caps.EFFECTS:
        raise SettingError(
            "fit.effects",
            f"these make {len(effects)} effects, and the limit is {caps.EFFECTS}. Use fewer "
            "columns or fewer classes.",
        )
    values = np.reshape(list(effects.values()), (len(effects), len(table.numbers)))
    first_class = next((first for _, first in columns.values() if first), "")
    return Covariates(tuple(effects), values.T, first_class)


def _columns(
    table: DataTable, key: str, name: str, cuts: Sequence[float] | None, warn: Callable[[str], None]
) -> tuple[dict[str, np.ndarray], str]:
    """The number itself under "", or else under "=class" the mark of each class but the first.

    Beside them is the name of that first class.
    """
    column, named, header = table.cells[key], table.named[name], shown(table.headers[key])
    texts = [text for text in column.texts if text]
    if len(texts) < 2:
        raise SettingError(
            "fit.effects",
            f"{header} is the same in every row, so it can have no effect. Remove it.",
        )
    numbers = [text for text in texts if cells.to_number(text) is not None]
    has_classes = 2 * len(numbers) <= len(texts) or set(texts) <= set(named.order)
    if cuts is None and has_classes:
        if pair := cells.spelt_twice(texts):
            warn(
                f"{header} holds both {shown(pair[0])} and {shown(pair[1])}, which count as "
                "different classes. If they are the same, spell them alike."
            )
        classes = [text for text in named.order if text in texts]
        classes += sorted(set(texts) - set(classes), key=lambda text: (text.casefold(), text))
        places = {text: float(place) for place, text in enumerate(classes)}
        values = np.array([places.get(text, np.nan) for text in column.texts])[column.codes]
    else:
        values = _numbers(table, key)
        if cuts is None:
            return {"": values}, ""
        ends = list(map(text_of, cuts))
        classes = [f"<{ends[0]}", *map("-".join, pairwise(ends)), f"{ends[-1]}+"]
        values = np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values, side="right"))
        for empty in (label for place, label in enumerate(classes) if place not in values):
            raise SettingError("fit.cuts", f"no row of {header} is in {empty}. Remove that cut.")
    if len(classes) > caps.CLASSES:
        raise SettingError(
            "fit.effects",
            f"{header} has {len(classes):,} classes, and the limit is {caps.CLASSES}. Merge some, "
            "or use `group_by` if they are sites.",
        )
    marks = np.where(np.isnan(values), np.nan, values == np.arange(len(classes))[:, None])
    first, *others = map(printable, classes)
    return {f"={label}": row for label, row in zip(others, marks[1:], strict=True)}, first


def _numbers(table: DataTable, key: str) -> np.ndarray:
    decimal = cells.decimal_reader(table, key)

    def parse(cell: str) -> float:
        number = decimal(cell) if cell else np.nan
        if number is None:
            code = flags("code", f"missing={cell}")
            raise ValueError(
                f"not a number. Correct it, or give {code} if it marks a missing value."
            )
        if abs(number) > 1e12:
            raise ValueError("beyond the limit of 1e+12. Use a larger unit.")
        return number

    return np.array(table.parse(key, parse))


def through_time(
    table: DataTable, covariates: Covariates, people: list[list[int]], when: Mapping[int, float]
) -> tuple[np.ndarray, np.ndarray]:
    """One household's times, and its covariates from each on, as (time, person, effect).

    `people` are each person's rows, and `when` has the rows that have a time. A value holds from
    its row to the next. An exposure is the household's, whoever's row gives it.
    """
    complete = [[r for r in rows if not np.isnan(covariates.values[r]).any()] for rows in people]
    timed = [[row for row in rows if row in when] or rows for rows in complete]
    times = np.unique([when[row] for rows in timed for row in rows if row in when] or [0.0])

    def course(rows: list[int], effects: np.ndarray, rule: str) -> np.ndarray:
        rows = sorted(rows, key=lambda row: when.get(row, times[0]))
        own = np.array([when.get(row, times[0]) for row in rows])
        values = covariates.values[rows][:, effects]
        clashes = (values[1:] != values[:-1]) & (own[1:] == own[:-1])[:, None]
        for place, effect in np.argwhere(clashes)[:1]:
            column = np.array(covariates.names)[effects][effect].partition(":")[2].split("=")[0]
            other = table.listed(rows[place : place + 1])
            raise table.error(
                rows[place + 1], f"{shown(column)} differs from that of {other}, {rule}"
            )
        return values[np.maximum(np.searchsorted(own, times, side="right") - 1, 0)]

    found, shared = (
        np.empty((len(times), len(people), len(covariates.names))),
        covariates.are_exposures,
    )
    for person, rows in enumerate(timed):
        rule = "which is for the same person at the same time. Correct one of them."
        found[:, person, ~shared] = course(rows, ~shared, rule)
    if shared.any():
        rule = (
            "in the same household at the same time. An exposure is the whole household's: correct "
            "one of them, or make it an effect on susceptibility."
        )
        everyone = [row for rows in timed for row in rows]
        found[:, :, shared] = course([r for r in everyone if r in when] or everyone, shared, rule)[
            :, None
        ]
    return times, found
