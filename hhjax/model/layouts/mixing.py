"""Random mixing: every household is linked to every other."""

import dataclasses

from hhjax.model.layouts.base import Layout
from hhjax.model.links import Window


@dataclasses.dataclass(frozen=True)
class MixingLayout(Layout):
    m: int

    key = "ring"
    is_mixing = True

    @property
    def links(self) -> Window:
        return Window(0, self.m - 1)

    @property
    def mean_link(self) -> int:
        return self.m - 1

    @property
    def identity(self) -> str:
        return f"{self.m} all"
