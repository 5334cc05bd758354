"""The level over time, through any season and any programme. Its memory does not grow with time."""

import math

import numpy as np

from hhjax.model.field import Field
from hhjax.model.programme import Change, Factors, Programme
from hhjax.scf.sparse.classes import nevers_of
from hhjax.scf.sparse.periodic import periodic
from hhjax.scf.sparse.stepping import GONE, State, Stretch, steps
from hhjax.scf.sparse.system import System, system_of

_REPEATS = 1e-9  # the change in a period, over the level, below which later ones are the same
_WAVERS = 300


def course(
    field: Field, times: np.ndarray, fraction: float | None, programme: Programme = ()
) -> np.ndarray:
    system = system_of(field)
    if fraction is not None:
        state = State(system.from_fraction(fraction))
    else:
        state = State(system.steady()) if field.season is None else periodic(field).start
    if nevers := nevers_of(programme):
        classes, parent, chances = system.classes.split(nevers)
        system = System(field, classes)
        state = state._replace(chances=state.chances[:, parent] * chances)
    times, places = np.unique(times, return_inverse=True)
    changes = [Change(0.0, Factors()), *(c for c in programme if c.time <= times[-1])]
    ends = [*(change.time for change in changes[1:]), times[-1]]
    edges = [*np.searchsorted(times, [change.time for change in changes]), len(times)]
    move = _at_fixed_rates if field.season is None else _through_seasons
    levels = []
    for index, change in enumerate(changes):
        if change.treat:
            state = state.rescaled(system, is_imported=False)
            state = state._replace(chances=system.treated(state.chances, change))
        stretch = Stretch(change.time, ends[index], change.factors, change.detection)
        own = times[edges[index] : edges[index + 1]]
        state, found = move(system, state, stretch, own, index == len(changes) - 1)
        levels.append(found)
    return np.concatenate(levels).clip(0, 1)[places]


def _at_fixed_rates(
    system: System, state: State, stretch: Stretch, times: np.ndarray, is_last: bool
) -> tuple[State, np.ndarray]:
    """The state at the end, and the level at each of these rising times."""
    levels = np.empty(len(times))
    done = np.searchsorted(times, stretch.start, "right")
    levels[:done] = state.level(system)
    depth = state.depth
    for step in steps(system, state, stretch):
        state = step.state
        if (due := np.searchsorted(times, step.end, "right")) > done:
            levels[done:due] = step.levels(system, times[done:due])
            done = due
        if is_last and state.depth > depth + GONE:
            break
    levels[done:] = state.level(system)
    return state, levels


def _through_seasons(
    system: System, state: State, stretch: Stretch, times: np.ndarray, is_last: bool
) -> tuple[State, np.ndarray]:
    """A period at a time, until one repeats the last or the infection is gone for good."""
    assert system.field.season is not None
    period = system.field.season.period
    tolerance = _REPEATS * min(1, period * np.max(system.field.gamma))
    levels = np.zeros(len(times))
    done = 0
    count = 0
    rise = 0.0
    while (start := stretch.start + count * period) + period < stretch.end:
        count += 1
        whole = stretch._replace(start=start, end=stretch.start + count * period)
        due = int(np.searchsorted(times, whole.end))
        before = state
        state, levels[done:due] = _through_parts(system, state, whole, times[done:due])
        done = due
        if is_last and state.depth > max(before.depth, GONE):
            return state, levels
        last_rise = rise
        moved, rise = _relative_change(system, before, state)
        # A level that wavers has reached the solver's own error.
        if moved <= tolerance or (moved <= _WAVERS * tolerance and rise * last_rise < 0):
            phases = start + (times[done:] - start) % period
            order = np.argsort(phases)
            levels[done + order] = _through_parts(system, state, whole, phases[order])[1]
            rest = whole._replace(end=start + (stretch.end - start) % period)
            return _through_parts(system, state, rest, times[:0])[0], levels
    state, levels[done:] = _through_parts(
        system, state, stretch._replace(start=start), times[done:]
    )
    return state, levels


def _relative_change(system: System, before: State, after: State) -> tuple[float, float]:
    """The size of the change in the infected states, and that in the level, over the level."""
    if abs(after.depth - before.depth) > 100:
        return math.inf, 0.0
    change = after.chances - before.chances * math.exp(after.depth - before.depth)
    level = system.level(after.chances) or np.finfo(float).tiny
    return system.level(np.abs(change)) / level, system.level(change) / level


def _through_parts(
    system: System, state: State, stretch: Stretch, times: np.ndarray
) -> tuple[State, np.ndarray]:
    season = system.field.season
    assert season is not None
    length = season.part_length
    levels = np.empty(len(times))
    done = 0
    start = stretch.start
    for part in range(math.floor(start / length), math.floor(stretch.end / length) + 1):
        end = min(max((part + 1) * length, start), stretch.end)
        factors = np.multiply(stretch.factors, season.parts[part % len(season.parts)])
        own = Stretch(start, end, Factors(*factors), stretch.detection)
        due = int(np.searchsorted(times, end))
        state, levels[done:due] = _at_fixed_rates(system, state, own, times[done:due], False)
        start, done = end, due
    levels[done:] = state.level(system)
    return state, levels
