"""What is simulated: rates, households, layouts and interventions."""

from hhjax.model.rates import Model, pair_rate
from hhjax.model.ring import Ring

__all__ = ["Model", "Ring", "pair_rate"]
