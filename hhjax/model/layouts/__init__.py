"""Who is linked to whom. `base` has the contract, and `hhjax.names` lists the layouts."""

import importlib
from typing import Any

from hhjax.model.layouts.base import Layout
from hhjax.names import LAYOUTS

__all__ = ["Layout", "description"]


def description(name: str) -> Any:
    """The public class whose arguments are the keys of this config section."""
    return getattr(importlib.import_module(f"{__name__}.{name}"), LAYOUTS[name])
