"""Whether a labelled value of a Stata or R file means its label or its number, by its role.

A result means its label, and `results` deals with it.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import replace

from hhjax.errors import InputError
from hhjax.tables.cells import is_blank, to_number
from hhjax.tables.column import shown
from hhjax.tables.formats.value_labels import Labelled, ValueLabels, has_repeats
from hhjax.tables.header import fold
from hhjax.tables.table import DataTable
from hhjax.tables.vocabulary import NAMING, role_of

_NO_VALUE = re.compile(
    r"miss|unk|refus|absent|lost|know|invalid|declin|\b(not|no|na|n/a|dk|niu)\b", re.IGNORECASE
)


def resolved(
    table: DataTable, warn: Callable[[str], None], visits: Collection[str] = ()
) -> DataTable:
    """`visits` are names that the user gave times for."""
    if "source" in table.cells:
        table = _with_both_ends_alike(table)
    for key, labels in table.value_labels.items():
        role = role_of(key)
        if role in NAMING and has_repeats(labels):  # as two households of one surname
            table = _with_numbers(table, key, labels)
        elif role not in (*NAMING, "result") and labels:
            used = {text: labels[text] for text in table.cells[key].texts if text in labels}
            if role != "time" or not _are_visits(table.cells[key].texts, used, visits):
                table = _with_quantities(table, key, used, warn)
    return table


def _with_numbers(table: DataTable, key: str, labels: ValueLabels) -> DataTable:
    column = table.cells[key].renamed({text: entry.number for text, entry in labels.items()})
    return replace(
        table, cells=table.cells | {key: column}, value_labels=table.value_labels | {key: {}}
    )


def _with_both_ends_alike(table: DataTable) -> DataTable:
    """One household must have one name, at whichever end of a link it stands."""
    ends = {key: table.value_labels[key] for key in ("source", "target")}
    entries = {entry for labels in ends.values() for entry in labels.values()}
    label_of = {entry.number: entry.label for entry in entries}
    share_numbers = len(label_of) == len(entries)  # unlike two columns that were encoded apart
    if any(map(has_repeats, ends.values())):
        if not share_numbers:
            raise InputError(
                "the two ends of the links label one number differently, and give two numbers one "
                "label, so neither names a household. Save them as text, or with one set of labels."
            )
        for key, labels in ends.items():
            table = _with_numbers(table, key, labels)
    elif entries and share_numbers:
        for key, labels in ends.items():
            column = table.cells[key].renamed(label_of | {text: text for text in labels})
            table = replace(table, cells=table.cells | {key: column})
    return table


def _are_visits(texts: list[str], used: ValueLabels, visits: Collection[str]) -> bool:
    """Whether the numbers only count the visits, as in 1 for baseline and 2 for follow-up."""
    if not set(map(fold, visits)).isdisjoint(map(fold, used)):
        return True
    numbers = {entry.number for entry in used.values() if not _NO_VALUE.search(entry.label)}
    counts = [set(map(str, range(first, first + len(numbers)))) for first in (0, 1)]
    return numbers in counts and all(text in used or is_blank(text) for text in texts)


def _with_quantities(
    table: DataTable, key: str, used: ValueLabels, warn: Callable[[str], None]
) -> DataTable:
    """A label for a missing value stays, so that it is refused and is not taken for 99."""
    quantities = {text: entry for text, entry in used.items() if not _NO_VALUE.search(entry.label)}
    if any(map(_spells_another_value, quantities.values())):
        return table
    for entry in [e for e in quantities.values() if to_number(e.label) is None][:1]:
        warn(
            f"{shown(table.headers[key])} is read by its numbers and not by its labels, so "
            f"{shown(entry.label)} is {entry.number}."
        )
    return _with_numbers(table, key, quantities)


def _spells_another_value(entry: Labelled) -> bool:
    """As where Stata's `encode` numbered a column of text that held sizes or dates."""
    spelt = [to_number(digits) for digits in re.findall(r"-?\d+(?:[.,]\d+)?", entry.label)]
    return bool(spelt) and spelt != [to_number(entry.number)]
