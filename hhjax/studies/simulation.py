"""From a config to the points, the protocol and the tasks that the ensemble driver takes."""

import math
from collections.abc import Sequence
from typing import Any

from hhjax import limits
from hhjax.config.plans import largest_factors, programmes
from hhjax.config.sections import Config
from hhjax.config.times import Times
from hhjax.config.values import is_sweep, shown
from hhjax.engines import engine_for, needs_people
from hhjax.engines.initial import Initial
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.errors import SettingError, suggest
from hhjax.model.point import Point
from hhjax.studies.population import Population
from hhjax.studies.step_size import with_steps
from hhjax.text import printable

_UNIT_SECONDS = 60
_UNIT_BYTES = 2**25
_FEWEST_UNITS = 16  # so that a small run still spreads over cores
_MOST_TICKS = 1e15  # moves in one replica; beyond it a float64 clock would stall


def require_sweep(config: Config, name: str) -> None:
    if not is_sweep(config.parameter(name)):
        problem = f"`study: {config.study}` runs over {name}. Give a list, or {{start, stop, num}}."
        raise SettingError(config.key_of(name), problem)


def required_seed(config: Config) -> int:
    if config.simulation.seed is None:
        raise SettingError("simulation.seed", "is missing. Give any whole number, such as 1.")
    return config.simulation.seed


def _initial(config: Config) -> Initial:
    fraction, count = config.initial.fraction, config.initial.count
    if fraction is not None and count is not None:
        raise SettingError("initial.count", "cannot go with fraction. Keep one of the two.")
    if config.initial.steady:
        if fraction is not None or count is not None:
            problem = "cannot go with fraction or count. Keep one of the three."
            raise SettingError("initial.steady", problem)
        return Initial(None, None, steady=True)
    return Initial() if fraction is None and count is None else Initial(fraction, count)


def resolved_start(config: Config, protocol: Protocol) -> dict[str, Any]:
    """The `initial:` section with its default filled in."""
    if config.initial.households:
        return {"households": config.initial.households}
    if config.initial.steady:
        return {"steady": True}
    count = protocol.initial.count
    return {"fraction": protocol.initial.fraction} if count is None else {"count": count}


def _driver(config: Config) -> str:
    """What makes a run count outcomes, in words, if anything does."""
    keys = set(config.written_keys().values())
    causes = {
        "interventions": config.has_interventions,
        "importation": keys & {"model.importation", "model.imported"},
        "a season": "model.season" in keys or (config.fitted and config.fitted.has_season),
        "draws": "model.draws" in keys and not config.simulation.quasi_stationary,
        "a baseline": "simulation.baseline" in keys,
    }
    return next((cause for cause, holds in causes.items() if holds), "")


def has_outcomes(config: Config) -> bool:
    """Whether infections, doses and the burden are counted, and the mean path is kept."""
    return bool(_driver(config))


def _check_baseline(config: Config) -> None:
    name = config.simulation.baseline
    if name is not None and name not in config.cases:
        remedy = "Add `cases`, with one such as `none: {interventions: []}`."
        remedy = suggest(name, list(config.cases)) if config.cases else remedy
        raise SettingError("simulation.baseline", printable(f"{shown(name)} is no case. {remedy}"))


def build_protocol(
    config: Config, times: Times, quasi_stationary: bool, covariance: bool
) -> Protocol:
    given, initial = config.simulation, _initial(config)
    _check_baseline(config)
    burn_in = times.t_max / 2 if given.burn_in is None else given.burn_in
    if burn_in > times.t_max:
        problem = f"{burn_in:g} is past t_max = {times.t_max:g}. Lower burn_in, or raise t_max."
        raise SettingError("simulation.burn_in", problem)
    if quasi_stationary and given.method == "sequential":
        problem = "needs `method: exact` or `tau_leap`. Change the method, or set it to false."
        raise SettingError("simulation.quasi_stationary", problem)
    if quasi_stationary and has_outcomes(config):
        problem = f"has no meaning with {_driver(config)}. Remove one of the two."
        raise SettingError("simulation.quasi_stationary", problem)
    if quasi_stationary and not config.initial.steady and not initial.amount:
        key = "initial.fraction" if initial.count is None else "initial.count"
        raise SettingError(
            key, "quasi-stationary sampling needs someone infected. Raise it above 0."
        )
    recording = Recording("infected" in given.record, "households" in given.record, covariance)
    if has_outcomes(config):
        recording = recording._replace(infections=True)
    seed = required_seed(config)
    return Protocol(
        seed,
        times.samples,
        times.t_max,
        burn_in,
        initial,
        recording,
        quasi_stationary,
        given.replicas,
    )


