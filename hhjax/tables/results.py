"""Test results, in the usual spellings or in a study's own codes."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from hhjax.errors import InputError, SettingError
from hhjax.likelihood import LARGEST_HOUSEHOLD
from hhjax.tables.cells import THOUSANDS_OR_DECIMAL, is_blank, to_number
from hhjax.tables.column import shown, trim
from hhjax.tables.flags import flags
from hhjax.tables.formats.value_labels import Labelled
from hhjax.tables.table import DataTable
from hhjax.tables.vocabulary import GROUP, role_of

PLAIN = {"positive": "1", "negative": "0", "missing": ""}
_USUAL = {
    **dict.fromkeys((1.0, "pos", "positive", "+", "yes", "y", "true"), "positive"),
    **dict.fromkeys((0.0, "neg", "negative", "-", "no", "n", "false"), "negative"),
}
_SOUNDS = {
    "missing": r"miss|unk|refus|absent|lost|not (done|tested)|inconcl|invalid|^-\d|^[789]+$|^-$",
    "negative": r"neg|^no|^un|clear|free|suscep|阴|陰",
    "positive": r"pos|carri|detect|infect|coloni|阳|陽",
}


def _key(cell: str) -> str | float:
    """What the spellings of one code have in common."""
    number = None if THOUSANDS_OR_DECIMAL.fullmatch(cell) else to_number(cell)
    if number is not None:
        return number
    return cell.casefold().removeprefix("'").rstrip(".") or cell


def usual_meaning(cell: str) -> str | None:
    return "missing" if is_blank(cell) else _USUAL.get(_key(cell))


class ResultCodes:
    """A study's own codes. Those for positive or for negative replace the usual spellings."""

    def __init__(self, table: DataTable, given: Mapping[Any, list[str]]) -> None:
        self._given = given
        self._value_labels = table.value_labels
        self._meanings: dict[str | float, str] = {}
        self._spellings: dict[str, tuple[str, ...]] = {}  # which of `Labelled` the codes refer to
        if not given:
            return
        present = {
            _key(text)
            for key, column in table.cells.items()
            if role_of(key) != GROUP
            for text in chain(column.texts, *table.value_labels.get(key, {}).values())
        }
        present |= {_key(text) for named in table.named.values() for text in named.column.texts}
        for meaning, codes in given.items():
            for code in map(trim, codes):
                for text in [code] if _key(code) in present else map(trim, code.split(",")):
                    if self._meanings.setdefault(_key(text), meaning) != meaning:
                        raise SettingError(
                            "fit.codes", f"{shown(text)} has two meanings. Keep one."
                        )
        if table.kind != "people" and set(given) != {"missing"}:
            raise SettingError(
                "fit.codes", f"only `missing` has an effect on {table.kind} data. Remove the rest."
            )
        if present.isdisjoint(self._meanings):
            raise SettingError(
                "fit.codes", "has no effect, as no cell holds any of them. Remove it."
            )
        for key in table.keys("result"):
            self._spellings[key] = self._coded_spellings(table, key)

    def _coded_spellings(self, table: DataTable, key: str) -> tuple[str, ...]:
        """Where labels are other numbers than those stored, a code could mean either."""
        labels = table.value_labels[key]
        used = [labels[text] for text in table.cells[key].texts if text in labels]
        numeric = [entry for entry in used if isinstance(_key(entry.label), float)]
        if all(_key(entry.label) == _key(entry.number) for entry in numeric):
            return Labelled._fields
        as_labels = self._meanings.keys() & {_key(entry.label) for entry in used}
        as_numbers = self._meanings.keys() & {_key(entry.number) for entry in used}
        if as_labels.isdisjoint(as_numbers):
            return Labelled._fields
        if as_labels > as_numbers:
            return ("label",)
        if as_numbers > as_labels:
            return ("number",)
        entry = next(entry for entry in numeric if _key(entry.label) != _key(entry.number))
        raise SettingError(
            "fit.codes",
            f"could mean the labels of {shown(table.headers[key])} or its numbers, as "
            f"{entry.number} has the label {shown(entry.label)}. Give a code for every result, or "
            "save the column without labels.",
        )

    def _labelled(self, key: str, cell: str) -> Labelled:
        return self._value_labels.get(key, {}).get(cell, Labelled(cell, cell))

    def own_meaning(self, key: str, cell: str) -> str | None:
        """By the cell's text, or by the number that a Stata or R file stores behind it."""
        entry = self._labelled(key, cell)
        texts = [getattr(entry, name) for name in self._spellings.get(key, Labelled._fields)]
        return next(filter(None, (self._meanings.get(_key(text)) for text in texts)), None)

    def meaning(self, key: str, cell: str) -> str | None:
        usual = usual_meaning(self._labelled(key, cell).label)
        if usual != "missing" and (usual in self._given or self._defies_labels(key, cell)):
            usual = None
        return self.own_meaning(key, cell) or usual

    def _defies_labels(self, key: str, cell: str) -> bool:
        """Where 0 has the label positive, a 1 with no label is no usual spelling."""
        labels = self._value_labels.get(key, {})
        return cell not in labels and any(
            {usual_meaning(entry.label), usual_meaning(entry.number)} == {"positive", "negative"}
            for entry in labels.values()
        )

    def is_missing_elsewhere(self, kind: str, key: str, cell: str) -> bool:
        """In a column that is not of results, where a code such as 9 is a value like any other."""
        if self.own_meaning(key, cell) != "missing":
            return False
        number = to_number(cell)
        is_small = key == "size" or (kind == "survey" and key in ("infected", "tested"))
        if number is None:
            return len(cell) > 1 or not cell.isalpha()  # a person may well be M or X
        return number < 0 or (is_small and number > LARGEST_HOUSEHOLD)


