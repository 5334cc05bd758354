"""The guard's problems: a small point and protocol for each family of runs."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hhjax.engines import Engine, engine_for
from hhjax.engines.initial import Initial
from hhjax.engines.persons import ExactPersons
from hhjax.engines.surroundings import in_order
from hhjax.ensemble.task import Protocol, Recording
from hhjax.kernels import compiled
from hhjax.model.households import Households
from hhjax.model.layouts import Layout
from hhjax.model.layouts.mixing import MixingLayout
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.links import Graph, Stencil
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.model.season import Season

_PROTOCOL = Protocol(seed=2**63 + 11, times=np.arange(4.0), t_max=3.0, burn_in=1.0)
_PLAN: list[dict[str, Any]] = [
    {"at": 0.6, "treat": 0.3, "efficacy": 0.8, "screen": {"specificity": 0.7, "then": "household"}},
    {"at": 1.5, "detect": 0.3, "by": "household"},
    {"at": 1.5, "scale": {"b": 2}, "treat": 0.2, "by": "household"},
]
_SEASON = Season.of({"period": 1, "b": [0.5, 1.5]})
_W = ((0.2, 0.4), (0.3, 0.1))
_GAMMA = (1.1, 0.7)


class Family(NamedTuple):
    """Runs that use the same code, and so share a problem."""

    engine: type
    links: type
    has_sizes: bool
    has_types: bool
    is_driven: bool
    variant: tuple[Any, ...]  # the engine's
    records_households: bool
    records_covariance: bool
    records_spreading: bool
    is_quasi_stationary: bool

    @classmethod
    def of(cls, engine: Engine, protocol: Protocol | None = None) -> "Family":
        protocol = protocol or _PROTOCOL
        return cls(
            engine=type(engine),
            links=engine.links,
            has_sizes=len(engine.households.sizes) > 1,
            has_types=engine.types > 1,
            is_driven=engine.is_driven,
            variant=engine.variant,
            records_households=protocol.recording.households,
            records_covariance=protocol.recording.covariance,
            records_spreading=protocol.recording.spreading,
            is_quasi_stationary=protocol.quasi_stationary,
        )

    @property
    def protocol(self) -> Protocol:
        recording = Recording(True, self.records_households, self.records_covariance)
        recording = recording._replace(spreading=self.records_spreading)
        initial = Initial(households=(3, 40)) if self.records_spreading else Initial()
        protocol = dataclasses.replace(_PROTOCOL, recording=recording, initial=initial)
        if not self.is_quasi_stationary:
            return protocol
        # From one case, some replicas die and restart. So many would run in pools of 4.
        one_case = Initial(None, 1)
        return dataclasses.replace(protocol, quasi_stationary=True, initial=one_case, replicas=64)


def _layouts(links: type, side: int) -> Iterator[Layout]:
    m = side**2
    if links is Stencil:
        yield from (TorusLayout(m, 2), TorusLayout(m, min(side // 2 - 1, 31)))
    elif links is Graph:
        sources = np.repeat(np.arange(m, dtype=np.int32), 4)
        targets = (sources + np.tile(np.array([1, 9, -9, -1], np.int32), m)) % m
        starts = np.arange(0, 4 * m + 1, 4, dtype=np.int32)
        yield NetworkLayout(Graph(starts, targets, 1.0 + (sources + targets) % 5))
        # One link fewer, so that not all households have as many.
        is_kept = (sources < targets) & (sources + targets > 1)
        yield NetworkLayout.of(m, sources[is_kept], targets[is_kept], np.ones(is_kept.sum()))
    else:
        yield from (RingLayout(m, 5), MixingLayout(m), RingLayout(m, m // 2 - 1))


def _households(family: Family, m: int) -> Iterator[tuple[Households, Any, Any, Any]]:
    """Each with its `w`, `b` and `gamma`."""
    if (family.has_types and not family.has_sizes) or (
        family.engine is ExactPersons and family.variant[1]
    ):
        for b in ((0.5, 0.2), (0.6, 0.9)), ((1.0, 0.5), (0.8, 0.4)):
            yield Households((3,), (m,), (2, 1)), _W, b, _GAMMA
    elif family.has_sizes:
        yield from ((Households((1, n), (20, m - 20)), 0.3, 1.4, 0.9) for n in (4, 7))
    else:
        yield from ((Households((n,), (m,)), 0.3, 1.4, 0.9) for n in (3, 7))


def _methods(family: Family) -> list[dict[str, Any]]:
    if family.engine is ExactPersons:
        return [{"tracks_people": True, "spread": spread} for spread in (0.7, 0.0)]
    if not family.engine.moves_by_steps:  # type: ignore[attr-defined]
        return [{"exponent": None}, {"exponent": 0.5}]
    # Only leaps keep to the reference's path through a change.
    changes = {"programme": programme(_PLAN, _PROTOCOL.t_max), "season": _SEASON}
    leaps = {"method": "tau_leap", "tau": 0.25} | (changes if family.is_driven else {})
    return [leaps | {"order": order} for order in (1, 2)]


def _with_people(point: Point) -> Point:
    alike = People.alike(in_order(point.households))
    person = np.arange(point.households.people)
    people = dataclasses.replace(
        alike,
        exposure=0.5 + np.arange(point.m) % 3 / 2,
        susceptibility=0.4 + person % 4 / 2,
        recovery=0.6 + person % 5 / 4,
    )
    layout = point.layout
    if isinstance(layout, NetworkLayout):
        layout = NetworkLayout(layout.graph, people.sizes)
    return point._replace(people=people, layout=layout)


def _with_classes(point: Point) -> Point:
    """The first of each household recovers sooner."""
    alike = People.alike(in_order(point.households))
    recovery = 1.0 + np.isin(np.arange(point.households.people), alike.firsts)
    return point._replace(people=dataclasses.replace(alike, recovery=recovery))


def _candidates(family: Family) -> Iterator[Point]:
    for side in (8, 64, math.isqrt(compiled.BLOCK_HOUSEHOLDS) + 1):
        choices = _layouts(family.links, side), _households(family, side**2), _methods(family)
        for layout, (households, *rates), method in itertools.product(*choices):
            point = Point(households, layout, *rates)
            point = point._replace(importation=0.02 * family.is_driven, **method)
            if family.engine is ExactPersons and not households.members:
                yield _with_people(point)
            yield _with_classes(point) if family.has_types and family.has_sizes else point


def problem(family: Family) -> Point:
    """The smallest point of the family."""
    points = _candidates(family)
    return next(p for p in points if Family.of(engine_for(p), family.protocol) == family)
