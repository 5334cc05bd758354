"""Households on a ring."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hhjax import limits
from hhjax.errors import SettingError
from hhjax.model.checks import is_sequence, shown, wholes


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
        m, reach = int(np.min(self.m)), int(np.max(self.L))
        if 2 * reach + 1 > m:
            shorter = f"L <= {(m - 1) // 2}, or " if m > 2 else ""
            raise SettingError(
                "ring.L",
                f"L = {reach} needs at least {2 * reach + 1} households, but m = {m}. "
                f"Use {shorter}'all' for random mixing.",
            )


def _reach(value: Any) -> int | tuple[int, ...] | str:
    if isinstance(value, str):
        if value.casefold() != "all":
            raise SettingError("ring.L", f"must be a whole number or 'all', not {shown(value)}.")
        return "all"
    if is_sequence(value) and any(isinstance(v, str) and v.casefold() == "all" for v in value):
        raise SettingError("ring.L", "'all' cannot stand in a list. Run it by itself.")
    return wholes("ring.L", value, 1, limits.HOUSEHOLDS)
