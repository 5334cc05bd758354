"""A layout: households along a street with two ends."""

import dataclasses
import functools

import numpy as np

from hhjax.model.layouts.base import Layout
from hhjax.model.links import Graph


@dataclasses.dataclass(frozen=True)
class LineLayout(Layout):
    m: int
    L: int

    key = "line"

    @functools.cached_property
    def links(self):
        apart = abs(np.subtract.outer(np.arange(self.m), np.arange(self.m)))
        sources, targets = np.nonzero((apart > 0) & (apart <= self.L))
        starts = np.searchsorted(sources, np.arange(self.m + 1))
        return Graph(starts.astype(np.int32), targets.astype(np.int32), np.ones(len(targets)))

    @property
    def mean_link(self):
        return len(self.links.targets) / self.m

    @property
    def identity(self):
        return f"line {self.m} {self.L}"


@dataclasses.dataclass(frozen=True)
class Line:
    m: int
    L: int

    layout = LineLayout
