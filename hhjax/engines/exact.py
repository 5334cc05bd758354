"""Exact events, for which the compiled kernels stand in. A tick is one actor's mean wait."""

import math
from abc import abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines import epochs
from hhjax.engines.contract import Engine
from hhjax.engines.point_tables import as_one_point
from hhjax.errors import SettingError
from hhjax.kernels import case_list, cumulative_counts, steps
from hhjax.kernels.buffers import Form
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.streams import halves, threshold
from hhjax.model.links import Graph, Links, Stencil, Window
from hhjax.model.point import Point
from hhjax.model.programme import Detection, Factors

_SLOWEST = 1e-30  # of the pace: an epoch with no rates still has attempts, which all fail
_FEWEST_OFFSETS = 256  # so that most stencils share a compiled program
# The largest household over the mean one, times the most links over their mean. Up to this,
# thinning is faster than tokens.
_MILD = 3


def reach(links: Links) -> LaneRates:
    """The neighbours as `steps.choose_action` takes them."""
    behind = 0
    neighbours = 0
    if isinstance(links, Window):
        behind = links.behind
        neighbours = links.behind + links.ahead
    elif isinstance(links, Stencil):
        neighbours = len(links.rows)
    else:
        neighbours = links.most_links
    return {"neighbours": np.int32(neighbours), "behind": np.int32(behind)}


def _widest_over_mean(links: Links) -> float:
    """The most links of a household, over their mean number."""
    if not isinstance(links, Graph):
        return 1.0
    return links.most_links * (len(links.starts) - 1) / len(links.targets)


def _padded_targets(graph: Graph) -> np.ndarray:
    """For each household: itself, its neighbours, and then -1 up to the most that any has."""
    m = len(graph.starts) - 1
    homes = graph.homes
    rows = np.full((m, graph.most_links + 1), -1, np.int32)
    rows[:, 0] = np.arange(m)
    rows[homes, 1 + np.arange(len(homes)) - graph.starts[homes]] = graph.targets
    return rows.ravel()


class ExactEngine(Engine):
    scope = "any population"

    @abstractmethod
    def pace(self, point: Point) -> float: ...

    @abstractmethod
    def odds(self, point: Point, factors: Factors) -> tuple[Any, list[Any]]:
        """An actor's rate, and the parts of it under `recovers`, `stays_home` and `goes_out`."""

    @property
    def places(self) -> int:
        """The people, or places for them, among which an import picks."""
        return self.n * self.m

    def _scaled(self, point: Point, factors: Factors, detection: Detection) -> LaneRates:
        """The fields of `buffers.ODDS`."""
        pace = self.pace(point)
        importation = point.importation * np.asarray(factors.importation)
        needed, (recovery, home, away) = self.odds(point, factors)
        found = detection.alone + detection.together
        speed = np.maximum(np.maximum(needed + found, importation), _SLOWEST * pace)
        imports = self.places * importation / speed
        sources = np.maximum(np.ceil(imports), self.is_open)
        rates = {
            "dose_fails": detection.alone * (1 - detection.alone_efficacy),
            "found_alone": detection.alone,
            "found": found,
            "recovers": found + recovery,
            "stays_home": found + home,
            "goes_out": found + away,
        }
        return {name: threshold(rate / speed) for name, rate in rates.items()} | {
            "slowness": (pace / speed).astype(np.float32),
            "household_efficacy": threshold(detection.together_efficacy),
            "import_sources": sources.astype(np.int32),
            "admits": threshold(imports / np.maximum(sources, 1)),
            "importation": importation / speed,
        }

    def rates(self, point: Point) -> LaneRates:
        pace = self.pace(point)
        season = point.season
        fixed = {
            "pace": np.float64(pace),
            "ends": np.float64(np.inf),
            "parts": np.int32(len(season.parts) if season else 1),
            "part_ticks": np.float64(season.part_length * pace if season else 0),
        }
        return reach(point.layout.links) | fixed | self._scaled(point, Factors(), Detection())

    def table(self, point: Point) -> Table:
        own: Table = {}
        if self.is_driven:
            rows, factors, detection = epochs.conditions(point)
            own["odds"] = self._scaled(point, factors, detection)
            own["epochs"] = epochs.timetable(epochs.effective(point), self.pace(point))
            own["epochs"]["odds"] = rows
        if isinstance(links := point.layout.links, Stencil):
            own["offsets"] = epochs.padded(links.rows << 16 | links.columns, _FEWEST_OFFSETS)
        return {"points": as_one_point(own)}

    def table_bytes(self, point: Point) -> int:
        offsets = max(_FEWEST_OFFSETS, 2 * int(point.neighbours)) * (self.links is Stencil)
        return super().table_bytes(point) + 4 * offsets

    def actors(self, state: State) -> Array:
        return state.infected

    def first_wait(self, state: State, rates: LaneRates) -> Array:
        # In some batches XLA knows the actors, and would turn a quotient into this product, whose
        # last bit differs.
        share = 1 / (self.actors(state) + rates["import_sources"]).astype(np.float32)
        return steps.pause(self, rates, halves(state.stream.words(0))[0]) * share

    def attempts(self, point: Point) -> float:
        """The typical number in a unit of time."""
        return self.pace(point) * point.typical_infected + self.places * point.importation


