"""`study: fit`: the rates that best explain household data, with their intervals.

`study` does the fit. `report` needs only its archive, so it loads without it. `model` and `draws`
lead from an archive to a simulation.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hhjax.studies.fit.study import Fit, log_likelihood

__all__ = ["Fit", "log_likelihood"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(name)
    from hhjax.studies.fit import study

    return getattr(study, name)
