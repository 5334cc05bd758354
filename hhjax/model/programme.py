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


class Screen(NamedTuple):
    """The test of those whom a round reaches. Only the positives get a dose."""

    sensitivity: float = 1.0
    specificity: float = 1.0
    then_household: bool = False  # if so, everyone who lives with a positive gets one too


class Detection(NamedTuple):
    """The rates at which each case is found, and the chances that the doses then cure."""

    alone: float = 0.0  # only the case gets a dose
    alone_efficacy: float = 1.0
    together: float = 0.0  # everyone in the household gets one, and each is cured or not by itself
    together_efficacy: float = 1.0


class Change(NamedTuple):
    """A round of treatment if `treat` is above 0, and what is in force after it."""

    time: float
    factors: Factors  # in force from this change on
    treat: float = 0.0  # the chance that a person, or a household, is reached
    by_household: bool = False
    efficacy: float = 1.0
    never: float = 0.0  # a person whose own uniform number is below it is never reached or dosed
    who: tuple[int, ...] = ()  # the types that are reached; if empty, all
    screen: Screen | None = None
    detection: Detection = Detection()  # in force from this change on

    @property
    def is_plain(self) -> bool:
        """Whether it only scales the rates, and cures everyone whom it reaches."""
        return self == Change(*self[:4])


Programme = tuple[Change, ...]  # several treatments at one time are consecutive entries


def programme(
    interventions: Sequence[Mapping[str, Any]], t_max: float, types: Sequence[str] = ()
) -> Programme:
    """The changes up to and including `t_max`, from a config's validated entries.

    `types` are the names that `who` may use. Entries that detect by household at one time must
    have one efficacy. Treatments at one time keep the order of their entries. Times are rounded to
    14 digits, as a grid of samples is.
    """
    rounds = defaultdict(list)
    for entry in interventions:
        if entry.get("treat") is not None:
            keys = _round(entry, types)
            for time in _treatment_times(entry, t_max):
                rounds[time].append(keys)
    scales = [scale for entry in interventions for scale in _scales(entry)]
    detecting = [entry for entry in interventions if entry.get("detect") is not None]
    spans = [scale[:2] for scale in scales] + [_span(entry) for entry in detecting]
    edges = {time for span in spans for time in span}
    times = sorted(time for time in edges | rounds.keys() if time <= tidy_time(t_max))
    factors = np.ones((len(times), len(Factors._fields)))
    for start, end, scale in scales:
        factors[np.searchsorted(times, start) : np.searchsorted(times, end)] *= scale
    detections = _detections(detecting, times)
    return tuple(
        Change(min(time, float(t_max)), Factors(*row), detection=detection, **keys)
        for time, row, detection in zip(times, factors.tolist(), detections, strict=True)
        for keys in rounds.get(time, [{}])
    )


def tidy_time(time: float) -> float:
    return float(f"{time:.14g}")


def _value(entry: Mapping[str, Any], name: str, default: float) -> float:
    return default if entry.get(name) is None else float(entry[name])


def _round(entry: Mapping[str, Any], types: Sequence[str]) -> dict[str, Any]:
    who = entry.get("who") or ()
    keys = {
        "treat": float(entry["treat"]),
        "by_household": entry.get("by") == "household",
        "efficacy": _value(entry, "efficacy", 1.0),
        "never": _value(entry, "never", 0.0),
        "who": tuple(sorted({types.index(x) for x in ([who] if isinstance(who, str) else who)})),
    }
    if (test := entry.get("screen")) is not None:
        keys["screen"] = Screen(
            _value(test, "sensitivity", 1.0),
            _value(test, "specificity", 1.0),
            test.get("then") == "household",
        )
    return keys


def _detections(entries: Sequence[Mapping[str, Any]], times: list[float]) -> list[Detection]:
    """The one in force from each time. Rates add up, and weigh their efficacies."""
    if not entries:
        return [Detection()] * len(times)
    sums = np.zeros((len(times), 2, 2))  # alone or together; found or cured
    for entry in entries:
        start, end = np.searchsorted(times, _span(entry))
        rates = entry["detect"], entry["detect"] * _value(entry, "efficacy", 1.0)
        sums[start:end, int(entry.get("by") == "household")] += rates
    found = sums[..., 0]
    sums[..., 1] = np.divide(sums[..., 1], found, out=np.ones_like(found), where=found > 0)
    return [Detection(*row) for row in sums.reshape(len(times), 4).tolist()]


def _starts(entry: Mapping[str, Any]) -> list[float]:
    return np.atleast_1d(entry["at"]).astype(float).tolist()


def _until(entry: Mapping[str, Any]) -> float:
    return math.inf if entry.get("until") is None else tidy_time(entry["until"])


def _span(entry: Mapping[str, Any]) -> tuple[float, float]:
    return tidy_time(min(_starts(entry))), _until(entry)


def _treatment_times(entry: Mapping[str, Any], t_max: float) -> Iterator[float]:
    every = entry.get("every")
    end = min(_until(entry), tidy_time(t_max))
    for start in _starts(entry):
        # One more than the quotient, which rounding may leave just short of a whole number.
        repeats = math.floor((end - start) / every) + 1 if every else 0
        times = (tidy_time(start + count * (every or 0)) for count in range(repeats + 1))
        yield from (time for time in times if time <= end)


def _scales(entry: Mapping[str, Any]) -> Iterator[tuple[float, float, Factors]]:
    given = {name: value for name, value in (entry.get("scale") or {}).items() if value is not None}
    if given:
        yield *_span(entry), Factors(**given)
