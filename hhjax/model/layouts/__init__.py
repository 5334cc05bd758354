"""Who is linked to whom. `base` has the contract, and `hhjax.names` lists the layouts."""

from hhjax.model.layouts.base import Layout

__all__ = ["Layout"]
