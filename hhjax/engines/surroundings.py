"""What each household can reach, for tokens. It runs in NumPy, or in JAX for random sizes.

A contact picks a person exactly in a window, and on a graph whose sizes are fixed. Otherwise it
picks a link, and then a member of the largest household among the neighbours, who may not exist.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hhjax.engines.alias import alias_table
from hhjax.kernels.state import Structure, Table
from hhjax.model.households import Households
from hhjax.model.layouts import Layout
from hhjax.model.links import Graph, Stencil, Window

_SAMPLE = 512  # households that stand for the rest in choosing a token's rate


class Surroundings(NamedTuple):
    """A row for each arrangement. All but `exposed` are as in `tokens.Site`."""

    exposed: Any  # the people that a household's contacts pick among, times their links
    start: Any
    span: Any
    first: Any
    bound: Any


class ExposureBounds(NamedTuple):
    """What a token's rate and the room for tokens depend on, besides the rates."""

    sizes: np.ndarray  # of a sample of households, in a typical arrangement
    exposed: np.ndarray  # of the same
    most_exposed: float  # a bound on the sum over all of size times exposed, in any arrangement
    widest: float  # a bound on any one household's


def geometry(layout: Layout, sizes: np.ndarray | None) -> Table:
    """The layout as arrays. `sizes` are those of the households, if they are fixed."""
    links = layout.links
    if isinstance(links, Window):
        return {"window": np.array([links.behind, links.ahead], np.int32)}
    if isinstance(links, Stencil):
        return {"stencil": np.stack([links.rows, links.columns], 1)}
    sources = links.homes
    weights = links.weights if sizes is None else links.weights * sizes[links.targets]
    found = {"starts": links.starts, "strengths": np.bincount(sources, weights, layout.m)}
    return found | ({"sources": sources, "linked": links.targets} if sizes is None else {})


@functools.lru_cache(maxsize=2)
def link_table(graph: Graph, layout: Layout) -> np.ndarray:
    weights = graph.weights if layout.sizes is None else graph.weights * layout.sizes[graph.targets]
    return alias_table(graph.starts, graph.targets, weights)


def _in_window(xp: Any, window: Any, sizes: Any) -> Surroundings:
    m = sizes.shape[1]
    firsts = xp.cumsum(sizes, 1, dtype=np.int32) - sizes
    people = sizes.sum(1, keepdims=True, dtype=np.int32)
    home = xp.arange(m, dtype=np.int32)

    def first_of(index: Any) -> Any:
        return firsts[:, index % m] + (index // m)[None] * people

    start = first_of(home - window[0])
    span = first_of(home + window[1] + 1) - start - sizes
    return Surroundings(span, start, span, firsts, 0)


def _largest_on_grid(xp: Any, stencil: Any, sizes: Any, side: int) -> Any:
    grid = sizes.reshape(-1, side, side)

    def widen(index: Any, most: Any) -> Any:
        return xp.maximum(most, xp.roll(grid, (-stencil[index, 0], -stencil[index, 1]), (1, 2)))

    if xp is np:
        most = functools.reduce(lambda most, i: widen(i, most), range(len(stencil)), 0 * grid)
    else:
        most = jax.lax.fori_loop(0, len(stencil), widen, 0 * grid)
    return most.reshape(sizes.shape)


def _largest_linked(xp: Any, table: Table, sizes: Any) -> Any:
    linked = sizes[:, table["linked"]]
    if xp is jnp:
        return jnp.zeros_like(sizes).at[:, table["sources"]].max(linked)
    most = np.zeros_like(sizes)
    np.maximum.at(most[0], table["sources"], linked[0])
    return most


def surroundings(structure: Structure, table: Table, sizes: Any) -> Surroundings:
    """`table` has the `geometry`, and `sizes` a row of int32 for each arrangement."""
    xp = np if isinstance(sizes, np.ndarray) else jnp
    if structure.links is Window:
        return _in_window(xp, table["window"], sizes)
    if structure.links is Stencil:
        links = len(table["stencil"])
        is_even = len(structure.households.sizes) == 1
        bound = 0 if is_even else _largest_on_grid(xp, table["stencil"], sizes, structure.side)
        homes = xp.arange(structure.m, dtype=np.int32)[None]
        return Surroundings(float(links) * (sizes if is_even else bound), 0, links, homes, bound)
    starts = table["starts"][None]
    strengths = table["strengths"][None]
    bound = _largest_linked(xp, table, sizes) if structure.is_arranged else 0
    exposed = strengths * bound if structure.is_arranged else strengths
    span = starts[:, 1:] - starts[:, :-1]
    # A household with no link never uses its pick, but the pick must be in range.
    return Surroundings(exposed, xp.where(span > 0, starts[:, :-1], 0), span, 0, bound)


def in_order(households: Households) -> np.ndarray:
    return np.repeat(np.array(households.sizes, np.int32), households.numbers)


def fixed_sizes(structure: Structure, layout: Layout) -> np.ndarray | None:
    if structure.is_arranged:
        return None
    return in_order(structure.households) if layout.sizes is None else layout.sizes.astype(np.int32)


def _most_exposed(structure: Structure, table: Table, links: float) -> float:
    sizes = in_order(structure.households).astype(np.float64)
    if structure.links is Window:
        return min(links * math.fsum(sizes**2), float(structure.people) ** 2)
    strengths = np.sort(table.get("strengths", np.full(sizes.size, links)))
    degree = np.bincount(table["linked"]).max() if "linked" in table else links  # of links in
    # A neighbour above any given size raises the bound of at most `degree` households.
    paired = math.fsum(sizes * strengths)
    worst = sizes[-1] * strengths[-1] * degree
    households = structure.households
    above = np.maximum(np.subtract.outer(households.sizes, households.sizes), 0)
    return float((paired * np.array(households.sizes) + worst * (households.numbers @ above)).min())


@functools.lru_cache(maxsize=64)
def exposure_bounds(structure: Structure, layout: Layout) -> ExposureBounds:
    fixed = fixed_sizes(structure, layout)
    m = structure.m
    scrambled = np.arange(m, dtype=np.uint32) * np.uint32(0x9E3779B1)
    sizes = in_order(structure.households)[np.argsort(scrambled)] if fixed is None else fixed
    table = geometry(layout, fixed)
    exposed = surroundings(structure, table, sizes[None]).exposed[0].astype(np.float64)
    if fixed is None:
        most = _most_exposed(structure, table, layout.mean_link)
        widest = structure.n * float(np.max(table.get("strengths", layout.mean_link)))
    else:
        most = math.fsum(sizes * exposed)
        widest = float(exposed.max())
    count = min(m, _SAMPLE)
    sample = np.lexsort((sizes, exposed))[(2 * np.arange(count) + 1) * m // (2 * count)]
    return ExposureBounds(sizes[sample], exposed[sample], most, widest)
