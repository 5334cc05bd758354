"""The exact chance of households' results over several visits, by the forward algorithm.

A portion is some households whose states fit side by side in one vector. Each of its rounds takes
them all through their next gap and visit. So one small program serves households of any size.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.likelihood import classes
from hhjax.likelihood.base import padded, safe_log, standard_length
from hhjax.likelihood.population import Steady
from hhjax.likelihood.process import (
    BLOCK,
    Chains,
    Dynamics,
    PackedEdges,
    lead_in,
    states_of,
    through_gap,
)
from hhjax.likelihood.sample import History

_LEAST_STATES, _LEAST_EDGES = 1024, 12 * BLOCK  # that a round has room for


class Gaps(NamedTuple):
    """For each state of each round."""

    slot: Any  # its household's place in the portion
    size: Any
    cases: Any
    gap: Any
    angle: Any  # of the season, at the gap's end
    phase: Any  # with `listed`, where a first round's chance is in the steady state
    listed: Any


class Portion(NamedTuple):
    first: Any  # round
    last: Any
    units: np.ndarray  # in the order of the slots
    seconds: float


class Visits(NamedTuple):
    """Round `i` has the states, edges and moves from `offsets[i]` up to `offsets[i + 1]`."""

    offsets: Any
    states: Gaps
    edges: PackedEdges
    moves: classes.Moves
    state_places: Any  # 0, 1, ... up to the room in a round
    edge_places: Any

    def log_chances(
        self, first: Array, last: Array, process: Dynamics, steady: Steady, frequency: Any
    ) -> Array:
        """Of each slot's results in these rounds, from one node's process and steady state."""
        room = len(self.state_places)
        powers = jnp.arange(len(process.rates.w))[None]
        outcomes = process.accuracy[:, 1:].T.reshape(4, 1) ** powers

        def one_round(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, ...]:
            joint, totals, logs = carry
            start, count = self.offsets[index], self.offsets[index + 1] - self.offsets[index]
            states = _window(self.states, start[0], self.state_places < count[0])
            edges = _window(self.edges, start[1], self.edge_places < count[1])
            chains = Chains(states.size, states.cases, edges, -(-count[1] // BLOCK))
            given = joint[:room] / jnp.where(totals > 0, totals, 1)[states.slot]
            chances = jnp.where(index == first, steady.listed[states.phase, states.listed], given)
            step = chains.stepper(process, frequency is not None)
            chances = through_gap(step, process, chances, states.gap, states.angle, frequency)

            def observe(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                is_used = block * BLOCK + jnp.arange(BLOCK) < count[2]
                source, target, share, found = _window(
                    self.moves, start[2] + block * BLOCK, is_used
                )
                for outcome in range(4):
                    share *= outcomes[outcome, found[:, outcome]]
                moved = share * chances[source]
                return sums[0].at[target].add(moved), sums[1].at[states.slot[source]].add(moved)

            nothing = jnp.zeros_like(joint), jnp.zeros_like(totals)
            joint, totals = lax.fori_loop(jnp.int32(0), -(-count[2] // BLOCK), observe, nothing)
            is_visited = jnp.arange(len(logs)) <= states.slot.max()
            return joint, totals, logs + safe_log(jnp.where(is_visited, totals, 1))

        slots = jnp.zeros(room // 2, outcomes.dtype)
        return lax.fori_loop(
            first, last, one_round, (jnp.zeros(room + 1, slots.dtype), slots, slots)
        )[2]


def _window(table: Any, start: Array, is_used: Array) -> Any:
    """Some rows of each column, with zeros in place of those that are not used."""

    def rows(column: Array) -> Array:
        found = lax.dynamic_slice_in_dim(column, start, len(is_used), allow_negative_indices=False)
        found = found if jnp.issubdtype(found.dtype, jnp.floating) else found.astype(np.int32)
        return jnp.where(is_used.reshape(-1, *[1] * (found.ndim - 1)), found, 0)

    return jax.tree.map(rows, table)


def tabulate(
    followed: dict[int, History],
    listed: dict[int, int],
    period: float | None,
    frequency: float,
    possible: tuple[bool, ...],
    on_round: Callable[[int], None],
) -> tuple[Visits, list[Portion]]:
    """Of these units, whose states start at `listed`. `on_round` is told its number of visits."""
    plans = {unit: classes.stages(history.members) or () for unit, history in followed.items()}
    needs = {unit: np.array([_needs(stage.classes) for stage in plans[unit]]) for unit in plans}
    most = np.max([need.max(axis=0) for need in needs.values()], axis=0)
    room = standard_length(most[0], _LEAST_STATES, 2), standard_length(most[1], _LEAST_EDGES, 2)
    # A round takes as many jumps as its busiest household, so like ones go together.
    order = sorted(followed, key=lambda unit: (followed[unit].size, max(followed[unit].gaps)))
    moves_of = cache(partial(classes.moves, possible=possible))
    clocks = {unit: (history.gaps, history.times * frequency) for unit, history in followed.items()}
    rounds: list[tuple[Gaps, PackedEdges, classes.Moves]] = []
    portions = []
    for units in _packed(order, needs, room):
        units.sort(key=lambda unit: -len(plans[unit]))
        first = len(rounds)
        for visit in range(len(plans[units[0]])):
            present = [unit for unit in units if visit < len(plans[unit])]
            spans = [
                (clocks[unit][0][visit], clocks[unit][1][visit], 0, 0)
                if visit
                else _first_span(followed[unit].start, period, frequency, listed[unit])
                for unit in present
            ]
            own = [plans[unit][visit : visit + 2] for unit in present]
            rounds.append(_round(own, np.array(spans), moves_of, room[0]))
            on_round(len(present))
        edges = sum(len(edges.source) for _, edges, _ in rounds[first:])
        seconds = 2e-4 * (len(rounds) - first) + 3e-7 * edges
        portions.append(Portion(np.int32(first), np.int32(len(rounds)), np.array(units), seconds))
    lengths = [[0, 0, 0], *([len(table[0]) for table in one] for one in rounds)]
    offsets = padded(
        np.cumsum(lengths, axis=0, dtype=np.int32), standard_length(len(lengths), 1024)
    )
    states, edges, moves = (
        jax.tree.map(partial(_joined, room[1]), *tables) for tables in zip(*rounds, strict=True)
    )
    return Visits(offsets, states, edges, moves, *map(np.arange, room)), portions


def _first_span(start: float, period: float | None, frequency: float, listed: int) -> tuple:
    phase, gap = lead_in(start, period)
    return gap, start * frequency, phase, listed


@cache
def _needs(sizes: tuple[int, ...]) -> tuple[int, int]:
    states = states_of(sizes)
    return len(states.kind), len(states.edges.source)


def _packed(order: list[int], needs: dict[int, np.ndarray], room: tuple) -> list[list[int]]:
    portions: list[list[int]] = [[]]
    used = np.zeros((max(map(len, needs.values())), 2), int)
    for unit in order:
        visits = len(needs[unit])
        if (used[:visits] + needs[unit] > room).any():
            portions.append([])
            used[:] = 0
        used[:visits] += needs[unit]
        portions[-1].append(unit)
    return portions


def _round(
    plans: Sequence[Sequence[classes.Lumping]],
    spans: np.ndarray,
    moves_of: Callable[[classes.Joint], classes.Moves],
    nowhere: int,
) -> tuple[Gaps, PackedEdges, classes.Moves]:
    """Each plan is a household's stage, and its next if it has one. A span is as in `Gaps`."""
    stages = [plan[0] for plan in plans]
    lengths = np.array([_needs(stage.classes)[0] for stage in stages])
    firsts, slot = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(plans)), lengths)
    gap, angle, phase, listed = spans[slot].T
    states = Gaps(
        slot.astype(np.int16),
        np.array([sum(stage.classes) for stage in stages], np.int8)[slot],
        np.concatenate([_cases(stage.classes) for stage in stages]),
        gap,
        angle % (2 * np.pi),
        phase.astype(np.int8),
        (listed + np.arange(len(slot)) - firsts[slot]).astype(np.int32),
    )
    edges = joined_edges([(stage.classes, stage.rows) for stage in stages], firsts)
    edges = PackedEdges(*(column[gap[edges.source] > 0] for column in edges))
    parts = [moves_of(stage.joint) for stage in stages]
    moves = classes.Moves(*map(np.concatenate, zip(*parts, strict=True)))
    owner = np.repeat(np.arange(len(parts)), [len(part.source) for part in parts])
    later = np.array([_needs(plan[1].classes)[0] if plan[1:] else 0 for plan in plans])
    target = np.where(later[owner] > 0, moves.target + (np.cumsum(later) - later)[owner], nowhere)
    source = moves.source + firsts[owner]
    return (
        states,
        edges,
        moves._replace(source=source.astype(np.int16), target=target.astype(np.int16)),
    )


@cache
def _cases(sizes: tuple[int, ...]) -> np.ndarray:
    return states_of(sizes).cases.astype(np.int8)


def joined_edges(
    kinds: Sequence[tuple[tuple[int, ...], tuple[int, ...]]], firsts: Any
) -> PackedEdges:
    """Of households with classes of these sizes and rows, whose states start at `firsts`."""
    parts = [states_of(sizes).edges for sizes, _ in kinds]
    source, target, transition, member, ways = map(np.concatenate, zip(*parts, strict=True))
    owner = np.repeat(np.arange(len(parts)), [len(part.source) for part in parts])
    first_class = np.cumsum([0, *(len(rows) for _, rows in kinds)])
    rows = np.array([row for _, rows in kinds for row in rows], np.int32)
    return PackedEdges(
        (source + firsts[owner]).astype(np.int32),
        (target + firsts[owner]).astype(np.int32),
        transition.astype(np.int8),
        ways.astype(np.int8),
        rows[member + first_class[owner]],
    )


def _joined(margin: int, *columns: np.ndarray) -> np.ndarray:
    """With room for a window that starts at the last row."""
    rows = np.concatenate(columns)
    return padded(rows, standard_length(len(rows) + margin, 1 << 16, 2))
