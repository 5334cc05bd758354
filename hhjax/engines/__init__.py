"""The simulation methods. `contract` says what each must do, and `hhjax.names` lists them."""

import functools
import importlib

from hhjax.engines.contract import Engine, Point
from hhjax.names import METHODS


@functools.cache
def _engine_type(path: str) -> type[Engine]:
    module, name = path.split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def engine_for(point: Point) -> Engine:
    return _engine_type(METHODS[point.method][point.L == "all"])(point.n, point.m)
