"""The data frames in an R file, with factors as their levels and dates as dates.

`rdata` parses the file. Only the columns of data frames are converted, each by itself, so that a
function or a model beside them does no harm.
"""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hhjax.errors import InputError
from hhjax.tables.caps import SHEETS, Caps
from hhjax.tables.column import text_of
from hhjax.tables.formats.frames import FrameSource
from hhjax.tables.formats.source import Source, library_errors
from hhjax.tables.formats.value_labels import Labelled, ValueLabels, with_labels

MARK = re.compile(rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n")
_DEEPEST = 4  # levels of lists around a data frame


def sources(raw: bytes, caps: Caps, encoding: str | None) -> list[Source]:
    from hhjax.tables.formats.r_parser import parse

    with library_errors("R"):
        parsed = parse(raw)
        root = _RObject(parsed.object, encoding or parsed.extra.encoding, bool(encoding))
        frames = list(_frames(root, "", 0))
        if not 0 < len(frames) <= SHEETS:
            raise InputError(
                f"the file holds {len(frames)} data frames, not 1 to {SHEETS}. Save the one to use "
                "with `saveRDS(as.data.frame(x), ...)`."
            )
        return [_source(frame, caps, name) for name, frame in frames]


@dataclasses.dataclass(frozen=True)
class _RObject:
    node: Any
    encoding: str | None
    encoding_is_forced: bool

    @property
    def type(self) -> str:
        return self.node.info.type.name

    def _child(self, node: Any) -> "_RObject":
        return dataclasses.replace(self, node=node.referenced_object or node)

    def values(self) -> Any:
        """Those of a vector, or a symbol's name, with no regard to attributes."""
        from rdata.conversion import convert

        info = dataclasses.replace(self.node.info, object=False)
        return convert(
            dataclasses.replace(self.node, info=info, attributes=None),
            default_encoding=self.encoding,
            force_default_encoding=self.encoding_is_forced,
        )

    def items(self) -> Iterator[tuple[str, "_RObject"]]:
        """Those of a list or a pairlist, by name, or else by number."""
        if self.type == "VEC":
            names = self.texts("names") or [""] * len(self.node.value)
            for number, (name, node) in enumerate(zip(names, self.node.value, strict=True), 1):
                yield name or str(number), self._child(node)
        pair = self
        while pair.type == "LIST":
            first, rest = pair.node.value
            name = self._child(pair.node.tag).values() if pair.node.tag else ""
            yield str(name), self._child(first)
            pair = self._child(rest)

    def attribute(self, name: str) -> "_RObject | None":
        attributes = self.node.attributes
        return dict(self._child(attributes).items()).get(name) if attributes else None

    def texts(self, attribute: str) -> list[str]:
        found = self.attribute(attribute)
        return list(map(text_of, found.values().tolist())) if found else []


def _frames(item: _RObject, name: str, depth: int) -> Iterator[tuple[str, _RObject]]:
    if item.type == "VEC" and "data.frame" in item.texts("class"):
        yield name, item
    elif depth < _DEEPEST:
        for key, inner in item.items():
            yield from _frames(inner, f"{name}${key}" if name else key, depth + 1)


def _source(frame: _RObject, caps: Caps, name: str) -> Source:
    index = _row_names(frame)
    items = list(frame.items())
    caps.check(len(index), len(items))
    columns = []
    value_labels = {}
    unreadable = set()
    for header, item in items:
        values = _column(item)
        if values is None or len(values) != len(index):
            unreadable.add(header)
            values = pd.Series([None] * len(index))
        else:
            values, value_labels[header] = _as_declared(values, item)
        columns.append(values)
    table = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
    table = table.set_axis([header for header, _ in items], axis=1).set_axis(index)
    source = FrameSource(table, caps, name or None)
    source.value_labels = value_labels
    source.unreadable = frozenset(unreadable)
    return source


def _row_names(frame: _RObject) -> pd.Index:
    """R stores the numbers 1 to n as a missing value and then -n or n."""
    attribute = frame.attribute("row.names")
    names = attribute.values() if attribute else np.empty(0)
    if len(names) == 2 and np.ma.getmaskarray(names)[0]:
        return pd.RangeIndex(1, abs(int(names[1])) + 1)
    return pd.Index(names)


def _column(item: _RObject) -> pd.Series | None:
    """None for what is no vector, such as a list or a nested data frame."""
    classes = item.texts("class")
    if "POSIXlt" in classes:
        return _calendar_times(item)
    if item.type not in ("LGL", "INT", "REAL", "STR"):
        return None
    values = item.values()
    if "factor" in classes:
        return _factor(values, item.texts("levels"))
    if "integer64" in classes:
        whole = np.asarray(values, float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if "yearmon" in classes:
        return _months(_floats(values))
    if "Date" in classes or "POSIXct" in classes:
        return _dates(_floats(values) * (86_400 if "Date" in classes else 1))
    if item.type in ("LGL", "STR"):
        return pd.Series(values.tolist(), dtype=object)
    return pd.Series(_floats(values))


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _factor(codes: Any, levels: list[str]) -> pd.Series:
    """rdata writes a missing value as the code 0."""
    texts = np.array([None, *levels], object)
    return pd.Series(texts[np.ma.filled(codes, 0).clip(0).astype(int)], dtype=object)


def _months(years: np.ndarray) -> pd.Series:
    months = pd.Series(np.round(12 * years))
    return months.map(lambda month: f"{month // 12:.0f}-{month % 12 + 1:02.0f}", "ignore")


def _dates(seconds: np.ndarray) -> pd.Series:
    """The least of no dates is Inf in R, which counts as missing here."""
    known = abs(seconds) < 9e12
    microseconds = np.round(np.where(known, seconds, 0) * 1e6).astype("datetime64[us]")
    return pd.Series(microseconds).where(known)


def _calendar_times(item: _RObject) -> pd.Series:
    """What `strptime` gives: a list of vectors, from the seconds up to the year since 1900."""
    fields = (_floats(field.values()) for _, field in list(item.items())[:6])
    second, minute, hour, day, month, year = np.broadcast_arrays(*fields)
    months = 12 * (year - 70) + month
    first_days = np.nan_to_num(months).astype(int).astype("datetime64[M]").astype("datetime64[D]")
    days = np.where(np.isnan(months), np.nan, first_days.astype(float) + day - 1)
    return _dates(((days * 24 + hour) * 60 + minute) * 60 + second)


def _as_declared(values: pd.Series, item: _RObject) -> tuple[pd.Series, ValueLabels]:
    """With the labels and the missing values that a column brought from Stata or SPSS."""
    is_missing = pd.Series(False, values.index)
    if listed := item.attribute("na_values"):
        is_missing |= values.isin(listed.values().tolist())
    if limits := item.attribute("na_range"):
        is_missing |= values.between(*limits.values().tolist())
    labels: dict[Any, str] = {}
    if "haven_labelled" in item.texts("class") and (named := item.attribute("labels")):
        pairs = zip(named.values().tolist(), named.texts("names"), strict=False)
        labels = {value: label for value, label in pairs if not pd.isna(value)}
    if not labels and not is_missing.any():
        return values, {}
    missing = {value: labels.pop(value, "") for value in values[is_missing].unique().tolist()}
    cells, value_labels = with_labels(values.mask(is_missing), labels)
    # No cell holds these now, but `codes` may still name them.
    gone = {f"\0{value}": Labelled(label, text_of(value)) for value, label in missing.items()}
    return cells, {**value_labels, **gone}
