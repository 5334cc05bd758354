"""The states of a household: each count from 0 to its size, for each size in turn."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.model.households import Households


class States(NamedTuple):
    sizes: np.ndarray  # for each state
    counts: np.ndarray
    firsts: np.ndarray  # for each size, the state with nobody infected

    @classmethod
    def of(cls, households: Households) -> "States":
        present = np.array(households.sizes, np.int32)
        sizes = np.repeat(present, present + 1)
        counts = np.concatenate([np.arange(size + 1, dtype=np.int32) for size in present])
        return cls(sizes, counts, np.flatnonzero(counts == 0).astype(np.int32))

    @property
    def total(self) -> int:
        return len(self.sizes)

    @property
    def spans(self) -> list[tuple[int, slice]]:
        """Each size, with its states."""
        pairs = zip(self.sizes[self.firsts].tolist(), self.firsts.tolist(), strict=True)
        return [(size, slice(first, first + size + 1)) for size, first in pairs]

    def arrivals(self, moved: Array) -> Array:
        """The households in each state, from those that go to a count (axis 0) from a state."""
        return jnp.concatenate(
            [moved[: size + 1, span].sum(1, dtype=moved.dtype) for size, span in self.spans]
        )
