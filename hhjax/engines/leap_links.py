"""A layout's links as `kernels.linked` takes them: those along which a household is infected."""

import functools
from typing import NamedTuple

import numpy as np

from hhjax.kernels.state import Table
from hhjax.model.links import Graph, Stencil, Window

_WEIGHT_BITS = 30  # of a household's strongest link
_FAINTEST = 1e-30  # a smaller unit would be lost to some kernels and not to others


@functools.lru_cache(maxsize=256)
def chords(links: Window | Stencil) -> np.ndarray:
    """A row for each: its line, first column and end, from a household that one of them holds."""
    if isinstance(links, Window):
        return np.array([[0, -links.ahead, links.behind + 1]], np.int32)
    side = links.side
    half = links.side // 2
    is_linked = np.zeros((side, side + 2), np.int8)
    is_linked[-links.rows % side, (half - links.columns) % side + 1] = 1
    is_linked[0, half + 1] = 1
    lines, edges = np.nonzero(np.diff(is_linked))
    return np.stack([lines[::2], edges[::2] - half, edges[1::2] - half], 1).astype(np.int32)


class Strengths(NamedTuple):
    strongest: float  # the weight of any one link
    widest: float  # the greatest total of the links into one household, over that weight


@functools.lru_cache(maxsize=4)
def strengths(graph: Graph) -> Strengths:
    strongest = float(graph.weights.max())
    widest = np.bincount(graph.reversed.homes, graph.reversed.weights / strongest).max()
    return Strengths(strongest, float(widest))


@functools.lru_cache(maxsize=2)
def graph_table(graph: Graph) -> Table:
    """Weights are in whole units of each household's own. The strongest of all links is 1."""
    graph = graph.reversed  # a household's row then holds those that infect it
    homes = graph.homes
    weights = graph.weights / graph.weights.max()
    units = np.zeros(len(graph.starts))
    np.maximum.at(units, homes, weights / 2**_WEIGHT_BITS)
    units = np.where(units < _FAINTEST, 0, units).astype(np.float32)
    whole = np.divide(weights, units[homes], out=np.zeros_like(weights), where=units[homes] > 0)
    return {
        "links": np.stack([graph.targets, np.rint(whole).astype(np.int32)], 1),
        "link_homes": homes,
        "neighbourhoods": np.stack([graph.starts, units.view(np.int32)], 1),
    }
