"""The simulation methods. `contract` says what each must do, and `hhjax.names` lists them."""

import functools
import importlib

from hhjax.engines.contract import Engine
from hhjax.engines.persons import needs_people
from hhjax.errors import SettingError
from hhjax.model.point import Point
from hhjax.names import METHODS

__all__ = ["Engine", "Point", "engine_for", "needs_people"]


@functools.cache
def _engine_type(path: str) -> type[Engine]:
    module, name = path.split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


@functools.lru_cache(maxsize=4096)
def engine_for(point: Point) -> Engine:
    """The first of the method's engines that takes the point."""
    for kind in map(_engine_type, METHODS[point.method]):
        if kind.takes(point):
            return kind.of(point)
    raise SettingError(
        "simulation.method", f"`{point.method}` takes only {kind.scope}. Use `method: exact`."
    )
