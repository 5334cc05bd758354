"""One household under a force that varies in time, with its infected time discounted.

`Z` is the mean of `exp(-integral of g k dt)` for a household under the force `h`. Its backward
equation is linear, and is solved on elements of time by the upwind discontinuous Galerkin method,
which is of order 9, L-stable, and its own adjoint when time is reversed.

Arrays run backward in time, as (element, k, node). Rates are in units of `gamma`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import comb

NODES = 5


def _element() -> tuple[np.ndarray, ...]:
    """On 0..1: Gauss's nodes and weights, what enters and leaves, and the upwind derivative."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    nodes, weights = (nodes + 1) / 2, weights / 2
    # Barycentric forms keep a constant to the last digit, on which a small action depends.
    gaps = nodes[:, None] - nodes + np.eye(NODES)
    barycentric = 1 / gaps.prod(axis=1)
    derivative = barycentric / barycentric[:, None] / gaps
    derivative -= np.diag(derivative.sum(axis=1))
    start = barycentric / nodes / np.sum(barycentric / nodes)
    entry = start / weights
    return nodes, weights, entry, start[::-1], derivative + np.outer(entry, start)


POSITIONS, WEIGHTS, _ENTRY, _EXIT, _DERIVATIVE = _element()


def extinction_chances(chances: np.ndarray) -> np.ndarray:
    """That `k` cases in one household start no epidemic, from the steady chances.

    By duality it is the chance that `k` given people are all well.
    """
    n, k = len(chances) - 1, np.arange(len(chances))
    return chances @ comb(n - k[:, None], k) / comb(n, k)


def _inverses(rises: np.ndarray, leaks: np.ndarray) -> np.ndarray:
    """Of each element's equations, as (element, k, node, k and node).

    The sweep down the counts subtracts no rate from another, so slow leaks keep their digits.
    """
    elements, counts, _ = rises.shape
    sources = np.eye(counts * NODES).reshape(counts, NODES, -1)
    inverses = np.empty((elements, *sources.shape))
    pivots = np.empty_like(leaks)
    passed, carried = np.zeros((1, NODES, NODES)), np.zeros((1, NODES, 1))
    for k in reversed(range(counts)):
        leak = leaks[:, k] + rises[:, k, :, None] * passed
        pivots[:, k] = np.linalg.inv(leak + k * np.eye(NODES))
        passed = pivots[:, k] @ leak
        carried = inverses[:, k] = pivots[:, k] @ (sources[k] + rises[:, k, :, None] * carried)
    for k in range(1, counts):
        inverses[:, k] += k * pivots[:, k] @ inverses[:, k - 1]
    return inverses


class Tilted(NamedTuple):
    log_mean: float  # log Z
    backward: np.ndarray  # the mean discount still to come, given the count
    forward: np.ndarray  # the slope of log Z in a source of `backward`
    inverses: np.ndarray
    entries: np.ndarray  # (element, k, node, k): the response to what enters an element

    @classmethod
    def solve(
        cls, w: float, chances: np.ndarray, widths: np.ndarray, h: np.ndarray, g: np.ndarray
    ) -> "Tilted":
        """The household starts with its steady `chances`, and ends among few infected others."""
        counts = len(chances)
        k = np.arange(counts)[:, None]
        rises = (counts - 1 - k) * (k * w + h[:, None])
        leaks = _DERIVATIVE / widths[:, None, None, None]
        inverses = _inverses(rises, leaks + (k * g[:, None])[..., None] * np.eye(NODES))
        blocks = inverses.reshape(*rises.shape, counts, NODES)
        entries = blocks @ _ENTRY / widths[:, None, None, None]
        backward, forward = np.empty_like(rises), np.empty_like(rises)
        values, weights = extinction_chances(chances), chances
        for element, entry in enumerate(entries):
            backward[element] = entry @ values
            values = backward[element] @ _EXIT
        for element in reversed(range(len(widths))):
            forward[element] = np.tensordot(np.outer(weights, _EXIT), blocks[element])
            weights = forward[element] @ _ENTRY / widths[element]
        mean = chances @ values
        return cls(np.log(mean), backward, forward / mean, inverses, entries)

    @property
    def _k(self) -> np.ndarray:
        return np.arange(self.backward.shape[1])[:, None]

    def _sources(self) -> np.ndarray:
        """What a unit of `g`, and one of `h`, adds to the backward equation."""
        k, values = self._k, self.backward
        return np.stack([-k * values, k[::-1] * np.diff(values, axis=1, append=0)])

    def slope_in_w(self) -> float:
        return float(np.sum(self.forward * self._k * self._sources()[1]))

    def slopes(self) -> np.ndarray:
        """Of log Z, in `g` and in `h` at each node: (2, nodes)."""
        return np.sum(self.forward * self._sources(), axis=2).reshape(2, -1)

    def curvatures(self) -> np.ndarray:
        """The second derivatives of log Z: (2, nodes, 2, nodes)."""
        elements, counts, _ = self.backward.shape
        sources, exposed = self._sources(), self._k[::-1] * self.forward
        sinks = np.stack([-self._k * self.forward, -np.diff(exposed, axis=1, prepend=0)])
        blocks = self.inverses.reshape(elements, counts, NODES, counts, NODES)
        own = np.einsum("ekilj,oelj->ekioj", blocks, sources)
        pairs = np.zeros((2, elements, NODES, 2, elements, NODES))
        entering = np.zeros((counts, 2, elements, NODES))
        for element in range(elements):
            response = np.tensordot(self.entries[element], entering, 1)
            response[:, :, :, element] += own[element]
            pairs[:, element] = np.einsum("oki,kipej->oipej", sinks[:, element], response)
            entering = np.tensordot(_EXIT, response, (0, 1))
        slopes = self.slopes().ravel()
        ordered = pairs.reshape(len(slopes), -1)
        return (ordered + ordered.T - np.outer(slopes, slopes)).reshape(2, -1, 2, elements * NODES)
