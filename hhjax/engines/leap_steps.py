"""A leap's steps. They end on one grid of whole ticks, and a change splits the step that holds it.

So an epoch has a *head*, up to the first point of the grid or to its own end; then whole steps;
then a *tail*. Steps of one length under the same factors are one `Step`, and share a table.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines import epochs
from hhjax.kernels.state import LaneRates
from hhjax.model.programme import Factors, Programme

# A change this close to the grid is on it, as 0.3 is on steps of 0.1. It is below a sample's slack.
_ROUNDING = 2e-15


class Step(NamedTuple):
    ticks: float
    factors: Factors


class Cut(NamedTuple):
    steps: tuple[Step, ...]  # the distinct ones
    epochs: LaneRates  # the timetable, with the index of each epoch's steps and the end of its head


def cut(programme: Programme, tau: float) -> Cut:
    return _cut(programme, tau if programme else 1.0)  # so that a long sweep is checked quickly


@functools.lru_cache(maxsize=16)
def _cut(programme: Programme, tau: float) -> Cut:
    timetable = epochs.timetable(programme, 1 / tau)
    count = len(programme) + 1
    changes = timetable["ends"][: count - 1]
    is_on_grid = np.abs(changes - np.rint(changes)) <= _ROUNDING * changes
    changes = np.where(is_on_grid, np.rint(changes), changes)
    starts, ends = np.r_[0, changes], np.r_[changes, np.inf]
    head_ends = np.minimum(np.floor(starts) + 1, ends)
    tails = np.r_[changes % 1, 0] * (ends > head_ends)
    # In 24 bits, so that lengths which differ only by the rounding of their times are one.
    ticks = np.stack([head_ends - starts, ends >= head_ends + 1, tails]).astype(np.float32)
    factors = np.broadcast_to(np.stack(epochs.factors(programme), 1)[:count], (3, count, 4))
    rows = np.concatenate([ticks[..., None], factors], 2)
    is_taken = ticks > 0
    distinct, found = np.unique(rows[is_taken], axis=0, return_inverse=True)
    index = np.zeros(ticks.shape, np.int32)
    index[is_taken] = found.ravel()
    head, whole, tail = index
    columns = {"ends": ends, "head_ends": head_ends, "head": head, "whole": whole}
    columns["tail"] = np.where(is_taken[2], tail, whole)
    length = len(timetable["ends"])
    return Cut(
        tuple(Step(row[0], Factors(*row[1:])) for row in distinct.tolist()),
        timetable | {name: epochs.padded(values, length) for name, values in columns.items()},
    )


def next_stop(clock: Array, ends: Array) -> Array:
    """Where the step that starts now ends. At an epoch's end, it is past that end."""
    whole = jnp.floor(clock) + 1
    return jnp.where(clock < ends, jnp.minimum(whole, ends), whole)


def step_ending(clock: Array, rates: LaneRates) -> Array:
    """The index of each lane's step."""
    later = jnp.where(clock == rates["ends"], rates["tail"], rates["whole"])
    return jnp.where(clock == rates["head_ends"], rates["head"], later)


def round_step(tau: Any) -> Any:
    """The largest of 1, 2, 2.5 or 5 times a power of 10 up to `tau`. Round times fit it."""
    leads = 1, 2, 2.5, 5
    steps = np.array([float(f"{lead}e{power}") for power in range(-60, 60) for lead in leads])
    return steps[np.searchsorted(steps, tau * (1 + 1e-12), "right") - 1]
