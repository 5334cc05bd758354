"""Everything about the steady state from one solve, which compiles sooner than separate calls."""

from jax import Array

from hhjax.model import Model
from hhjax.scf import lna
from hhjax.scf.batch import extras, pointwise
from hhjax.scf.steady import levels_and_chances, sigma, sigma_of, theory


def summarize(model: Model) -> dict[str, Array]:
    """Values only, by their names in an archive. `f_member` runs over the types or the sizes.

    With people, spread or a season it leaves out the LNA, which they may not allow.
    """
    if not extras(model):
        return pointwise(_at_point, model)
    found = levels_and_chances(model)
    chances = found["household_distribution"]
    return found | {"sigma_household": sigma_of(chances, model.importation is not None)}


def _at_point(model: Model) -> dict[str, Array]:
    solver = theory(model)
    steady = solver.solve(model)
    return {
        "f": solver.level(model, steady),
        "f_member": solver.member_levels(model, steady),
        "sigma_household": sigma(model, steady),
        "household_distribution": solver.distribution(model, steady),
        "lna_variance_per_household": lna.variance_at(model, steady),
    }
