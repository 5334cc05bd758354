"""The exact quasi-stationary state of a small population, from its master equation."""

from hhjax.master.chains import is_solvable
from hhjax.master.solver import Solution, solve

__all__ = ["Solution", "is_solvable", "solve"]
