"""A fit's data as the arrays that its archive holds, so that it can run again alone.

Households and people have numbers for names, and a household's times count from its first visit.
"""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from hhjax.fitting.data import Data, Household, People, Series, Survey
from hhjax.tables import Reading
from hhjax.workspace import Arrays


def pack(reading: Reading) -> Arrays:
    """The groups' rows follow each other, and `rows` says how many each has."""
    groups = [_columns(data) for data in reading.groups.values()]
    content = "".join(_flat(tuple(reading.groups.items())))
    return {
        "kind": np.array(reading.kind),
        "groups": np.array(list(reading.groups)),
        "times_are_dates": np.array(reading.times_are_dates),
        "unused_columns": np.array(reading.unused_columns, dtype=str),
        "warnings": np.array(reading.warnings, dtype=str),
        "digest": np.array(hashlib.sha256(content.encode(errors="backslashreplace")).hexdigest()),
        "rows": np.array([len(columns["size"]) for columns in groups]),
        **{name: np.concatenate([columns[name] for columns in groups]) for name in groups[0]},
    }


def unpack(arrays: Arrays) -> Reading:
    kind, cuts = str(arrays["kind"]), np.cumsum(arrays["rows"])[:-1]
    groups: list[Data]
    if kind == "people":
        homes = _households(arrays)
        groups = [People(tuple(homes[a:b])) for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
    else:
        fields = Survey._fields if kind == "survey" else Series._fields
        tables = zip(*(np.split(arrays[name], cuts) for name in fields), strict=True)
        groups = [Survey(*t) if kind == "survey" else Series(int(t[0][0]), *t[1:]) for t in tables]
    return Reading(
        kind,
        dict(zip(arrays["groups"].tolist(), groups, strict=True)),
        bool(arrays["times_are_dates"]),
        arrays["unused_columns"].tolist(),
        arrays["warnings"].tolist(),
    )


def _columns(data: Data) -> Arrays:
    if isinstance(data, Survey):
        return data._asdict()
    if isinstance(data, Series):
        return data._asdict() | {"size": np.full(len(data.time), data.size)}
    homes = data.households
    return {
        "size": np.array([home.size for home in homes]),
        "shape": np.array([home.results.shape for home in homes]),
        "time": np.concatenate([home.times - home.times[:1] for home in homes], dtype=float),
        "result": np.concatenate([home.results.ravel() for home in homes]).astype(np.int8),
    }


def _households(arrays: Arrays) -> list[Household]:
    shapes = arrays["shape"]
    times = np.split(arrays["time"], np.cumsum(shapes[:, 0])[:-1])
    results = np.split(arrays["result"], np.cumsum(shapes.prod(axis=1))[:-1])
    return [
        Household(str(i), size, times[i], results[i].reshape(shapes[i]))
        for i, size in enumerate(arrays["size"].tolist())
    ]


def _flat(value: Any) -> Iterator[str]:
    """The data as text that is the same on every machine."""
    if isinstance(value, tuple):
        yield f"({len(value)}"
        for item in value:
            yield from _flat(item)
    else:
        yield f",{np.asarray(value).tolist()!r}"