def _fastest_pace(point: Point) -> float:
    """Of one person's moves in an exact run, under any change and in any part of a season."""
    pace = (point.activity + point.importation) * max(largest_factors(point.programme))
    if point.season is not None:
        pace = pace * max(map(max, point.season.parts)) + 1 / point.season.part_length
    return pace + max(
        (c.detection.alone + c.detection.together for c in point.programme), default=0
    )


def _check_point(point: Point, protocol: Protocol) -> None:
    engine_for(point).check(point)
    people = point.households.people
    if point.layout.is_mixing and protocol.recording.households:
        raise SettingError(
            "simulation.record",
            "random mixing has no positions, so it cannot record households. Use a numeric L; "
            "for odd m, L = (m - 1) / 2 is the same model.",
        )
    if (protocol.initial.count or 0) > people:
        raise SettingError("initial.count", f"is more than the {people:,} people. Lower it.")
    pace = 1 / point.tau if point.tau else _fastest_pace(point)
    if protocol.t_max * pace * (1 if point.method == "tau_leap" else people) > _MOST_TICKS:
        problem = f"one replica could take over {_MOST_TICKS:g} moves. Lower t_max or the rates."
        raise SettingError("simulation.t_max", problem)


def build_points(config: Config, population: Population, protocol: Protocol) -> list[Point]:
    grid, method = population.grid, config.simulation.method
    plans = programmes(grid, protocol.t_max, population.models.types)
    pairs = zip(population.points, plans, strict=True)
    points = [point._replace(programme=plan, method=method) for point, plan in pairs]
    # These are alike at all points, so that plans share an engine and pair replica by replica.
    shared: dict[str, Any] = {
        "has_outcomes": has_outcomes(config),
        "tracks_people": method == "exact" and any(map(needs_people, points)),
    }
    points = [point._replace(**shared) for point in points]
    points = with_steps(config, grid, points)
    distinct: dict[tuple[Any, ...], Point] = {}
    for index, point in enumerate(points):
        key = id(population.points[index]), id(point.programme), point.tau, point.order
        if key not in distinct:
            with grid.checking(index):
                _check_point(point, protocol)
        points[index] = distinct.setdefault(key, point)
    return points


def cut_into_tasks(points: Sequence[Point], replicas: int, protocol: Protocol) -> list[list[Task]]:
    """Each point's tasks. The cut depends on the config alone, never on the machine.

    Points that are one object share their tasks, as a baseline does along a sweep of a plan.
    """
    firsts: dict[int, int] = {}
    for index, point in enumerate(points):
        firsts.setdefault(id(point), index)
    sizes = {}
    for index in firsts.values():
        point = points[index]
        size = min(
            replicas * len(firsts) / _FEWEST_UNITS,
            _UNIT_SECONDS / protocol.seconds(point),
            _UNIT_BYTES / protocol.result_bytes(engine_for(point)),
        )
        sizes[index] = 1 << int(math.log2(max(size, protocol.pool(engine_for(point)))))
    if sum(-(-replicas // size) for size in sizes.values()) > limits.UNITS:
        raise SettingError(
            "simulation.replicas",
            f"the run would have over {limits.UNITS:,} work units of up to a minute or 32 MB each. "
            "Lower replicas, or split the sweep among several configs.",
        )
    tasks = {
        index: [
            Task(f"p{index}-r{first}", points[index], first, min(first + size, replicas))
            for first in range(0, replicas, size)
        ]
        for index, size in sizes.items()
    }
    return [tasks[firsts[id(point)]] for point in points]
