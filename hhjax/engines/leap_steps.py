"""A leap's steps. They end on one grid of whole ticks, and a change splits the step that holds it.

So an epoch has a *head*, up to the first point of the grid or to its own end; then whole steps;
then a *tail*. Steps of one length under the same rates are one `Step`, and share a table.

A part of a season is a whole number of ticks, so it splits no step, and every period has the same
tables. The whole steps of an epoch are one `Step` for each part, in a row.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines import epochs
from hhjax.kernels.state import LaneRates
from hhjax.model.programme import Detection, Factors, Programme
from hhjax.model.season import Season

# A change this close to the grid is on it, as 0.3 is on steps of 0.1. It is below a sample's slack.
_ROUNDING = 2e-15
_PART_ROUNDING = 1e-9  # so that a step which is copied with ten digits still divides a part
_MOST_TICKS = 2**53


class Step(NamedTuple):
    ticks: float
    factors: Factors
    detection: Detection = Detection()


class Cut(NamedTuple):
    steps: tuple[Step, ...]  # the distinct ones
    epochs: LaneRates  # the timetable, with the index of each epoch's steps and the end of its head


def part_steps(season: Season | None, tau: float) -> int:
    """The fewest steps of at most `tau` that make one part."""
    if season is None:
        return 1
    return math.ceil(season.part_length / tau * (1 - _PART_ROUNDING))


def dividing_step(season: Season | None, tau: float) -> float:
    """`tau` if a part is a whole number of such steps, and else the next shorter one that is."""
    if season is None:
        return tau
    step = season.part_length / part_steps(season, tau)
    return tau if math.isclose(step, tau, rel_tol=2 * _PART_ROUNDING) else step


def season_rates(season: Season | None, tau: float) -> LaneRates:
    return {
        "parts": np.int64(len(season.parts) if season else 1),
        "part_steps": np.int64(min(part_steps(season, tau), _MOST_TICKS)),
    }


def cut(programme: Programme, tau: float, season: Season | None = None) -> Cut:
    # With no programme, one cut serves every step, so that a long sweep is checked quickly.
    return _cut(programme, tau if programme else 1.0, season)


def _in_force(programme: Programme) -> np.ndarray:
    """A row for each epoch: its factors, and then its detection."""
    rows = [(*change.factors, *change.detection) for change in programme]
    return np.array([(*Factors(), *Detection()), *rows], np.float64)


def _distinct_steps(
    ticks: np.ndarray, in_force: np.ndarray, part: np.ndarray, season: Season | None
) -> tuple[tuple[Step, ...], np.ndarray]:
    """From the length, the row of `_in_force` and the part of some steps. With each one's index."""
    parts = np.array(season.parts if season else [Factors()])
    is_whole = ticks == 1
    wholes, block = np.unique(in_force[is_whole], axis=0, return_inverse=True)
    every_part = np.tile(np.arange(len(parts)), len(wholes))
    whole_rows = np.c_[np.ones(len(every_part)), every_part, wholes.repeat(len(parts), 0)]
    shorts, place = np.unique(np.c_[ticks, part, in_force][~is_whole], axis=0, return_inverse=True)
    index = np.zeros(len(ticks), np.int32)
    index[is_whole] = len(parts) * block.ravel() + part[is_whole]
    index[~is_whole] = len(whole_rows) + place.ravel()
    rows = np.concatenate([whole_rows, shorts])
    rows[:, 2:6] *= parts[rows[:, 1].astype(int)]
    return tuple(Step(x[0], Factors(*x[2:6]), Detection(*x[6:])) for x in rows.tolist()), index


@functools.lru_cache(maxsize=16)
def _cut(programme: Programme, tau: float, season: Season | None) -> Cut:
    timetable = epochs.timetable(programme, 1 / tau)
    count = len(programme) + 1
    changes = timetable["ends"][: count - 1]
    is_on_grid = np.abs(changes - np.rint(changes)) <= _ROUNDING * changes
    changes = np.where(is_on_grid, np.rint(changes), changes)
    starts, ends = np.r_[0, changes], np.r_[changes, np.inf]
    head_ends = np.minimum(np.floor(starts) + 1, ends)
    tails = np.r_[changes - (np.ceil(changes) - 1), 0] * (ends > head_ends)
    # In 24 bits, so that lengths which differ only by the rounding of their times are one.
    ticks = np.stack([head_ends - starts, ends >= head_ends + 1, tails]).astype(np.float32)
    step_ends = np.stack([head_ends, np.ones(count), np.r_[changes, 1]])
    part = _part(np, step_ends, season_rates(season, tau))
    in_force = np.stack([_in_force(programme)] * 3)
    is_taken = ticks > 0
    steps, found = _distinct_steps(ticks[is_taken], in_force[is_taken], part[is_taken], season)
    index = np.zeros(ticks.shape, np.int32)
    index[is_taken] = found
    columns = {"ends": ends, "head_ends": head_ends}
    columns |= dict(zip(("head", "whole", "tail"), index, strict=True))
    length = len(timetable["ends"])
    return Cut(steps, timetable | {name: epochs.padded(x, length) for name, x in columns.items()})


def _part(xp: Any, step_end: Any, rates: LaneRates) -> Any:
    """The part of the season that holds the step which ends at this tick."""
    earlier_ticks = xp.ceil(step_end).astype(np.int64) - 1
    return (earlier_ticks // rates["part_steps"] % rates["parts"]).astype(np.int32)


def next_stop(clock: Array, ends: Array) -> Array:
    """Where the step that starts now ends. At an epoch's end, it is past that end."""
    whole = jnp.floor(clock) + 1
    return jnp.where(clock < ends, jnp.minimum(whole, ends), whole)


def step_ending(clock: Array, rates: LaneRates) -> Array:
    """The index of each lane's step."""
    whole = rates["whole"] + _part(jnp, clock, rates)
    later = jnp.where(clock == rates["ends"], rates["tail"], whole)
    return jnp.where(clock == rates["head_ends"], rates["head"], later)


def round_step(tau: Any) -> Any:
    """The largest of 1, 2, 2.5 or 5 times a power of 10 up to `tau`. Round times fit it."""
    leads = 1, 2, 2.5, 5
    steps = np.array([float(f"{lead}e{power}") for power in range(-60, 60) for lead in leads])
    return steps[np.searchsorted(steps, tau * (1 + 1e-12), "right") - 1]
