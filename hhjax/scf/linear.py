"""Small departures from a steady state: invasion of the disease-free one, noise in the endemic.

The threshold, `R*` and the growth rate describe spread alone, so importation does not enter them.
Nor does the spread of exposures, since a faint force acts in proportion to their mean.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from hhjax.model import Model
from hhjax.scf import by_person, lna, sparse
from hhjax.scf.batch import extras, on_host, pointwise, replaced
from hhjax.scf.by_count import over_threshold
from hhjax.scf.steady import theory


def threshold(model: Model) -> Array:
    """The rate `b_c` above which the infection persists. It may round to 0 in large households.

    If `b` is given by pairs of types, it is the factor on all of them that makes `R*` 1. With a
    season it is the `b` at which a rare infection neither grows nor fades over a period.
    """
    if "season" in extras(model):
        is_by_pairs = isinstance(model.b, Mapping)
        unit = model if is_by_pairs else replaced(model, b=model.b**0)
        return on_host(sparse.threshold, unit, what="the threshold")
    if model.people is not None:
        return by_person.threshold(model)
    return pointwise(theory(model).threshold, model)


def reproduction_number(model: Model) -> Array:
    """`R*`, the household outbreaks that one outbreak starts. It may round to infinity.

    With member types it is the spectral radius of the matrix of such counts. With a season it is
    `b / b_c`.
    """
    if {"season", "people"} & {*extras(model)}:
        b = 1.0 if isinstance(model.b, Mapping) else model.b
        return over_threshold(b, threshold(model))
    return pointwise(theory(model).reproduction_number, model)


def growth_rate(model: Model) -> Array:
    """The exponential rate at which a rare infection grows. It is negative below the threshold.

    With a season it is the mean over a period: Floquet's exponent.
    """
    if {"season", "people"} & {*extras(model)}:
        return on_host(sparse.growth_rate, model, what="the growth rate")
    return pointwise(theory(model).growth_rate, model)


def is_stable(model: Model) -> Array:
    """Whether the disease-free state is stable, which it is for `R* <= 1` and no importation."""
    if "season" in extras(model):
        return on_host(sparse.is_stable, model, what="stability") > 0
    if model.people is not None:
        fades = reproduction_number(model) <= 1
        rate = 0.0 if model.importation is None else model.importation
        return fades & jnp.broadcast_to(jnp.asarray(rate) == 0, fades.shape)
    return pointwise(_is_stable, model)


def _is_stable(model: Model) -> Array:
    fades = ~theory(model).is_endemic(model)
    return fades if model.importation is None else fades & (model.importation == 0)


def lna_variance_per_household(model: Model) -> Array:
    """The variance of the total infected, over `m`, in the linear-noise approximation.

    Unlike `sigma_household ** 2`, it includes the fluctuations of the field. With nobody infected
    it is 0. With a spread it includes the drawing of the households' exposures.
    """
    if extras(model):
        return on_host(sparse.variance, model, what="the linear-noise approximation")
    return pointwise(lna.variance, model)
