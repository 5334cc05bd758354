"""A fit's data as the arrays that its archive holds, so that it can run again alone.

Households and people have numbers for names, and a household's times count from its first visit.
Of that visit's own time they hold its place in the season's period. With no season they hold the
twelfth of the year, if the times cover enough of one to test for a season, and else nothing.
"""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from hhjax.likelihood.data import (
    MISSING,
    YEAR,
    Data,
    Household,
    PersonResults,
    Series,
    Survey,
    covers,
    tabulate,
)
from hhjax.tables import Reading
from hhjax.workspace import Arrays


def pack(reading: Reading, period: float | None) -> Arrays:
    """The groups' rows follow each other, and `rows` says how many each has."""
    reading = _without_dates(reading, period)
    groups = [_columns(data) for data in reading.groups.values()]
    return {
        "kind": np.array(reading.kind),
        "groups": np.array(list(reading.groups)),
        "times_are_dates": np.array(reading.times_are_dates),
        "unused_columns": np.array(reading.unused_columns, dtype=str),
        "warnings": np.array(reading.warnings, dtype=str),
        "digest": np.array(_digest((tuple(reading.groups.items()), reading.effects))),
        "effects": np.array(reading.effects, dtype=str),
        "first_class": np.array(reading.first_class),
        "rows": np.array([len(columns["size"]) for columns in groups]),
        **{name: np.concatenate([columns[name] for columns in groups]) for name in groups[0]},
    }


def _without_dates(reading: Reading, period: float | None) -> Reading:
    people = {
        name: data for name, data in reading.groups.items() if isinstance(data, PersonResults)
    }
    times = [home.start + home.times for data in people.values() for home in data.households]
    has_year = bool(times) and covers(np.concatenate(times), YEAR)

    def kept(home: Household) -> Household:
        month = (home.start % YEAR // (YEAR / 12) + 0.5) * YEAR / 12
        return home._replace(start=home.start % period if period else month * has_year)

    undated = {
        name: PersonResults(tuple(map(kept, data.households))) for name, data in people.items()
    }
    return reading._replace(groups=reading.groups | undated)


def results_digest(reading: Reading) -> str:
    """The same for the same results, whatever their groups, covariates and order."""
    parts: list[Any] = []
    for data in reading.groups.values():
        if isinstance(data, Survey):
            parts += zip(*(column.tolist() for column in data[:4]), strict=True)
        elif isinstance(data, Series):
            parts += zip(*(column.tolist() for column in data[1:]), strict=True)
        else:
            for home in data.households:
                tested = (home.results != MISSING).any(axis=1)
                own = sorted(x for x in home.results[tested].T.tolist() if set(x) - {MISSING})
                gaps = [f"{gap:.7g}" for gap in np.diff(home.times[tested])]
                parts += [repr((own, gaps))] * bool(own)
    table = tabulate(parts)[:4] if reading.kind == "survey" else sorted(parts)
    return _digest((reading.kind, table))


def unpack(arrays: Arrays) -> Reading:
    kind, cuts = str(arrays["kind"]), np.cumsum(arrays["rows"])[:-1]
    effects = tuple(arrays["effects"].tolist()) if "effects" in arrays else ()
    groups: list[Data]
    if kind == "people":
        homes = _households(arrays)
        groups = [
            PersonResults(tuple(homes[a:b])) for a, b in zip([0, *cuts], [*cuts, None], strict=True)
        ]
    else:
        arrays = {"covariates": np.zeros((len(arrays["size"]), 0)), **arrays}
        fields = Survey._fields if kind == "survey" else Series._fields
        tables = zip(*(np.split(arrays[name], cuts) for name in fields), strict=True)
        groups = [Survey(*t) if kind == "survey" else Series(int(t[0][0]), *t[1:]) for t in tables]
    return Reading(
        kind,
        dict(zip(arrays["groups"].tolist(), groups, strict=True)),
        bool(arrays["times_are_dates"]),
        arrays["unused_columns"].tolist(),
        arrays["warnings"].tolist(),
        effects,
        str(arrays.get("first_class", "")),
    )


def _columns(data: Data) -> Arrays:
    if isinstance(data, Survey):
        return {name: column for name, column in data._asdict().items() if column.size}
    if isinstance(data, Series):
        return data._asdict() | {"size": np.full(len(data.time), data.size)}
    homes = data.households
    tables = [
        h.covariates.reshape(-1, h.covariates.shape[2]) for h in homes if h.covariates is not None
    ]
    return {
        **({"covariates": np.concatenate(tables)} if tables else {}),
        "start": np.array([home.start for home in homes], float),
        "first_row": np.array([home.row for home in homes]),
        "size": np.array([home.size for home in homes]),
        "shape": np.array([home.results.shape for home in homes]),
        "time": np.concatenate([home.times - home.times[:1] for home in homes], dtype=float),
        "result": np.concatenate([home.results.ravel() for home in homes]).astype(np.int8),
    }


def _households(arrays: Arrays) -> list[Household]:
    shapes = arrays["shape"]
    times = np.split(arrays["time"], np.cumsum(shapes[:, 0])[:-1])
    results = np.split(arrays["result"], np.cumsum(shapes.prod(axis=1))[:-1])
    starts = arrays.get("start", np.zeros(len(shapes))).tolist()
    covariates: list[Any] = [None] * len(shapes)
    if "covariates" in arrays:
        rows = shapes.clip(min=1)
        tables = np.split(arrays["covariates"], np.cumsum(rows.prod(axis=1))[:-1])
        covariates = [table.reshape(*shape, -1) for table, shape in zip(tables, rows, strict=True)]
    first_rows = arrays.get("first_row", np.full(len(shapes), MISSING)).tolist()
    return [
        Household(
            str(i),
            size,
            times[i],
            results[i].reshape(shapes[i]),
            starts[i],
            covariates[i],
            first_rows[i],
        )
        for i, size in enumerate(arrays["size"].tolist())
    ]


def _digest(value: Any) -> str:
    return hashlib.sha256("".join(_flat(value)).encode(errors="backslashreplace")).hexdigest()


def _flat(value: Any) -> Iterator[str]:
    """The data as text that is the same on every machine."""
    if isinstance(value, Household):
        value = value[: Household._fields.index("row")]  # the order of the rows means nothing
    if isinstance(value, tuple):
        yield f"({len(value)}"
        for item in value:
            yield from _flat(item)
    else:
        yield f",{np.asarray(value).tolist()!r}"
