"""`study: fit`: the rates that best explain household data, with their intervals.

`study` does the fit. `report` and `model` need only its archive, so they load without it.
"""

from typing import TYPE_CHECKING, Any

from hhjax.studies.fit.model import fitted_model

if TYPE_CHECKING:
    from hhjax.studies.fit.study import Fit, log_likelihood

__all__ = ["Fit", "fitted_model", "log_likelihood"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(name)
    from hhjax.studies.fit import study

    return getattr(study, name)
