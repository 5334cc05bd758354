"""The likelihood of repeat visits: exact for the households where that is affordable, and
approximate for the rest. The choice rests on the data alone, so it is the same on any machine."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.fitting import LARGEST_HOUSEHOLD, visits
from hhjax.fitting.crowds import Crowds
from hhjax.fitting.data import Accuracy, Household
from hhjax.fitting.forward import BLOCK, Visits
from hhjax.model import pair_rate

# Costs are the seconds of one core for one evaluation with its gradient, at usual rates.
SPARE_SECONDS = 0.06  # what exactness may cost beyond the approximation, for all households
MOST_MOVES = 20_000_000  # in the exact table
PLANNING_SECONDS = 1e-4  # for each visit, once
_PIECE_SECONDS = 0.005

Table = Visits | Crowds


class Followed(NamedTuple):
    """Piece i is the rows from `cuts[i]` to `cuts[i + 1]`, and costs `seconds[i]`. Between pieces
    a fit can show progress, or stop."""

    table: Table
    cuts: np.ndarray
    seconds: np.ndarray
    households: int


class Split(NamedTuple):
    exact: list[visits.Plan]
    approximate: list[visits.Course]


def split(households: Iterable[Household], beat: Callable[[float], None]) -> Split:
    plans, crowds = [], []
    for course in visits.courses(households):
        if plan := visits.plan(course):
            plans.append(plan)
        else:
            crowds.append(course)
        beat(len(course.gaps) * PLANNING_SECONDS / 2)
    exact, spare, room = [], SPARE_SECONDS, MOST_MOVES
    for plan in sorted(plans, key=_extra_seconds):
        spare, room = spare - max(_extra_seconds(plan), 0), room - plan.moves
        if spare >= 0 and room >= 0:
            exact.append(plan)
        else:
            crowds.append(plan.course)
    return Split(exact, crowds)


def _exact_seconds(plan: visits.Plan) -> float:
    blocks = sum(-(-visits.state_count(classes) // BLOCK) for classes in plan.classes[1:])
    return 1e-5 * len(plan.classes) + 2.5e-5 * blocks + 3e-8 * plan.moves


def approximate_seconds(size: int, visit_count: int) -> float:
    return visit_count * (5e-5 + 1.5e-7 * size**2)


def _crowd_seconds(course: visits.Course) -> float:
    return approximate_seconds(len(course.histories), len(course.gaps))


def _extra_seconds(plan: visits.Plan) -> float:
    """Households of an everyday size never count as costly, however many there are."""
    is_small = len(plan.course.histories) <= 7
    return 0.0 if is_small else _exact_seconds(plan) - _crowd_seconds(plan.course)


def tabulate(
    chosen: Split, accuracy: Accuracy, beat: Callable[[float], None]
) -> tuple[Followed, ...]:
    followed = []
    if plans := chosen.exact:
        table = visits.exact_table(plans, accuracy, lambda: beat(PLANNING_SECONDS / 2))
        followed.append(_cut(table, [p.course for p in plans], map(_exact_seconds, plans)))
    if crowds := chosen.approximate:
        costs = map(_crowd_seconds, crowds)
        followed.append(_cut(visits.approximate_table(crowds, accuracy), crowds, costs))
    return tuple(followed)


def _cut(table: Table, courses: Sequence[visits.Course], costs: Iterable[float]) -> Followed:
    rows, seconds = np.cumsum([0, *(len(c.gaps) for c in courses)]), np.cumsum([0, *costs])
    ends = [0, *(np.flatnonzero(np.diff(seconds[1:] // _PIECE_SECONDS)) + 1), len(courses)]
    households = sum(course.copies for course in courses)
    return Followed(table, rows[ends].astype(np.int32), np.diff(seconds[ends]), households)


def log_probability(table: Table, first: Any, last: Any, rates: Array) -> Array:
    """Of the results in these rows. `rates` holds w, the exponent, the outside force and gamma."""
    w, exponent, force, gamma = rates
    pairs = pair_rate(w, np.maximum(np.arange(LARGEST_HOUSEHOLD + 1), 1), exponent)
    return _total(jax.tree.map(jnp.asarray, (table, first, last)), pairs, force, gamma)


with_gradient = jax.jit(jax.value_and_grad(log_probability, argnums=3))


@jax.custom_jvp
def _total(rows: Any, pairs: Array, force: Array, gamma: Array) -> Array:
    table, first, last = rows
    return table.by_size(first, last, pairs, force, gamma)[:, 0].sum()


@_total.defjvp
def _total_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Reverse mode cannot cross a loop of unknown length. A household depends on only three rates,
    # so their slopes give the whole gradient, and a product with it can be transposed.
    (table, first, last), *rates = primals
    values, *slopes = table.by_size(first, last, *rates).T
    change = sum(slope * tangent for slope, tangent in zip(slopes, tangents[1:], strict=True))
    return values.sum(), jnp.sum(change)