def decoded(table: DataTable, codes: ResultCodes) -> DataTable:
    """The table with each result as in PLAIN, and the study's own missing values empty."""
    keys = table.keys("result")
    meanings = {(k, cell): codes.meaning(k, cell) for k in keys for cell in table.cells[k].texts}
    _doubt_dashes(meanings, codes)
    for (key, cell), meaning in meanings.items():
        if meaning is None:
            raise _unknown(table, key, cell, meanings)

    def plain(key: str, cell: str) -> str:
        if key in keys:
            return PLAIN[meanings[key, cell] or ""]
        is_optional = table.kind == "people" and role_of(key) in ("time", "size")
        is_missing = codes.is_missing_elsewhere(table.kind, key, cell)
        return "" if is_missing or (is_optional and is_blank(cell)) else cell

    cells = {key: column.map(partial(plain, key)) for key, column in table.cells.items()}
    return replace(table, cells=cells)


def _doubt_dashes(meanings: dict[tuple[str, str], str | None], codes: ResultCodes) -> None:
    """Beside 1 and 0, with no +, a dash is as likely to mean that there was no test."""
    cells = {cell for _, cell in meanings}
    negatives = {cell for (_, cell), meaning in meanings.items() if meaning == "negative"}
    if len(negatives) > 1 and "+" not in cells:
        for key, cell in meanings:
            if cell == "-" and not codes.own_meaning(key, cell):
                meanings[key, cell] = None


def _unknown(
    table: DataTable, key: str, cell: str, meanings: Mapping[tuple[str, str], str | None]
) -> InputError:
    known = {text: meaning for (_, text), meaning in meanings.items() if meaning and text}
    unknown = list(dict.fromkeys(text for (_, text), meaning in meanings.items() if not meaning))
    guesses = {}
    for text in sorted(unknown[:8]):
        sounds = (meaning for meaning, words in _SOUNDS.items() if re.search(words, text.lower()))
        guesses[text] = next(sounds, "")
    for text in [text for text, meaning in guesses.items() if not meaning]:
        taken = {*known.values(), *guesses.values()}
        guesses[text] = next((m for m in ("positive", "negative") if m not in taken), "missing")
    both = {text: meaning for text, meaning in known.items() if not is_blank(text)} | guesses
    codes = [f"{meaning}={text}" for meaning in PLAIN for text in both if both[text] == meaning]
    rows = int(table.cells[key].where(cell.__eq__).sum())
    return table.refusal(
        key,
        cell,
        f"not a known result ({rows:,} row{'s' * (rows > 1)}). Correct it, or say what the study's "
        f"codes mean, as in {flags('code', *codes[:16])} (`codes` in a config). That is only a "
        "guess: check it against the codebook.",
    )
