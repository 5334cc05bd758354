"""What is simulated: rates, households, layouts and interventions."""

from hhjax.model.layouts.ring import Ring
from hhjax.model.rates import Model, pair_rate

__all__ = ["Model", "Ring", "pair_rate"]
