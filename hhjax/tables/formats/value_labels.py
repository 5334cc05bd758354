"""The value labels of a column in a Stata or R file."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from hhjax.tables.column import text_of, trim


class Labelled(NamedTuple):
    label: str
    number: str  # as the file stores it


# By the text that stands in a cell: the label, followed by its number if others share the label.
ValueLabels = Mapping[str, Labelled]


def with_labels(values: pd.Series, labels: Mapping[Any, str]) -> tuple[pd.Series, ValueLabels]:
    """The column as text, in which no two values look alike, and what each label stands for."""
    by_number = {
        trim(text_of(value)): trim(label) for value, label in labels.items() if trim(label)
    }
    present = {value: trim(text_of(value)) for value in values.dropna().unique().tolist()}
    uses = Counter(by_number.values())
    uses.update(number for number in present.values() if number not in by_number)
    texts = {
        number: label if uses[label] == 1 else f"{label} ({number})"
        for number, label in by_number.items()
    }
    cells = values.map({value: texts.get(number, number) for value, number in present.items()})
    return cells, {text: Labelled(by_number[number], number) for number, text in texts.items()}


def has_repeats(labels: ValueLabels) -> bool:
    return any(text != entry.label for text, entry in labels.items())
