"""The three ways to say who is linked. They are all that an engine knows of a layout."""

import dataclasses
import functools
import hashlib
from typing import Any

import numpy as np


def digest_of(*parts: Any) -> str:
    """The same on any machine, for whole numbers and arrays of the same types and values."""
    found = hashlib.sha256()
    for part in map(np.asarray, parts):
        little = np.ascontiguousarray(part, part.dtype.newbyteorder("<"))
        found.update(f"{little.dtype.str}{little.shape}".encode())
        found.update(little.data)
    return found.hexdigest()[:32]


class ComparedByContent:
    @functools.cached_property
    def digest(self) -> str:
        return digest_of(*(getattr(self, name) for name in type(self).__annotations__))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)


@dataclasses.dataclass(frozen=True)
class Window:
    """Round a circle, each household is linked to so many before it and so many after it."""

    behind: int
    ahead: int


@dataclasses.dataclass(frozen=True, eq=False)
class Stencil(ComparedByContent):
    """On a square with joined edges, household `row * side + column` is linked at these offsets."""

    side: int
    rows: np.ndarray  # int32, from 0 to side - 1
    columns: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Graph(ComparedByContent):
    """Compressed sparse rows: a household's row holds those that it infects.

    A link that goes both ways is in both rows.
    """

    starts: np.ndarray  # int32, m + 1 of them
    targets: np.ndarray  # int32
    weights: np.ndarray  # float64

    @classmethod
    def of(cls, matrix: Any) -> "Graph":
        """From a SciPy sparse matrix whose rows are the sources."""
        rows = matrix.tocsr()
        rows.sort_indices()
        starts, targets = (np.asarray(part, np.int32) for part in (rows.indptr, rows.indices))
        return cls(starts, targets, rows.data)

    def matrix(self) -> Any:
        """As a SciPy sparse array, whose rows are the sources."""
        from scipy import sparse

        m = len(self.starts) - 1
        return sparse.csr_array((self.weights, self.targets, self.starts), (m, m))

    @functools.cached_property
    def _reversed(self) -> "Graph | None":
        turned = Graph.of(self.matrix().T)
        parts = "starts", "targets", "weights"
        is_same = all(np.array_equal(getattr(turned, name), getattr(self, name)) for name in parts)
        return None if is_same else turned

    @property
    def reversed(self) -> "Graph":
        """With each link turned round, so that a household's row holds those that infect it."""
        return self._reversed or self

    @property
    def is_directed(self) -> bool:
        return self._reversed is not None

    @functools.cached_property
    def is_even(self) -> bool:
        """Whether all links have one weight."""
        return bool(self.weights.min() == self.weights.max())

    @functools.cached_property
    def most_links(self) -> int:
        """Of any one household."""
        return int(np.diff(self.starts).max())

    @property
    def homes(self) -> np.ndarray:
        """The household whose row holds each link."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


def within_range(weights: np.ndarray) -> np.ndarray:
    """Positive weights with the same ratios, whose sums and reciprocals cannot overflow.

    Ordinary weights stay as they are. One under 2^-200 of the largest is raised to that, at which
    its link is still never used.
    """
    exponent = int(np.frexp(weights.max())[1])
    if abs(exponent) > 40:
        with np.errstate(under="ignore"):
            weights = np.ldexp(weights, -exponent)
    return np.maximum(weights, weights.max() * 2.0**-200)


Links = Window | Stencil | Graph
