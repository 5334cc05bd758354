"""Small departures from a steady state: invasion of the disease-free one, noise in the endemic.

The threshold, `R*` and the growth rate describe spread alone, so importation does not enter them.
"""

from jax import Array

from hhjax.model import Model
from hhjax.scf import lna
from hhjax.scf.batch import pointwise
from hhjax.scf.steady import theory


def threshold(model: Model) -> Array:
    """The rate `b_c` above which the infection persists. It may round to 0 in large households.

    If `b` is given by pairs of types, it is the factor on all of them that makes `R*` 1.
    """
    return pointwise(theory(model).threshold, model)


def reproduction_number(model: Model) -> Array:
    """`R*`, the household outbreaks that one outbreak starts. It may round to infinity.

    With member types it is the spectral radius of the matrix of such counts.
    """
    return pointwise(theory(model).reproduction_number, model)


def growth_rate(model: Model) -> Array:
    """The exponential rate at which a rare infection grows. It is negative below the threshold."""
    return pointwise(theory(model).growth_rate, model)


def is_stable(model: Model) -> Array:
    """Whether the disease-free state is stable, which it is for `R* <= 1` and no importation."""
    return pointwise(_is_stable, model)


def _is_stable(model: Model) -> Array:
    fades = ~theory(model).is_endemic(model)
    return fades if model.importation is None else fades & (model.importation == 0)


def lna_variance_per_household(model: Model) -> Array:
    """The variance of the total infected, over `m`, in the linear-noise approximation.

    Unlike `sigma_household ** 2`, it includes the fluctuations of the field. With nobody infected
    it is 0.
    """
    return pointwise(lna.variance, model)
