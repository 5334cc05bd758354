"""Rates that change through a period, and do so again in every period."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hhjax import limits
from hhjax.errors import SettingError, suggest
from hhjax.model.checks import is_number, is_sequence, shown
from hhjax.model.programme import Factors


def _factors(name: str, given: Any) -> list[float]:
    key = f"model.season.{name}"
    if not is_sequence(given) or not len(given):
        raise SettingError(key, "must list a factor for each part of the period, as in [1.5, 0.5].")
    factors = given.tolist() if hasattr(given, "tolist") else list(given)
    for factor in factors:
        if not (is_number(factor) and 0 <= factor <= limits.FACTOR):
            problem = f"a factor must be a number from 0 to {limits.FACTOR:g}, not {shown(factor)}."
            raise SettingError(key, problem)
    if name == "gamma" and not any(factors):
        raise SettingError(key, "lets nobody ever recover. Raise a factor above 0.")
    return [float(factor) for factor in factors]


def checked_season(keys: Any) -> dict[str, Any]:
    """The keys of `model.season` that have values, as plain numbers and lists."""
    example = "as in {period: 12, b: [1.5, 1, 0.5, 1]}"
    if not isinstance(keys, Mapping):
        raise SettingError("model.season", f"must map `period` and rates to values, {example}.")
    known = ("period", *Factors._fields)
    for name in (name for name in keys if name not in known):
        raise SettingError("model.season", f"has no key {shown(name)}. {suggest(str(name), known)}")
    lists = {k: _factors(k, keys[k]) for k in Factors._fields if keys.get(k) is not None}
    if not lists:
        raise SettingError("model.season", f"names no rate. Give factors, {example}.")
    period = keys.get("period")
    if period is None:
        raise SettingError("model.season.period", "is missing. Give the length of one period.")
    if not (is_number(period) and limits.SMALLEST <= period <= limits.TIME):
        problem = f"must be a number above 0 up to {limits.TIME:g}, not {shown(period)}."
        raise SettingError("model.season.period", problem)
    if (parts := math.lcm(*map(len, lists.values()))) > limits.SEASON_PARTS:
        raise SettingError(
            "model.season",
            f"its lists cut the period into {parts:,} parts, and the limit is "
            f"{limits.SEASON_PARTS:,}. Give shorter lists, of one length.",
        )
    return {"period": float(period), **lists}


class Season(NamedTuple):
    period: float
    parts: tuple[Factors, ...]  # for equal parts of each period, from time 0

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Season":
        """From a config's checked keys. Lists of unlike lengths share their finest division."""
        given = {name: keys[name] for name in Factors._fields if keys.get(name) is not None}
        count = math.lcm(*map(len, given.values()))
        lists = (given.get(name, [1.0]) for name in Factors._fields)
        columns = [np.repeat(np.array(x, float), count // len(x)).tolist() for x in lists]
        return cls(float(keys["period"]), tuple(map(Factors, *columns)))

    @property
    def keys(self) -> dict[str, Any]:
        """As a config has them."""
        columns = zip(Factors._fields, zip(*self.parts, strict=True), strict=True)
        varying = {name: list(values) for name, values in columns if set(values) != {1.0}}
        return {"period": self.period} | (varying or {"b": [1.0] * len(self.parts)})

    @property
    def part_length(self) -> float:
        return self.period / len(self.parts)
