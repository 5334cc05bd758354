"""One point's households and rates, in an infinite population."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from hhjax.model.households import Households
from hhjax.model.layouts import Layout
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.model.rates import Model, pair_rate
from hhjax.model.season import Season


class Field(NamedTuple):
    """A `Model` of single rates, in a form that hashes. The rates are held as a `Point`'s are."""

    sizes: tuple[int, ...]
    shares: tuple[float, ...]  # as they were given, and not as some `m` rounds them
    members: tuple[int, ...]
    w: Any
    b: Any
    gamma: Any
    importation: float = 0.0
    exponent: float | None = None
    people: People | None = None  # the table as it was given; `sizes` and `shares` are then its own
    spread: float = 0.0
    season: Season | None = None

    @classmethod
    def of(cls, model: Model) -> "Field":
        season = None if model.season is None else Season.of(model.season)
        return cls._of_households(model)._replace(
            people=model.people, spread=model.spread or 0.0, season=season
        )

    @classmethod
    def _of_households(cls, model: Model) -> "Field":
        rest = model.importation or 0.0, model.exponent or None
        if not model.members:
            shares = model.sizes or {model.n or 0: 1.0}
            if model.people is not None:
                counted = model.people.households
                pairs = zip(counted.sizes, counted.numbers, strict=True)
                shares = {size: number / counted.m for size, number in pairs}
            rates = model.w, model.b, model.gamma
            return cls(tuple(shares), tuple(shares.values()), (), *rates, *rest)
        members = model.members
        n = sum(model.members.values())

        def by_type(rate: Any) -> tuple[Any, ...]:
            return tuple(rate[name] if isinstance(rate, Mapping) else rate for name in members)

        w = tuple(tuple(pair_rate(x, n, rest[1]) for x in by_type(row)) for row in by_type(model.w))
        if isinstance(model.b, Mapping):
            b = tuple(map(by_type, by_type(model.b)))
        else:
            b = by_type(tuple(model.b * count / n for count in members.values()))
        return cls((n,), (1.0,), tuple(members.values()), w, b, by_type(model.gamma), rest[0])

    def model(self) -> Model:
        rates = {"w": self.w, "b": self.b, "gamma": self.gamma}
        rates["importation"] = self.importation or None
        rates["spread"] = self.spread or None
        rates["season"] = None if self.season is None else self.season.keys
        if self.people is not None:
            return Model(people=self.people, exponent=self.exponent, **rates)
        if self.members:
            members = {str(index): count for index, count in enumerate(self.members)}
            rates["gamma"] = dict(zip(members, self.gamma, strict=True))
            return Model(members=members, **rates)
        if len(self.sizes) > 1:
            shares = dict(zip(self.sizes, self.shares, strict=True))
            return Model(sizes=shares, exponent=self.exponent, **rates)
        (n,) = self.sizes
        return Model(n, **rates | {"w": pair_rate(self.w, n, self.exponent)})

    def point(self, layout: Layout, people: People | None = None) -> Point:
        """`people` are those of the layout's households, if the caller has them already.

        On a layout that fixes the sizes, the table of people must be in its order.
        """
        if people is None and self.people is not None:
            people = self.people if layout.sizes is not None else _filling(self.people, layout.m)
        if people is not None:
            households = people.households
        elif self.members:
            households = Households(self.sizes, (layout.m,), self.members)
        else:
            shares = dict(zip(self.sizes, self.shares, strict=True))
            households = Households.from_shares(shares, layout.m)
        w = self.w
        exponent = self.exponent
        if len(households.sizes) == 1:
            w = pair_rate(w, households.largest, exponent)
            exponent = None
        point = Point(households, layout, w, self.b, self.gamma, self.importation, exponent)
        return point._replace(people=people, spread=self.spread, season=self.season)


_filling = functools.lru_cache(maxsize=16)(People.filling)  # so that a sweep shares one table
