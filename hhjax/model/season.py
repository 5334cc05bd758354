"""Rates that change through a period, and do so again in every period."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hhjax.model.programme import Change, Factors, Programme, tidy_time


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

    def written_into(self, programme: Programme, t_max: float) -> Programme:
        """The programme with a change at the start of each part. Its length grows with `t_max`."""
        count = math.floor(t_max / self.part_length * (1 + 1e-14)) + 1
        starts = [(tidy_time(step * self.part_length), step) for step in range(count)]
        events: list[tuple[float, Any]] = [*starts, *((c.time, c) for c in programme)]
        planned = Change(0.0, Factors())
        part = self.parts[0]
        changes = []
        for time, event in sorted(events, key=lambda pair: pair[0]):
            if isinstance(event, Change):
                planned = change = event
            else:
                part = self.parts[event % len(self.parts)]
                change = Change(min(time, t_max), planned.factors, detection=planned.detection)
            factors = Factors(*np.multiply(change.factors, part).tolist())
            changes.append(change._replace(factors=factors))
        return tuple(changes)
