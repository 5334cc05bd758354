"""Stochastic SIS epidemics in households, and their self-consistent field."""

import importlib
from typing import TYPE_CHECKING, Any

from hhjax.console import hide_false_alarms_of_xla
from hhjax.errors import InputError, ResultWarning

if TYPE_CHECKING:
    from hhjax import scf
    from hhjax.api import fit, fitted_model, log_likelihood, run, simulate
    from hhjax.model import Model, Network, Ring, Torus

__version__ = "0.3.0"
__all__ = [
    "InputError",
    "Model",
    "Network",
    "ResultWarning",
    "Ring",
    "Torus",
    "fit",
    "fitted_model",
    "log_likelihood",
    "run",
    "scf",
    "simulate",
]

hide_false_alarms_of_xla()


def __getattr__(name: str) -> Any:
    """Import on first use, so that `hhjax --help` does not wait for JAX."""
    if name == "scf":
        return importlib.import_module("hhjax.scf")
    if name in __all__:
        home = "hhjax.model" if name in ("Model", "Network", "Ring", "Torus") else "hhjax.api"
        return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module 'hhjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
