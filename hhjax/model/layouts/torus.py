"""Households on a square grid with joined edges."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from hhjax import limits
from hhjax.errors import SettingError
from hhjax.model.checks import wholes
from hhjax.model.layouts.base import Layout
from hhjax.model.links import Stencil


@dataclasses.dataclass(frozen=True)
class TorusLayout(Layout):
    m: int
    L: int

    key = "torus"

    @functools.cached_property
    def links(self) -> Stencil:
        side = self.shape[0]
        steps = np.arange(-self.L, self.L + 1, dtype=np.int32)
        squares = steps[:, None] ** 2 + steps**2
        rows, columns = np.nonzero((squares > 0) & (squares <= self.L**2))
        return Stencil(side, steps[rows] % side, steps[columns] % side)

    @functools.cached_property
    def mean_link(self) -> int:
        return 4 * sum(math.isqrt(self.L**2 - row**2) for row in range(self.L))

    @property
    def identity(self) -> str:
        return f"torus {self.m} {self.L}"

    @property
    def shape(self) -> tuple[int, int]:
        return math.isqrt(self.m), math.isqrt(self.m)

    def resized(self, m: int) -> Layout:
        return TorusLayout(m, self.L)


@dataclasses.dataclass(frozen=True)
class Torus:
    """`m` households on a square grid with joined edges, in contact within a distance of `L`.

    `m` is a square number, and distance is Euclidean. Either may be a sequence of whole numbers,
    held as a tuple, for a sweep over every pair.
    """

    m: int | Sequence[int]
    L: int | Sequence[int]

    def __post_init__(self) -> None:
        vars(self).update(
            m=wholes("torus.m", self.m, 9, limits.HOUSEHOLDS),
            L=wholes("torus.L", self.L, 1, limits.TORUS_REACH),
        )
        for m in np.atleast_1d(self.m).tolist():
            if (side := math.isqrt(m)) ** 2 != m:
                raise SettingError(
                    "torus.m",
                    f"{m} is not a square number. The nearest are {side**2} and {(side + 1) ** 2}.",
                )
        side = math.isqrt(np.min(self.m))
        reach = int(np.max(self.L))
        if 2 * reach + 1 > side:
            raise SettingError(
                "torus.L",
                f"L = {reach} needs a side of at least {2 * reach + 1}, but m = {side**2} has "
                f"{side}. Use L <= {(side - 1) // 2}, or m >= {(2 * reach + 1) ** 2}.",
            )

    @staticmethod
    def layout(m: int, L: int) -> Layout:
        return TorusLayout(m, L)
