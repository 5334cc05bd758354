"""What a plan does to a household's states: a round of treatment, and the detection of cases.

The matrices are SciPy's sparse arrays, with a row for the state before.
"""

from typing import Any, NamedTuple

import numpy as np

from hhjax.household.states import States
from hhjax.household.transitions import cure_chance, detection_rate
from hhjax.model.programme import Change, Detection


class Round(NamedTuple):
    chances: Any  # (state before, state after)
    doses: np.ndarray  # expected, from each state
    tests: np.ndarray


def round_of(states: States, change: Change, types: Any = None, missed: Any = False) -> Round:
    """The round that this change makes.

    `types` and `missed` broadcast against `states.counts`. The first gives each column's number
    for `who`, which is by default its place. The second marks those whom `never` leaves out, as a
    household's counts alone do not.
    """
    counts, people = states.counts, states.people
    types = np.arange(counts.shape[1]) if types is None else types
    takes_part = ~np.broadcast_to(missed, counts.shape)
    is_eligible = takes_part & (np.isin(types, change.who) | (not change.who))
    visited = np.full(len(counts), change.treat if change.by_household else 1.0)
    reached = is_eligible * (1.0 if change.by_household else change.treat)  # in a visited household
    screen = change.screen
    if_infected = reached * (1.0 if screen is None else screen.sensitivity)
    if_clear = reached * (1.0 if screen is None else 1 - screen.specificity)
    tests = visited * (people * reached).sum(axis=1) * (screen is not None)
    if screen is not None and screen.then_household:
        all_negative = (1 - if_infected) ** counts * (1 - if_clear) ** (people - counts)
        visited *= 1 - all_negative.prod(axis=1)
        if_infected = if_clear = 1.0 * takes_part
    doses = visited * (counts * if_infected + (people - counts) * if_clear).sum(axis=1)
    source, target = _cures(states)
    cured = cure_chance(counts[source], counts[target], change.efficacy * if_infected[source])
    chances = visited[source] * cured + (1 - visited[source]) * (source == target)
    return Round(_matrix(states, chances, source, target), doses, tests)


def detection_generator(states: States, detection: Detection) -> Any:
    """What detection adds to `States.generator`."""
    source, target = _cures(states)
    rates = detection_rate(detection, states.counts[source], states.counts[target])
    stays = source == target
    rates[stays] = -np.bincount(source, rates * ~stays)
    return _matrix(states, rates, source, target)


def _cures(states: States) -> tuple[np.ndarray, np.ndarray]:
    """Each state in order, paired with itself and with every state that cures can take it to."""
    source = target = np.arange(len(states.kind))
    strides = np.ones_like(source)
    for infected, people in zip(states.counts.T[::-1], states.people.T[::-1], strict=True):
        outcomes = infected[source] + 1
        cured = np.arange(outcomes.sum()) - np.repeat(np.cumsum(outcomes) - outcomes, outcomes)
        source = np.repeat(source, outcomes)
        target = np.repeat(target, outcomes) - cured * strides[source]
        strides = strides * (people + 1)
    return source, target


def _matrix(states: States, values: np.ndarray, source: np.ndarray, target: np.ndarray) -> Any:
    from scipy.sparse import csr_array  # slow to import

    kept = values != 0
    return csr_array((values[kept], (source[kept], target[kept])), (len(states.kind),) * 2)
