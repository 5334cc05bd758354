"""Interventions as one list of changes in order of time, which theory and simulation share."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


class Factors(NamedTuple):
    w: float = 1.0
    b: float = 1.0
    gamma: float = 1.0
    importation: float = 1.0


class Change(NamedTuple):
    time: float
    factors: Factors  # in force from this change on
    treat: float = 0.0  # the share cured at once
    by_household: bool = False


Programme = tuple[Change, ...]  # several treatments at one time are consecutive entries


def programme(interventions: Sequence[Mapping[str, Any]], t_max: float) -> Programme:
    """The changes up to and including `t_max`, from validated entries.

    An entry has `at`, and any of `until`, `every`, `scale`, `treat` and `by`. Treatments at one
    time keep the order of their entries. Times are rounded to 14 digits, as a grid of samples is.
    """
    treatments = defaultdict(list)
    for entry in interventions:
        if entry.get("treat") is not None:
            for time in _treatment_times(entry, t_max):
                treatments[time].append((float(entry["treat"]), entry.get("by") == "household"))
    scales = [scale for entry in interventions for scale in _scales(entry)]
    edges = {time for start, end, _ in scales for time in (start, end)}
    times = sorted(time for time in edges | treatments.keys() if time <= _tidy(t_max))
    factors = np.ones((len(times), len(Factors._fields)))
    for start, end, scale in scales:
        factors[np.searchsorted(times, start) : np.searchsorted(times, end)] *= scale
    return tuple(
        Change(min(time, float(t_max)), Factors(*row), *treatment)
        for time, row in zip(times, factors.tolist(), strict=True)
        for treatment in treatments.get(time, [(0.0, False)])
    )


def _tidy(time: float) -> float:
    return float(f"{time:.14g}")


def _starts(entry: Mapping[str, Any]) -> list[float]:
    return np.atleast_1d(entry["at"]).astype(float).tolist()


def _until(entry: Mapping[str, Any]) -> float:
    return math.inf if entry.get("until") is None else _tidy(entry["until"])


def _treatment_times(entry: Mapping[str, Any], t_max: float) -> Iterator[float]:
    every = entry.get("every")
    end = min(_until(entry), _tidy(t_max))
    for start in _starts(entry):
        # One more than the quotient, which rounding may leave just short of a whole number.
        repeats = math.floor((end - start) / every) + 1 if every else 0
        times = (_tidy(start + count * (every or 0)) for count in range(repeats + 1))
        yield from (time for time in times if time <= end)


def _scales(entry: Mapping[str, Any]) -> Iterator[tuple[float, float, Factors]]:
    given = {name: value for name, value in (entry.get("scale") or {}).items() if value is not None}
    if given:
        yield _tidy(min(_starts(entry))), _until(entry), Factors(**given)
