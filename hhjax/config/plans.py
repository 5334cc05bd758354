"""From a config's interventions to the checked programme of each point."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hhjax import limits
from hhjax.config.grid import Grid
from hhjax.config.intervention_section import SWEEPS, Intervention
from hhjax.config.values import expand, is_sweep, shown, tidy
from hhjax.errors import SettingError, suggest
from hhjax.model.programme import Factors, Programme, programme
from hhjax.text import printable

_ROUND_KEYS = ("every", "never", "who", "screen")


def _check_keys(key: str, entry: Intervention) -> None:
    scales = entry.scale is not None and bool(entry.scale.model_dump(exclude_none=True))
    detects = entry.detect is not None
    given = entry.model_fields_set
    if entry.at is None:
        raise SettingError(f"{key}.at", "is missing. Give the time at which it starts.")
    if entry.scale is not None and not scales:
        raise SettingError(f"{key}.scale", "names no rate. Give a factor, as in {b: 0.5}.")
    if detects:
        for name in (name for name in ("treat", *_ROUND_KEYS) if name in given):
            problem = "cannot go with `detect`, which has no rounds. Put it in an entry of its own."
            raise SettingError(f"{key}.{name}", problem)
    elif entry.treat is None:
        if not scales and not given & {"efficacy", "never", "who", "screen"}:
            raise SettingError(key, "does nothing. Give it `treat`, `detect` or `scale`.")
        for name in sorted({*_ROUND_KEYS, "by", "efficacy"} & given):
            problem = "has no effect without `treat`. Remove it, or give the share that is reached."
            raise SettingError(f"{key}.{name}", problem)
    lasts = scales or detects
    if is_sweep(entry.at) and (lasts or entry.every is not None):
        other = "scale" if scales else "detect" if detects else "every"
        raise SettingError(f"{key}.at", f"must be one time beside `{other}`. Give the first.")
    if entry.until is None:
        return
    if not lasts and entry.every is None:
        problem = "has no effect without `every`, `scale` or `detect`. Add one."
        raise SettingError(f"{key}.until", problem)
    if entry.until < entry.at or (lasts and entry.until == entry.at):
        problem = f"{entry.until:g} is not after at = {entry.at:g}. Raise it, or remove it."
        raise SettingError(f"{key}.until", problem)


def _check_types(key: str, entry: Intervention, types: Sequence[str]) -> None:
    if entry.who and not types:
        problem = "needs types of people. Give model.members, or model.people with a column `type`."
        raise SettingError(f"{key}.who", problem)
    for name in (name for name in entry.who or () if name not in types):
        problem = f"the population has no type {shown(name)}. {suggest(name, types)}"
        raise SettingError(f"{key}.who", printable(problem))


def _check_overlaps(key: str, entries: list[Intervention]) -> None:
    """A household that is found is dosed with one efficacy."""
    found = [
        (entry.at, entry.until or math.inf, 1.0 if entry.efficacy is None else entry.efficacy, i)
        for i, entry in enumerate(entries)
        if entry.detect is not None and entry.by == "household"
    ]
    for one, other in itertools.combinations(found, 2):
        if max(one[0], other[0]) < min(one[1], other[1]) and one[2] != other[2]:
            raise SettingError(
                f"{key}.{other[3]}.efficacy",
                f"differs from that of {key}.{one[3]}, which detects by household at the same "
                "time. Give both one efficacy, or end one with `until`.",
            )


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
    keys = entry.model_dump() | {"at": expand(entry.at)}
    keys |= {name: value for name, value in swept.items() if name != "scale" and entry.sweep(name)}
    for rate in entry.scale.swept if entry.scale else ():
        keys["scale"][rate] = swept["scale"]
    return keys


def _swept(entries: list[Intervention]) -> list[str]:
    return [name for name in SWEEPS if any(entry.sweep(name) for entry in entries)]


def _unswept(grid: Grid) -> list[str]:
    def could_sweep(entry: Intervention, name: str) -> bool:
        if name in ("detect", "scale"):
            return getattr(entry, name) is not None
        return entry.treat is not None or (name == "efficacy" and entry.detect is not None)

    return [
        f"{key} does not sweep {name}, so it keeps its own value all along that dimension."
        for name in SWEEPS
        for key, entries in grid.config.plans().items()
        if name in grid.dims
        and any(could_sweep(entry, name) for entry in entries)
        and name not in _swept(entries)
    ]


def largest_factors(*plans: Programme) -> Factors:
    """Of each rate, counting the factor of 1 that holds before the first change."""
    distinct = {id(plan): plan for plan in plans}.values()
    factors = {change.factors for plan in distinct for change in plan}
    return Factors(*map(max, zip(Factors(), *factors, strict=True)))


def _programme(
    key: str,
    entries: list[Intervention],
    swept: dict[str, float],
    t_max: float,
    types: Sequence[str],
) -> Programme:
    with np.errstate(over="ignore", invalid="ignore"):
        changes = programme([_filled(entry, swept) for entry in entries], t_max, types)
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
    sweeps = {name: np.unique(grid.axes[name]) for name in _swept(entries)}
    intervals = sweeps.pop("every", np.array([math.inf]))
    treatments = np.zeros(len(intervals))
    scale_times = set()
    for entry in entries:
        if entry.treat is not None:
            treatments += np.size(expand(entry.at))
        if entry.every is not None:
            every = intervals if is_sweep(entry.every) else entry.every
            treatments += np.floor(_span(entry, t_max) / every)
        if entry.scale is not None or entry.detect is not None:
            scale_times |= {t for t in (entry.at, entry.until) if t is not None and t <= t_max}
    variants = math.prod(map(len, sweeps.values()))
    return variants * float(np.maximum(treatments, len(scale_times)).sum())


def programmes(grid: Grid, t_max: float, types: Sequence[str] = ()) -> list[Programme]:
    """One for each point, in the archive's order. Points with the same plan share one object.

    `types` are the names of the population's types of people.
    """
    config = grid.config
    plans = config.plans()
    for key, entries in plans.items():
        for index, entry in enumerate(entries):
            _check_keys(f"{key}.{index}", entry)
            _check_types(f"{key}.{index}", entry, types)
        _check_overlaps(key, entries)
        _check_times(key, entries, t_max)
        _check_importation(key, entries, bool({"importation", "imported"} & {*grid.values}))
    grid.notes += _unswept(grid)
    if not config.has_interventions:
        return [()] * grid.size
    keys = [f"cases.{case}.interventions" for case in config.cases]
    keys = [key if key in plans else "interventions" for key in keys] or ["interventions"]
    fewest = 0.0
    for key in dict.fromkeys(keys):  # before any is built, which takes seconds for a million
        fewest += _fewest_changes(plans.get(key, []), grid, t_max)
        _check_changes(key, fewest)
    columns = {name: grid.column(name).tolist() for name in SWEEPS if name in grid.dims}
    sweeps = {key: _swept(plans.get(key, [])) for key in keys}
    built: dict[tuple[Any, ...], Programme] = {}
    found = []
    changes = 0
    for point in range(grid.size):
        key = keys[point * len(keys) // grid.size]  # the cases are the first dimension
        swept = {name: columns[name][point] for name in sweeps[key]}
        if (plan := (key, *swept.values())) not in built:
            built[plan] = _programme(key, plans.get(key, []), swept, t_max, types)
            changes += len(built[plan])
            _check_changes(key, changes)
        found.append(built[plan])
    return found
