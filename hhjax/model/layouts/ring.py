"""Households on a ring."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hhjax import limits
from hhjax.errors import SettingError
from hhjax.model.checks import is_sequence, shown, wholes
from hhjax.model.layouts.base import Layout
from hhjax.model.layouts.mixing import MixingLayout
from hhjax.model.links import Window


@dataclasses.dataclass(frozen=True)
class RingLayout(Layout):
    m: int
    L: int

    key = "ring"

    @property
    def links(self) -> Window:
        return Window(self.L, self.L)

    @property
    def mean_link(self) -> int:
        return 2 * self.L

    @property
    def identity(self) -> str:
        return f"{self.m} {self.L}"

    @property
    def shape(self) -> tuple[int]:
        return (self.m,)

    def resized(self, m: int) -> Layout:
        return RingLayout(m, self.L)


@dataclasses.dataclass(frozen=True)
class Ring:
    """`m` households on a ring, each in contact with the `L` on either side.

    `L="all"` is random mixing. Either may be a sequence of whole numbers, held as a tuple, for a
    sweep over every pair.
    """

    m: int | Sequence[int]
    L: int | Sequence[int] | str

    def __post_init__(self) -> None:
        vars(self).update(m=wholes("ring.m", self.m, 2, limits.HOUSEHOLDS), L=_reach(self.L))
        if isinstance(self.L, str):
            return
        m = int(np.min(self.m))
        reach = int(np.max(self.L))
        if 2 * reach + 1 > m:
            shorter = f"L <= {(m - 1) // 2}, or " if m > 2 else ""
            raise SettingError(
                "ring.L",
                f"L = {reach} needs at least {2 * reach + 1} households, but m = {m}. "
                f"Use {shorter}'all' for random mixing.",
            )

    @staticmethod
    def layout(m: int, L: int | str) -> Layout:
        return MixingLayout(m) if isinstance(L, str) else RingLayout(m, L)


def _reach(value: Any) -> int | tuple[int, ...] | str:
    if getattr(value, "ndim", None) == 0 and value.dtype.kind in "UO":  # as a result holds `all`
        value = value.item()
    if isinstance(value, str):
        if value.casefold() != "all":
            raise SettingError("ring.L", f"must be a whole number or 'all', not {shown(value)}.")
        return "all"
    if is_sequence(value) and any(isinstance(v, str) and v.casefold() == "all" for v in value):
        raise SettingError("ring.L", "'all' cannot stand in a list. Run it by itself.")
    return wholes("ring.L", value, 1, limits.HOUSEHOLDS)
