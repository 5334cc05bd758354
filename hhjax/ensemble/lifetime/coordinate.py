"""How far a census is from extinction. A poor answer costs time, and never biases a lifetime.

The ideal is minus the log of the chance of dying out before the infection recovers. By duality that
is the chance that the endemic state spares all who are now infected. So a case counts for less
beside others: in its household, and at short range in its neighbourhood.
"""

import functools

import numpy as np
from scipy import sparse

from hhjax.model.point import Point
from hhjax.model.rates import pair_rate
from hhjax.scf.size_mix import SizeMix
from hhjax.scf.tilted import extinction_chances

_FAINT = 1e-3  # a share infected that stands in for none
_SPAN = 4  # the blocks along each side of a patch. One patch starts at every block.


def _household_worth(point: Point, level: float) -> list[np.ndarray]:
    """Of each count in each size, in lone cases, from the SCF's state under this level's force."""
    sizes = point.households.sizes
    w = np.array([pair_rate(point.w, n, point.exponent) for n in sizes]) / point.gamma
    force = max(point.b / point.gamma, _FAINT) * max(level, _FAINT)
    chances = SizeMix(sizes, np.ones(len(sizes)), w, 0.0).chances(force)
    endings = [np.maximum(extinction_chances(each), 1e-300) for each in chances]
    worth = [np.log(ending[0] / ending) for ending in endings]
    lone = np.average([each[1] for each in worth], weights=point.households.groups or None)
    return [each / lone for each in worth]


def _factors(point: Point, levels: np.ndarray) -> np.ndarray:
    """Among types, and on a network, those who are infected most often matter most."""
    is_even = point.layout.is_homogeneous and point.people is None and not point.spread
    if is_even and not point.households.members:
        return np.ones(len(levels))
    if is_even:
        levels = np.tile(levels.reshape(point.m, -1).mean(0), point.m)
    worth = -np.log1p(-np.minimum(levels, 0.99)) + 0.1 * max(levels.mean(), _FAINT)
    return worth / worth.mean()


def _patches(point: Point) -> tuple[sparse.csr_array, sparse.csr_array] | None:
    """The households in each block and the blocks in each patch, if the range is short."""
    shape = point.layout.shape
    if point.layout.is_mixing or not shape:
        return None
    side = shape[0]
    count = shape[0] // point.L
    if count < 2 * _SPAN:
        return None
    places = np.arange(side)
    firsts = np.arange(count).repeat(_SPAN)
    blocks = sparse.csr_array((np.ones(side), (places * count // side, places)))
    held = (firsts + np.tile(np.arange(_SPAN), count)) % count
    patches = sparse.csr_array((np.ones(len(held)), (firsts, held)))
    blocks, patches = (functools.reduce(sparse.kron, [x] * len(shape)) for x in (blocks, patches))
    return blocks, patches


class Coordinate:
    """`sizes` and `levels` are the people in each unit, and the share of them that is infected.

    A population without positions has one of each.
    """

    def __init__(self, point: Point, sizes: np.ndarray, levels: np.ndarray) -> None:
        households = point.households
        level = float(np.average(levels, weights=sizes))
        self.is_histogram = len(sizes) == 1
        self.firsts = None
        worth = [np.arange(point.n + 1)] if households.members else _household_worth(point, level)
        self.worth = np.concatenate(worth).astype(np.float32)
        if len(worth) > 1:
            lengths = np.array(households.sizes) + 1
            self.firsts = (np.cumsum(lengths) - lengths)[np.searchsorted(lengths, sizes + 1), None]
        self.sums = sparse.csr_array(_factors(point, levels)[None])
        self.patches = None
        if found := _patches(point):
            blocks = sparse.kron(found[0], np.ones((1, len(sizes) // point.m)))
            self.sums = sparse.csr_array(blocks * _factors(point, levels)[None])
            self.patches = sparse.csr_array(found[1], dtype=np.float32)
            share = self.patches.nnz / self.patches.shape[0] ** 2
            # A patch with its usual number of cases counts for half of them.
            self.crowded = np.float32(max(level * households.people * share, 1))
        self.sums = self.sums.astype(np.float32)

    def __call__(self, censuses: np.ndarray) -> np.ndarray:
        """The place of each row, in arbitrary units. Extinction is at 0."""
        if self.is_histogram:
            return np.einsum("ij,j", censuses, self.worth.astype(np.float64))
        counts = np.ascontiguousarray(censuses.T[: self.sums.shape[1]])
        totals = self.sums @ self.worth.take(
            counts if self.firsts is None else counts + self.firsts
        )
        if self.patches is not None:
            totals = self.patches @ totals
            totals /= 1 + totals / self.crowded
        return totals.sum(0, dtype=np.float64)
