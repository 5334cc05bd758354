"""Households joined by any weighted links."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from hhjax.errors import SettingError
from hhjax.model.layouts.base import Layout
from hhjax.model.links import Graph, digest_of, within_range


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkLayout(Layout):
    graph: Graph
    household_sizes: np.ndarray | None = None
    m: int = dataclasses.field(init=False)

    key = "network"

    def __post_init__(self) -> None:
        vars(self).update(m=len(self.graph.starts) - 1)

    @classmethod
    def of(
        cls, m: int, *links: np.ndarray, sizes: np.ndarray | None = None, directed: bool = False
    ) -> "NetworkLayout":
        """From the source, target and weight of each link, given once."""
        from scipy import sparse

        source, target, weight = links
        given = sparse.csr_array((within_range(weight), (source, target)), (m, m), np.float64)
        return cls(Graph.of(given if directed else given + given.T), sizes)

    @property
    def links(self) -> Graph:
        return self.graph

    @functools.cached_property
    def mean_link(self) -> float:
        return float(self.graph.weights.sum()) / self.m

    @functools.cached_property
    def identity(self) -> str:
        sizes = "" if self.sizes is None else f" {digest_of(self.sizes.astype(np.int32))}"
        return f"network {self.graph.digest}{sizes}"

    @property
    def sizes(self) -> np.ndarray | None:
        return self.household_sizes

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NetworkLayout) and other.identity == self.identity

    def __hash__(self) -> int:
        return hash(self.identity)


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Households joined by weighted links. A simulation reads and checks it.

    Args:
        edges: A path or a DataFrame with the columns `source`, `target` and, if wanted, `weight`;
            or a NetworkX graph, or a SciPy sparse matrix.
        households: A path or a DataFrame with the column `household` and, if wanted, `size`, which
            then replaces the model's. It may list households that have no link.
        columns: The tables' own headers, or a graph's own attribute, as in
            `{"source": "from", "target": "to", "weight": "minutes"}`.
        repeats: What a pair that is listed again means: "once", by default, or "sum".
        directed: If true, `source` infects `target` and not the reverse. A matrix's row is the
            source. By default links go both ways.
    """

    edges: Any
    households: Any = None
    _: dataclasses.KW_ONLY
    columns: Mapping[str, str | int] | None = None
    repeats: str | None = None
    directed: bool | None = None

    def __post_init__(self) -> None:
        if self.edges is None:
            raise SettingError("network.edges", "is missing. Give a table, a graph or a matrix.")
        for name, origin in list(vars(self).items()):
            if isinstance(origin, os.PathLike):
                vars(self)[name] = os.fspath(origin)
