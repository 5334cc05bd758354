"""The tables of thresholds from which `kernels.leap` draws a household's next state."""

import functools
import math
from typing import NamedTuple

import numpy as np

from hhjax.engines import leap_links
from hhjax.engines.kinds import counted_households, most_factors
from hhjax.engines.leap_chances import link_rates, propagators
from hhjax.engines.leap_steps import Step
from hhjax.engines.states import CensusStates
from hhjax.kernels.leap import ROW_SHIFT, WHOLE_ROWS, MemberType, TableShape
from hhjax.kernels.streams import threshold
from hhjax.model.links import Graph
from hhjax.model.point import Point

NODE_BYTES = 16
_MOST_WHOLE_BYTES = 2**18  # of one step's table with a row for every number of linked cases
# A faint link's force is one row's or none, at random. This is that row's chance to infect a
# household in a step, and so about twice the share by which such a link is too weak.
_ROW_CHANCE = 1e-4
_CHANCES_AT_ONCE = 2**21


class Sources(NamedTuple):
    of_type: tuple[int, ...]  # or -1 for a type that infects no other household
    rates: np.ndarray  # (source, target type): of one case, along a link of 1


def sources(point: Point) -> Sources:
    """Types whose cases are alike to other households, but for rounding, are one source."""
    distinct: list[np.ndarray] = []
    of_type = []
    rates = link_rates(point)
    for column in rates.T:
        alike = [i for i, known in enumerate(distinct) if np.allclose(column, known, 1e-13, 0)]
        if column.any() or len(column) == 1 or not rates.any():
            of_type.append(alike[0] if alike else len(distinct))
            distinct += [column] * (not alike)
        else:
            of_type.append(-1)
    classes = 1 if point.people is None else len(counted_households(point).members) or 1
    return Sources(tuple(of_type) * classes, np.array(distinct))


def link_scale(point: Point) -> float:
    """The table's rows for each case along the strongest link, as a sweep counts it."""
    links = point.layout.links
    if not isinstance(links, Graph) or links.is_even:
        return 1.0
    assert point.tau is not None
    rate = link_rates(point).max() * leap_links.strengths(links).strongest * most_factors(point)[1]
    chance = point.n * point.tau * rate
    return float(np.float32(max(chance / (point.order * _ROW_CHANCE), 1)))


def _most_cases(point: Point) -> int:
    """A bound on any household's linked cases, in the table's units."""
    links = point.layout.links
    if not isinstance(links, Graph):
        return point.order * min(int(point.neighbours) * point.n, point.households.people)
    most = point.order * point.n * leap_links.strengths(links).widest * link_scale(point)
    return math.ceil(most * (1 + 1e-6))  # for rounding to 32 bits


def dithered_values(most: int) -> np.ndarray:
    """The cases that each row of `force_row` stands for, up to one past `most`."""
    rows = np.arange(WHOLE_ROWS, WHOLE_ROWS + 128 * most.bit_length(), dtype=np.int32)
    values = np.r_[np.arange(WHOLE_ROWS), ((rows + ROW_SHIFT) << 16).view(np.float32)]
    return values[: np.searchsorted(values, float(most)) + 2]


def row_values(point: Point, shape: TableShape) -> np.ndarray:
    most = _most_cases(point)
    return dithered_values(most) if shape.is_dithered else np.arange(most + 1.0)


def _tree(people: int) -> tuple[int, int]:
    """Its nodes and its depth. Only the last level leaves out nodes that no count reaches."""
    depth = next(depth for depth in range(1, 9) if 5**depth > people)
    return (5 ** (depth - 1) - 1) // 4 + people // 5 + 1, depth


def table_shape(point: Point) -> TableShape:
    """It does not depend on the programme, so that plans share their draws."""
    found = sources(point)
    households = counted_households(point)
    types = []
    nodes = 0
    earlier_outcomes = 1
    for people, source in zip(households.members or [point.n], found.of_type, strict=True):
        types.append(MemberType(people, source, nodes, *_tree(people)))
        nodes += earlier_outcomes * types[-1].nodes
        earlier_outcomes *= people + 1
    states = CensusStates.of(households).total
    most = _most_cases(point)
    is_long = most >= WHOLE_ROWS and NODE_BYTES * nodes * states * most > _MOST_WHOLE_BYTES
    is_dithered = is_long or len(found.rates) > 1 or isinstance(point.layout.links, Graph)
    return TableShape(point.order, len(found.rates), is_dithered, states, nodes, tuple(types))


def _trees(chances: np.ndarray, own: MemberType) -> np.ndarray:
    """From weights on a last axis of counts, to last axes of nodes and their four thresholds."""
    sums = chances.cumsum(-1)
    below = np.divide(sums, sums[..., -1:], out=np.ones_like(sums), where=sums[..., -1:] > 0)
    # The counts at which each node divides its stretch into fifths.
    levels = [
        (np.arange(5 ** (level + 1)).reshape(-1, 5)[:, 1:]) * 5 ** (own.depth - 1 - level) - 1
        for level in range(own.depth)
    ]
    return threshold(below)[..., np.minimum(np.concatenate(levels)[: own.nodes], own.people)]


def as_thresholds(chances: np.ndarray, shape: TableShape) -> np.ndarray:
    """A row of four for each node, from chances whose last axis is the outcome."""
    rows = chances.size // chances.shape[-1]
    trees = []
    earlier_outcomes = 1
    for own in shape.member_types:
        marginal = chances.reshape(rows, earlier_outcomes, own.people + 1, -1).sum(-1)
        trees.append(_trees(marginal, own).reshape(rows, -1, 4))
        earlier_outcomes *= own.people + 1
    return np.concatenate(trees, 1).reshape(-1, 4)


@functools.lru_cache(maxsize=1)  # for a sweep over `treat`
def thresholds(point: Point, steps: tuple[Step, ...]) -> np.ndarray:
    shape = table_shape(point)
    links = point.layout.links
    strongest = leap_links.strengths(links).strongest if isinstance(links, Graph) else 1
    cases = row_values(point, shape) * strongest / (point.order * link_scale(point))
    contacts = shape.sources * cases[None, :, None] * sources(point).rates[:, None]
    contacts = contacts.reshape(-1, contacts.shape[-1])
    each = shape.states * math.prod(own.people + 1 for own in shape.member_types)
    pieces = np.array_split(contacts, 1 + len(contacts) * each // _CHANCES_AT_ONCE)
    chances = (
        propagators(point, step, piece, 1 / shape.sources)
        for step in steps
        for piece in filter(len, pieces)
    )
    return np.concatenate([as_thresholds(each, shape) for each in chances])
