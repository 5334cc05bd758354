"""The level over time, through any season and any programme. Its memory does not grow with time."""

import math
from collections.abc import Iterator

import numpy as np

from hhjax.model.field import Field
from hhjax.model.programme import Change, Factors, Programme
from hhjax.model.season import Season
from hhjax.scf.sparse.classes import nevers_of
from hhjax.scf.sparse.periodic import periodic
from hhjax.scf.sparse.stepping import GONE, Distribution, Stretch, steps
from hhjax.scf.sparse.system import System, system_of

_REPEATS = 1e-9  # the change in a period, over the level, below which later ones are the same
_WAVERS = 300


def start(
    field: Field, fraction: float | None, programme: Programme
) -> tuple[System, Distribution]:
    system = system_of(field)
    if fraction is not None:
        state = Distribution(system.from_fraction(fraction))
    else:
        state = Distribution(system.steady) if field.season is None else periodic(field).start
    if not (nevers := nevers_of(programme)):
        return system, state
    classes, parent, chances = system.classes.split(nevers)
    return System(field, classes), state._replace(chances=state.chances[:, parent] * chances)


def between_changes(
    programme: Programme, times: np.ndarray
) -> Iterator[tuple[Change, Stretch, slice]]:
    """Each change, the time up to the next, and the rising `times` that fall in it."""
    changes = [Change(0.0, Factors()), *(c for c in programme if c.time <= times[-1])]
    ends = [*(change.time for change in changes[1:]), times[-1]]
    edges = [*np.searchsorted(times, [change.time for change in changes]), len(times)]
    for change, end, first, last in zip(changes, ends, edges, edges[1:], strict=False):
        yield (
            change,
            Stretch(change.time, end, change.factors, change.detection),
            slice(first, last),
        )


def parts_of(season: Season | None, stretch: Stretch) -> Iterator[tuple[int, Stretch]]:
    """The stretch, cut where the season changes, with the number of each piece's part."""
    if season is None:
        yield 0, stretch
        return
    length = season.part_length
    now = stretch.start
    last = math.floor(stretch.end / length)
    for part in range(math.floor(now / length), last + 1):
        end = stretch.end if part == last else min(max((part + 1) * length, now), stretch.end)
        yield part % len(season.parts), stretch._replace(start=now, end=end)
        now = end


def course(
    field: Field, times: np.ndarray, fraction: float | None, programme: Programme = ()
) -> np.ndarray:
    system, state = start(field, fraction, programme)
    times, places = np.unique(times, return_inverse=True)
    move = _at_fixed_rates if field.season is None else _through_seasons
    levels = np.empty(len(times))
    for change, stretch, samples in between_changes(programme, times):
        if change.treat:
            state = state.rescaled(system, is_imported=False)
            state = state._replace(chances=system.treated(state.chances, change))
        is_last = samples.stop == len(times) > samples.start
        state, levels[samples] = move(system, state, stretch, times[samples], is_last)
    return levels.clip(0, 1)[places]


def _at_fixed_rates(
    system: System, state: Distribution, stretch: Stretch, times: np.ndarray, is_last: bool
) -> tuple[Distribution, np.ndarray]:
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
    system: System, state: Distribution, stretch: Stretch, times: np.ndarray, is_last: bool
) -> tuple[Distribution, np.ndarray]:
    """A period at a time, until one repeats the last or the infection is gone for good."""
    assert system.field.season is not None
    period = system.field.season.period
    tolerance = _REPEATS * min(1, period * np.max(system.field.gamma))
    levels = np.zeros(len(times))
    done = 0
    count = 0
    rise = 0.0
    while (now := stretch.start + count * period) + period < stretch.end:
        count += 1
        whole = stretch._replace(start=now, end=stretch.start + count * period)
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
            phases = now + (times[done:] - now) % period
            order = np.argsort(phases)
            levels[done + order] = _through_parts(system, state, whole, phases[order])[1]
            rest = whole._replace(end=now + (stretch.end - now) % period)
            return _through_parts(system, state, rest, times[:0])[0], levels
    state, levels[done:] = _through_parts(system, state, stretch._replace(start=now), times[done:])
    return state, levels


def _relative_change(
    system: System, before: Distribution, after: Distribution
) -> tuple[float, float]:
    """The size of the change in the infected states, and that in the level, over the level."""
    if abs(after.depth - before.depth) > 100:
        return math.inf, 0.0
    change = after.chances - before.chances * math.exp(after.depth - before.depth)
    level = system.level(after.chances) or np.finfo(float).tiny
    return system.level(np.abs(change)) / level, system.level(change) / level


def _through_parts(
    system: System, state: Distribution, stretch: Stretch, times: np.ndarray
) -> tuple[Distribution, np.ndarray]:
    season = system.field.season
    assert season is not None
    levels = np.empty(len(times))
    done = 0
    for part, piece in parts_of(season, stretch):
        own = piece._replace(factors=Factors(*np.multiply(piece.factors, season.parts[part])))
        due = int(np.searchsorted(times, own.end))
        state, levels[done:due] = _at_fixed_rates(system, state, own, times[done:due], False)
        done = due
    levels[done:] = state.level(system)
    return state, levels
