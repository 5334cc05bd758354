"""What `study: scf` withholds at a point whose households have too many states, and why."""

from collections.abc import Iterator

import numpy as np

from hhjax import scf
from hhjax.ensemble import prediction
from hhjax.model import Model
from hhjax.model.field import Field
from hhjax.model.programme import Programme
from hhjax.scf.sparse import why_too_many

NOTHING = "With a season, the levels are NaN, and perhaps the threshold too."
NO_COURSE = "The f_trajectory is NaN."


def invasion(field: Field, model: Model) -> dict[str, float]:
    """NaN where it needs a list of states, and they are too many."""
    functions = {
        "b_c": scf.threshold,
        "reproduction_number": scf.reproduction_number,
        "growth_rate": scf.growth_rate,
    }
    left_out = () if not _why_no_growth(field) else functions if field.season else ["growth_rate"]
    return {k: np.nan if k in left_out else float(f(model)) for k, f in functions.items()}


def _why_no_growth(field: Field) -> str | None:
    is_listed = field.people is not None or field.season is not None
    return why_too_many(field._replace(spread=0.0)) if is_listed else None


def withheld(field: Field, plan: Programme | None) -> Iterator[str]:
    """A warning for each cause. There is no `plan` if there are no times."""
    if cause := prediction.why_no_level(field):
        yield f"{NOTHING} {cause}"
        return
    if cause := _why_no_growth(field):
        yield f"The growth_rate is NaN. {cause}"
    if field.season is None and (cause := prediction.why_no_lna(field)):
        yield f"The lna_variance_per_household is NaN. {cause}"
    if plan is not None and (cause := prediction.why_no_course(field, plan)):
        yield f"{NO_COURSE} {cause}"
