"""A column of text that holds each distinct cell once, so that work on it is done once too."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hhjax.text import printable

_PLAIN = re.compile(r"[!-~]*")


def text_of(cell: Any) -> str:
    """A cell of any type as text. A duration becomes a number of days."""
    if isinstance(cell, timedelta | np.timedelta64):
        cell = pd.Timedelta(cell) / pd.Timedelta(days=1)
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)


def trim(cell: str) -> str:
    """The cell without padding, invisible marks or typographic variants of plain characters."""
    if not cell.isascii():
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    return " ".join(cell.split())


def shown(cell: str) -> str:
    cell = trim(cell[:1000])
    return f"'{printable(cell[:40])}{'...' * (len(cell) > 40)}'" if cell else "empty"


class Column(NamedTuple):
    """Row `i` holds `texts[codes[i]]`. The texts are trimmed, and in order of first appearance."""

    texts: list[str]
    codes: np.ndarray

    def cell(self, row: int) -> str:
        return self.texts[self.codes[row]]

    def first_row(self, text: str) -> int:
        return int(np.argmax(self.codes == self.texts.index(text)))

    def where(self, test: Callable[[str], bool]) -> np.ndarray:
        return np.fromiter(map(test, self.texts), bool, len(self.texts))[self.codes]

    def take(self, rows: np.ndarray) -> "Column":
        codes, kept = pd.factorize(self.codes[rows])
        return Column([self.texts[code] for code in kept.tolist()], codes)

    def map(self, change: Callable[[str], str]) -> "Column":
        return merged(list(map(change, self.texts)), self.codes)

    def renamed(self, changes: Mapping[str, str]) -> "Column":
        return self.map(lambda text: changes.get(text, text))


def merged(texts: Sequence[str], codes: np.ndarray) -> Column:
    """The column of `texts[codes]`, where the texts may repeat or go unused."""
    index: defaultdict[str, int] = defaultdict(count().__next__)
    same = np.fromiter(map(index.__getitem__, texts), np.int32, len(texts))
    return Column(list(index), same).take(codes)


def trimmed(texts: list[str], codes: np.ndarray) -> Column:
    """The column of distinct `texts` in order of appearance, as they were typed."""
    if _PLAIN.fullmatch("".join(texts)):
        return Column(texts, codes)
    return merged(list(map(trim, texts)), codes)


class Collector:
    """Builds a column from its cells, a block at a time."""

    def __init__(self) -> None:
        self._index: defaultdict[str, int] = defaultdict(count().__next__)
        self._blocks = [np.empty(0, np.int32)]

    def add(self, cells: Iterable[str]) -> None:
        self._blocks.append(np.fromiter(map(self._index.__getitem__, cells), np.int32))

    def column(self) -> Column:
        return trimmed(list(self._index), np.concatenate(self._blocks))


def combined(*codes: np.ndarray) -> np.ndarray:
    """A code for each distinct combination of these, in order of first appearance."""
    together = np.zeros(len(codes[0]), np.int64)
    for part in codes:
        together = pd.factorize(together * (int(part.max(initial=0)) + 1) + part)[0]
    return together


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each of the codes 0, 1, ... first appears, which must be in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def distinct_in(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """How many distinct codes each of the groups 0, 1, ... has."""
    return np.bincount(groups[first_rows(combined(groups, codes))])


def stacked(columns: Sequence[Column]) -> Column:
    """The columns end to end."""
    starts = np.cumsum([0, *(len(column.texts) for column in columns)])
    codes = [column.codes + start for column, start in zip(columns, starts, strict=False)]
    return merged([text for column in columns for text in column.texts], np.concatenate(codes))
