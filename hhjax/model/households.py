"""How many households there are of each size, and who lives in them."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np


@dataclasses.dataclass(frozen=True)
class Households:
    sizes: tuple[int, ...]  # those present, rising
    numbers: tuple[int, ...]  # of households of each size, all above 0
    members: tuple[int, ...] = ()  # people of each type in a household, whose one size is their sum

    @classmethod
    def from_shares(cls, shares: Mapping[int, float], m: int) -> "Households":
        """`m` times the shares, rounded by largest remainder. A tie goes to the smaller size."""
        sizes = sorted(shares)
        total = math.fsum(shares.values())
        # In whole units, coarse enough that the last bits of a share cannot break a tie.
        unit = 10 ** (13 - len(str(m)))
        quotas = [round(shares[size] / total * m * unit) for size in sizes]
        numbers = [quota // unit for quota in quotas]
        by_remainder = sorted(range(len(sizes)), key=lambda index: -(quotas[index] % unit))
        for index in by_remainder[: m - sum(numbers)]:
            numbers[index] += 1
        present = {size: number for size, number in zip(sizes, numbers, strict=True) if number}
        return cls(tuple(present), tuple(present.values()))

    @classmethod
    def counted(cls, sizes: np.ndarray) -> "Households":
        """From the size of each household."""
        present, numbers = np.unique(sizes, return_counts=True)
        return cls(tuple(present.tolist()), tuple(numbers.tolist()))

    @property
    def m(self) -> int:
        return sum(self.numbers)

    @property
    def people(self) -> int:
        return sum(self._people_by_size)

    @property
    def largest(self) -> int:
        return self.sizes[-1]

    @property
    def mean_size(self) -> float:
        return self.people / self.m

    @property
    def groups(self) -> tuple[int, ...]:
        """The people of each type, or else in each size if there are several."""
        if self.members:
            return tuple(count * self.m for count in self.members)
        return self._people_by_size if len(self.sizes) > 1 else ()

    @property
    def identity(self) -> str:
        if self.members:
            return f"({'+'.join(map(str, self.members))})"
        if len(self.sizes) == 1:
            return str(self.largest)
        return ",".join(f"{n}x{count}" for n, count in zip(self.sizes, self.numbers, strict=True))

    @property
    def _people_by_size(self) -> tuple[int, ...]:
        return tuple(n * count for n, count in zip(self.sizes, self.numbers, strict=True))
