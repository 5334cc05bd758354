"""One point of a sweep: households, their layout and their rates."""

from typing import Any, NamedTuple

import numpy as np

from hhjax.model.households import Households
from hhjax.model.layouts import Layout
from hhjax.model.layouts.ring import Ring
from hhjax.model.people import People
from hhjax.model.programme import Programme
from hhjax.model.rates import pair_rate
from hhjax.model.season import Season


class Point(NamedTuple):
    """Everything but the seed that a replica's law of motion depends on.

    Without members the rates are floats. With them, `w` and `b` are tuples of rows, as
    `[target][source]`, and `gamma` is a tuple; an infected person of type `c` in household `j`
    infects each person of type `a` in `i` at rate `b[a][c] A[i][j] / (z members[c])`.
    """

    households: Households
    layout: Layout
    w: Any  # for one pair of housemates, in a household of size n: pair_rate(w, n, exponent)
    b: Any
    gamma: Any
    importation: float = 0.0
    exponent: float | None = None  # with one size it is folded into w
    programme: Programme = ()
    method: str = "exact"
    tau: float | None = None
    order: int = 2  # of a leap's bias in tau
    people: People | None = None  # of all `m` households; on a network, in its order
    spread: float = 0.0
    season: Season | None = None
    # The next two are set alike at all points of a config, so that its plans share an engine.
    has_outcomes: bool = False  # infections, doses and the burden are counted
    tracks_people: bool = False  # exact events follow each person, as `needs_people` asks

    @classmethod
    def plain(
        cls,
        n: int,
        m: int,
        L: int | str,
        w: float,
        b: float,
        gamma: float,
        method: str = "exact",
        tau: float | None = None,
    ) -> "Point":
        """Households of one size and one type, on a ring or under random mixing."""
        return cls(Households((n,), (m,)), Ring.layout(m, L), w, b, gamma, method=method, tau=tau)

    @property
    def identity(self) -> str:
        """What seeds its streams. It leaves out the programme, so that plans share their draws."""

        def text(*rates: Any) -> str:
            # Adding 0.0 makes an integer a float, and -0.0 plain 0.
            values = (value for rate in rates for value in np.ravel(rate).tolist())
            return " ".join((value + 0.0).hex() for value in values)

        words = [self.method, self.households.identity, self.layout.identity]
        words.append(text(self.w, self.b, self.gamma, self.tau or 0))
        for name in ("importation", "exponent", "spread"):
            if value := getattr(self, name):
                words += [name, text(value)]
        if self.people is not None:
            words += ["people", self.people.digest]
        if self.season is not None:
            words += ["season", text(self.season.period, self.season.parts)]
        return " ".join(words)

    @property
    def is_driven(self) -> bool:
        return self.importation > 0 or bool(self.programme or self.season) or self.has_outcomes

    @property
    def groups(self) -> tuple[int, ...]:
        """The people of each type, or else in each size if there are several."""
        return (self.people is not None and self.people.type_counts) or self.households.groups

    @property
    def is_plain(self) -> bool:
        """Whether `n`, `m` and `L` describe its population in full."""
        return self.are_alike and not self.households.groups and self.layout.key == "ring"

    @property
    def are_alike(self) -> bool:
        """Whether its people differ only in the size of their household."""
        return self.people is None and not (self.households.members or self.spread)

    @property
    def n(self) -> int:
        return self.households.largest

    @property
    def m(self) -> int:
        return self.layout.m

    @property
    def L(self) -> Any:
        """The range: a number, "all", or None for a layout that has none."""
        return "all" if self.layout.is_mixing else getattr(self.layout, "L", None)

    @property
    def neighbours(self) -> float:
        """The mean number of other households that one household reaches, by weight."""
        return self.layout.mean_link

    def _activities(self) -> list[tuple[float, float, int]]:
        """For each type or size: one case's rate of recovery, its activity, and the people."""
        households = self.households
        if not households.members:
            return [
                (self.gamma, self.gamma + (n - 1) * pair_rate(self.w, n, self.exponent) + self.b, p)
                for n, p in zip(
                    households.sizes, households.groups or (households.people,), strict=True
                )
            ]
        counts = np.array(households.members)
        inside = counts @ np.array(self.w) - np.diag(self.w)
        activities = np.array(self.gamma) + inside + counts @ np.array(self.b) / counts
        return list(zip(self.gamma, activities.tolist(), households.groups, strict=True))

    @property
    def activity(self) -> float:
        """The highest rate at which a case recovers or makes a contact, at the mean link."""
        return max(activity for _, activity, _ in self._activities())

    @property
    def typical_infected(self) -> float:
        """A rough level, for cost estimates alone."""
        return sum(
            people
            * max(
                0.05,
                1 - gamma / max(activity - gamma, 1e-300),
                self.importation / (self.importation + gamma),
            )
            for gamma, activity, people in self._activities()
        )
