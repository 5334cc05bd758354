"""From a config's interventions to the checked programme of each point."""

import math
from typing import Any

import numpy as np

from hhjax import limits
from hhjax.config.grid import Grid
from hhjax.config.intervention_section import Intervention
from hhjax.config.values import expand, is_sweep, tidy
from hhjax.errors import SettingError
from hhjax.model.programme import Factors, Programme, programme


def _check_keys(key: str, entry: Intervention) -> None:
    scales = entry.scale is not None and bool(entry.scale.model_dump(exclude_none=True))
    if entry.at is None:
        raise SettingError(f"{key}.at", "is missing. Give the time at which it starts.")
    if entry.scale is not None and not scales:
        raise SettingError(f"{key}.scale", "names no rate. Give a factor, as in {b: 0.5}.")
    if entry.treat is None:
        if not scales:
            raise SettingError(key, "does nothing. Give it `treat` or `scale`.")
        for name in sorted({"every", "by"} & entry.model_fields_set):
            raise SettingError(f"{key}.{name}", "has no effect without `treat`. Remove it.")
    if is_sweep(entry.at) and (scales or entry.every is not None):
        other = "scale" if scales else "every"
        raise SettingError(f"{key}.at", f"must be one time beside `{other}`. Give the first.")
    if entry.until is not None and not scales and entry.every is None:
        raise SettingError(f"{key}.until", "has no effect without `every` or `scale`. Add one.")
    if entry.until is not None and (entry.until < entry.at or (scales and entry.until == entry.at)):
        problem = f"{entry.until:g} is not after at = {entry.at:g}. Raise it, or remove it."
        raise SettingError(f"{key}.until", problem)


def _span(entry: Intervention, t_max: float) -> float:
    """The time over which it repeats."""
    return min(t_max, math.inf if entry.until is None else entry.until) - entry.at


def _check_times(key: str, entries: list[Intervention], t_max: float) -> None:
    treatments = 0.0
    for index, entry in enumerate(entries):
        starts = np.atleast_1d(expand(entry.at))
        last, end = tidy(np.array([starts.max(), t_max]))
        if last > end:
            problem = f"{last:g} is after t_max = {t_max:g}. Raise t_max, or take it out."
            raise SettingError(f"{key}.{index}.at", problem)
        if entry.treat is not None:
            treatments += len(starts)
        if entry.every is not None:
            treatments += math.floor(_span(entry, t_max) / expand(entry.every).min())
        if treatments > limits.TREATMENTS:
            raise SettingError(
                f"{key}.{index}.{'at' if entry.every is None else 'every'}",
                f"makes more than the {limits.TREATMENTS:,} treatments that a plan may have. Treat "
                "less often, or raise gamma with `scale` for a treatment that never pauses.",
            )


def _check_importation(key: str, entries: list[Intervention], has_importation: bool) -> None:
    for index, entry in enumerate(entries):
        if entry.scale and entry.scale.importation is not None and not has_importation:
            problem = "has no effect without model.importation. Add that, or remove this."
            raise SettingError(f"{key}.{index}.scale.importation", problem)


def _filled(entry: Intervention, swept: dict[str, float]) -> dict[str, Any]:
    chosen = {name: value for name, value in swept.items() if is_sweep(getattr(entry, name))}
    return entry.model_dump() | {"at": expand(entry.at)} | chosen


def _unswept(grid: Grid) -> list[str]:
    return [
        f"{key} does not sweep {name}, so it keeps its own value all along that dimension."
        for name in ("treat", "every")
        for key, entries in grid.config.plans().items()
        if name in grid.dims
        and any(entry.treat is not None for entry in entries)
        and not any(is_sweep(getattr(entry, name)) for entry in entries)
    ]


def largest_factors(*plans: Programme) -> Factors:
    """Of each rate, counting the factor of 1 that holds before the first change."""
    distinct = {id(plan): plan for plan in plans}.values()
    factors = {change.factors for plan in distinct for change in plan}
    return Factors(*map(max, zip(Factors(), *factors, strict=True)))


def _programme(
    key: str, entries: list[Intervention], swept: dict[str, float], t_max: float
) -> Programme:
    with np.errstate(over="ignore", invalid="ignore"):
        changes = programme([_filled(entry, swept) for entry in entries], t_max)
    if not all(factor <= limits.FACTOR for change in changes for factor in change.factors):
        problem = f"overlapping factors multiply to more than {limits.FACTOR:g}. Lower them."
        raise SettingError(key, problem)
    return changes


def _check_changes(key: str, changes: float) -> None:
    if changes > limits.CHANGES:
        problem = f"the sweep's plans make over {limits.CHANGES:,} changes. Split it."
        raise SettingError(key, problem)


def _fewest_changes(entries: list[Intervention], grid: Grid, t_max: float) -> float:
    """A lower bound on the changes that one plan makes, over all of its sweep."""
    intervals = np.unique(grid.axes.get("every", [math.inf]))
    treatments = np.zeros(len(intervals))
    scale_times = set()
    for entry in entries:
        if entry.treat is not None:
            treatments += np.size(expand(entry.at))
        if entry.every is not None:
            every = intervals if is_sweep(entry.every) else entry.every
            treatments += np.floor(_span(entry, t_max) / every)
        if entry.scale is not None:
            scale_times |= {t for t in (entry.at, entry.until) if t is not None and t <= t_max}
    coverages = len(np.unique(grid.axes.get("treat", [0])))
    return coverages * float(np.maximum(treatments, len(scale_times)).sum())


def programmes(grid: Grid, t_max: float) -> list[Programme]:
    """One for each point, in the archive's order. Points with the same plan share one object."""
    config = grid.config
    plans = config.plans()
    for key, entries in plans.items():
        for index, entry in enumerate(entries):
            _check_keys(f"{key}.{index}", entry)
        _check_times(key, entries, t_max)
        _check_importation(key, entries, "importation" in grid.values)
    grid.notes += _unswept(grid)
    if not config.has_interventions:
        return [()] * grid.size
    keys = [f"cases.{case}.interventions" for case in config.cases]
    keys = [key if key in plans else "interventions" for key in keys] or ["interventions"]
    fewest = 0.0
    for key in dict.fromkeys(keys):  # before any is built, which takes seconds for a million
        fewest += _fewest_changes(plans.get(key, []), grid, t_max)
        _check_changes(key, fewest)
    columns: dict[str, list[float]] = {
        name: grid.column(name).tolist() for name in ("treat", "every") if name in grid.dims
    }
    built: dict[tuple[Any, ...], Programme] = {}
    found = []
    changes = 0
    for point in range(grid.size):
        key = keys[point * len(keys) // grid.size]  # the cases are the first dimension
        swept = {name: column[point] for name, column in columns.items()}
        if (plan := (key, *swept.values())) not in built:
            built[plan] = _programme(key, plans.get(key, []), swept, t_max)
            changes += len(built[plan])
            _check_changes(key, changes)
        found.append(built[plan])
    return found
