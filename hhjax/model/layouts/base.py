"""The contract of a layout. Nothing outside a layout asks which one it is."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from hhjax.errors import SettingError
from hhjax.model.links import Links


class Layout(ABC):
    """The links among `m` households at one point of a sweep. It is frozen and hashable."""

    key: ClassVar[str]  # the config section that describes it
    is_mixing: ClassVar[bool] = False  # if so, households have no positions

    m: int

    @property
    @abstractmethod
    def links(self) -> Links: ...

    @property
    @abstractmethod
    def mean_link(self) -> float:
        """The mean over households of their total link: `z`."""

    @property
    @abstractmethod
    def identity(self) -> str:
        """Text that tells it from any other layout, and so seeds its random streams."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The households along each axis of a grid with joined edges, which gives distances.

        Its length is the dimension. It is empty for any other layout.
        """
        return ()

    @property
    def is_homogeneous(self) -> bool:
        """Whether every household's place is like every other's."""
        return self.is_mixing or bool(self.shape)

    def resized(self, m: int) -> "Layout | None":
        """The same range among `m` households, if it has such a form."""
        return None

    @property
    def sizes(self) -> np.ndarray | None:
        """The people in each household, if the layout fixes them."""
        return None

    def require(self, study: str, *, distances: bool = False, resizing: bool = False) -> None:
        """Refuse a study that needs what this layout does not state."""
        lacks = []
        if distances and not self.shape:
            lacks.append("distances and a dimension, as a grid with joined edges has (`shape`)")
        if resizing and self.resized(self.m) is None:
            lacks.append("a form for any number of households (`resized`)")
        if lacks:
            raise SettingError(
                self.key,
                f"lacks what `study: {study}` needs: {', and '.join(lacks)}. Use a ring or a "
                "torus, or a sweep in `study: ensemble`.",
            )
