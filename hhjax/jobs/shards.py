"""Equal shares of the work, which every machine works out alike."""

import heapq
import re
from collections.abc import Sequence
from typing import NamedTuple

from hhjax.errors import InputError
from hhjax.studies.base import Unit


def divide(units: Sequence[Unit], count: int) -> list[list[Unit]]:
    """At most `count` shares, none empty: the costliest unit left goes to the lightest share."""
    shares: list[list[Unit]] = [[] for _ in range(min(count, len(units)))]
    loads = [(0.0, 0, index) for index in range(len(shares))]
    for unit in sorted(units, key=lambda unit: -unit.seconds):
        seconds, size, index = loads[0]
        shares[index].append(unit)
        heapq.heapreplace(loads, (seconds + unit.seconds, size + 1, index))
    return shares


class Shard(NamedTuple):
    number: int  # from 1
    total: int

    @classmethod
    def parse(cls, text: str) -> "Shard":
        match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"--shard {text}: write it as I/N with I from 1 to N, such as 1/8.")
        return cls(int(match[1]), int(match[2]))

    def share(self, units: Sequence[Unit]) -> list[Unit]:
        shares = divide(units, self.total)
        return shares[self.number - 1] if self.number <= len(shares) else []
