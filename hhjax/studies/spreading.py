"""An outbreak from chosen households: `initial.households` and `record: [spreading]`."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hhjax.archive.summary import table_text
from hhjax.config.sections import Config
from hhjax.config.values import shown
from hhjax.engines.initial import Initial
from hhjax.ensemble.outcomes import mean_path
from hhjax.ensemble.task import Protocol, Task
from hhjax.errors import SettingError
from hhjax.model.point import Point
from hhjax.studies.base import Load
from hhjax.studies.cautions import at_points
from hhjax.studies.population import Population
from hhjax.tables.cells import normal_spelling
from hhjax.tables.column import trim
from hhjax.workspace import Arrays

_KEY = "initial.households"
_FEW_ALIVE = 10
_WIDEST = 1 / 50  # of the side's square, along each axis; a full population has 1 / 12


def _by_name(given: Sequence[str], names: np.ndarray) -> list[int]:
    places = {name: place for place, name in enumerate(names.tolist())}
    for name in map(trim, given):
        if name not in places:
            near = [other for other in places if normal_spelling(other) == normal_spelling(name)]
            example = (
                f"Did you mean {shown(near[0])}?" if near else f"One is {shown(str(names[0]))}."
            )
            raise SettingError(_KEY, f"the network has no household {shown(name)}. {example}")
    return [places[trim(name)] for name in given]


def _by_number(given: Sequence[str], m: int) -> list[int]:
    for name in given:
        if not (name.isascii() and name.isdecimal() and len(name) < 20 and int(name) < m):
            problem = f"there is no household {shown(name)}. Give numbers from 0 to {m - 1:,}."
            raise SettingError(_KEY, problem)
    return list(map(int, given))


def _places(config: Config, population: Population) -> tuple[int, ...]:
    """Of the starting households, in the layout's order."""
    start = config.initial
    if start.fraction is not None or start.count is not None or start.steady:
        raise SettingError(_KEY, "cannot go with fraction, count or steady. Keep one of them.")
    if any(point.layout.is_mixing for point in population.points):
        raise SettingError(
            _KEY,
            "under `L: all` households have no names or places. Use initial.count, or a numeric "
            "L; for odd m, L = (m - 1) / 2 is the same model.",
        )
    if config.layout == "network":
        places = _by_name(start.households, population.household_names)
    else:
        places = _by_number(start.households, min(point.m for point in population.points))
    if len(set(places)) < len(places):
        raise SettingError(_KEY, "lists one household in two spellings. Give each once.")
    return tuple(places)


def is_recorded(config: Config) -> bool:
    return "spreading" in config.simulation.record


def _check_record(config: Config, protocol: Protocol) -> None:
    if config.study != "ensemble":
        problem = f"`spreading` has no effect in `study: {config.study}`. Use `study: ensemble`."
    elif config.initial.households is None:
        problem = "`spreading` needs a place to spread from. Give initial.households, as in [0]."
    elif protocol.quasi_stationary:
        problem = "`spreading` counts the replicas that die. Remove quasi_stationary."
    else:
        return
    raise SettingError("simulation.record", problem)


def with_start(protocol: Protocol, config: Config, population: Population) -> Protocol:
    """With the config's starting households, and with what `measure` needs recorded."""
    recording = protocol.recording
    if is_recorded(config):
        _check_record(config, protocol)
        has_distances = bool(population.points[0].layout.shape)
        recording = recording._replace(infected=True, spreading=has_distances)
    if config.initial.households is None:
        return protocol
    initial = Initial(households=_places(config, population))
    return dataclasses.replace(protocol, initial=initial, recording=recording)


def starting_share(point: Point, places: Sequence[int]) -> float:
    """Of all people, on average over the arrangements."""
    if point.layout.sizes is None:
        return len(places) / point.m
    return int(point.layout.sizes[list(places)].sum()) / point.households.people


def measure(tasks: Sequence[Task], load: Load) -> dict[str, np.ndarray]:
    """Of one point."""
    point = tasks[0].point
    found = mean_path((load(task.name)["infected"] for task in tasks), point.households.people)
    if point.layout.shape:
        found |= _mean_square_distance(load(task.name) for task in tasks)
    return found


def _mean_square_distance(blocks: Iterable[Arrays]) -> dict[str, np.ndarray]:
    """Over the infected of all replicas, from the tasks' arrays, one task at a time."""
    sums: Any = 0
    for block in blocks:
        cases = block["infected"].astype(np.float64)
        distances = block["distance_squares"]
        terms = cases > 0, cases, distances, cases**2, cases * distances, distances**2
        sums += np.array([term.sum(0) for term in terms])
    alive, cases, distances, case_squares, products, distance_squares = sums
    mean = distances / np.where(alive > 0, cases, math.nan)
    scatter = np.maximum(distance_squares - 2 * mean * products + mean**2 * case_squares, 0)
    variance = scatter * alive / np.where(alive > 1, alive - 1, math.nan)
    return {"distance_squared": mean, "distance_squared_se": np.sqrt(variance) / cases}


def cautions(dataset: xr.Dataset) -> list[str]:
    last = dataset.isel(time=-1, drop=True)
    found = []
    if "survival" in last:
        found += at_points(
            (last.survival * dataset.sizes["replica"]).round() < _FEW_ALIVE,
            f"Under {_FEW_ALIVE} replicas are alive at the last sample, so the late errors are "
            "rough. Raise replicas, or lower t_max.",
        )
    if "distance_squared" in dataset:
        dimensions = int(dataset.attrs.get("layout_dimensions", 1))
        widest = _WIDEST * dimensions * dataset.m.astype(float) ** (2 / dimensions)
        found += at_points(
            (dataset.distance_squared > widest).any("time"),
            "The infected reach the far side of the population, where distance_squared stops "
            "growing. Raise m to follow the spread further.",
        )
    return found


def report(dataset: xr.Dataset) -> str:
    last = dataset.isel(time=-1)
    table = table_text(last, ("f_mean", "survival", "distance_squared"))
    return f"{table}\n\nThese are over all replicas, at time {float(last.time):g}."
