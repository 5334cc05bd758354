"""Households joined by any weighted links."""

import dataclasses
import functools
import math

import numpy as np

from hhjax.model.layouts.base import Layout
from hhjax.model.links import Graph, digest_of


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkLayout(Layout):
    graph: Graph
    household_sizes: np.ndarray | None = None
    m: int = dataclasses.field(init=False)

    key = "network"

    def __post_init__(self) -> None:
        vars(self).update(m=len(self.graph.starts) - 1)

    @property
    def links(self) -> Graph:
        return self.graph

    @functools.cached_property
    def mean_link(self) -> float:
        return math.fsum(self.graph.weights) / self.m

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