class _Thinning(ExactEngine):
    """Every case acts as if it had the largest household, and the most and largest neighbours."""

    def _processes(self, point: Point) -> tuple[float, float, float]:
        contacts = point.b * (self.places / self.people) * _widest_over_mean(point.layout.links)
        return point.gamma, (self.n - 1) * point.w, contacts

    def pace(self, point: Point) -> float:
        return max(sum(self._processes(point)), point.importation)

    def odds(self, point: Point, factors: Factors) -> tuple[Any, list[Any]]:
        recovery, home, away = self._processes(point)
        parts = np.cumsum([recovery * factors.gamma, home * factors.w, away * factors.b], 0)
        return parts[-1], list(parts)

    def rarest_chance(self, point: Point) -> float:
        rates = *self._processes(point), point.importation * self.places
        return min(rate for rate in rates if rate > 0) / self.pace(point) / 2  # it has 31 bits


class ExactCumulativeCounts(_Thinning):
    has_positions = False
    most_people = limits.EXACT_MIXING_PEOPLE
    form = Form.CUMULATIVE_COUNTS

    @classmethod
    def takes(cls, point: Point) -> bool:
        households = point.households
        return point.layout.is_mixing and len(households.sizes) == 1 and not households.members

    def check(self, point: Point) -> None:
        super().check(point)
        if self.is_open and 2 * self.people > self.most_people:
            # Import sources may be as many as the people, and share their 31 bits.
            raise SettingError(
                "model.importation",
                f"exact events with importation take up to {self.most_people // 2:,} people. "
                "Lower m, or use `method: tau_leap`.",
            )

    def seconds(self, point: Point) -> float:
        return (2 + self.n / 4) * 1e-9 * self.attempts(point)

    @property
    def spare_bytes(self) -> int:
        return 128 * self.n

    @property
    def storage(self) -> dict[str, tuple[int, type]]:
        return super().storage | {"list": (2 * self.n, np.int32)}

    def enrol(
        self, census: Array, rates: LaneRates, table: Table
    ) -> cumulative_counts.CumulativeCounts:
        return cumulative_counts.enrol(census)

    def take_census(self, population: cumulative_counts.CumulativeCounts) -> Array:
        return cumulative_counts.take_census(population, self.m)

    def advance(self, state: State, rates: LaneRates, table: Table, until: Array) -> State:
        return cumulative_counts.advance(self, state, rates, table, until)


class ExactCaseList(_Thinning):
    """An attempt costs the same for any `n`, `m` and `L`."""

    has_positions = True
    form = Form.CASE_LIST

    @classmethod
    def takes(cls, point: Point) -> bool:
        households = point.households
        layout = point.layout
        is_even = not (households.members or point.exponent) and layout.sizes is None
        if isinstance(links := layout.links, Graph):
            is_even &= links.is_even and layout.m * (links.most_links + 1) < 2**31
        return (
            is_even
            and households.largest * _widest_over_mean(links) <= _MILD * households.mean_size
        )

    def batch_key(self, point: Point) -> Hashable:
        return self, point.layout if self.links is Graph else None

    def table(self, point: Point) -> Table:
        links = point.layout.links
        shared = {"targets": _padded_targets(links)} if isinstance(links, Graph) else {}
        return super().table(point) | shared

    def seconds(self, point: Point) -> float:
        return 4e-9 * (1 + math.log10(1 + self.people / 1e5)) * self.attempts(point)

    @property
    def storage(self) -> dict[str, tuple[int, type]]:
        return super().storage | {"list": (self.people + 1, case_list.home_type(self))}

    def enrol(self, census: Array, rates: LaneRates, table: Table) -> case_list.CaseList:
        return case_list.enrol(self, census)

    def take_census(self, population: case_list.CaseList) -> Array:
        return population.counts

    def advance(self, state: State, rates: LaneRates, table: Table, until: Array) -> State:
        return case_list.advance(self, state, rates, table, until)
