"""The contract of a layout. Nothing outside a layout asks which one it is."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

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
        """The households along each axis, or nothing if distance has no meaning."""
        return ()

    @property
    def sizes(self) -> np.ndarray | None:
        """The people in each household, if the layout fixes them."""
        return None
