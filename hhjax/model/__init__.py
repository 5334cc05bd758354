"""What is simulated: rates, households, layouts and interventions."""

from hhjax.model.layouts.network import Network
from hhjax.model.layouts.ring import Ring
from hhjax.model.layouts.torus import Torus
from hhjax.model.rates import Model, pair_rate

__all__ = ["Model", "Network", "Ring", "Torus", "pair_rate"]
