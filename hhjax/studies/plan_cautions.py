"""The reasons not to take a run with interventions or importation at face value."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hhjax.archive.summary import sweep_dims
from hhjax.config.grid import Grid
from hhjax.ensemble import prediction
from hhjax.model.field import Field
from hhjax.model.point import Point
from hhjax.model.programme import Change, Factors
from hhjax.studies.cautions import at_points, ensemble_cautions


def _goes_on(change: Change) -> bool:
    return change.factors != Factors() or change.detection.alone + change.detection.together > 0


def _is_moved(point: Point, burn_in: float) -> bool:
    """Whether the programme treats, or holds a rate off its own value, from `burn_in` on."""
    before = [change for change in point.programme if change.time <= burn_in]
    return any(map(_goes_on, before[-1:])) or any(
        change.time >= burn_in and (change.treat or _goes_on(change)) for change in point.programme
    )


def driven_cautions(
    dataset: xr.Dataset, points: Sequence[Point], burn_in: float, replicas: int
) -> list[str]:
    """In place of `ensemble_cautions`, whose remedies suit only a level that is left alone."""
    moved = [_is_moved(point, burn_in) for point in points]
    is_moved = dataset.f.transpose(*sweep_dims(dataset.f)).copy(
        data=np.reshape(moved, dataset.f.shape)
    )
    calm = dataset.assign(f=dataset.f.where(~is_moved, 0))
    if any(point.programme for point in points):  # the rebound after a plan is no fault
        calm["f_drift"] = xr.zeros_like(dataset.f_drift)
    if "final_survival" in dataset:
        calm["final_survival"] = dataset.final_survival.where(~is_moved).fillna(1)
    return [
        *at_points(
            is_moved & ("baseline" not in dataset.attrs),  # a comparison does not ask for a level
            "The interventions act after burn_in, so f and the sigmas are no steady state, and "
            "f_scf is the level without them. Use f_mean, f_final and f_trajectory.",
        ),
        *ensemble_cautions(calm, replicas),
    ]


def theory_cautions(
    dataset: xr.Dataset, grid: Grid, fields: Sequence[Field], points: Sequence[Point]
) -> list[str]:
    """Why the SCF's level or its course is NaN, from the cause at the first such point."""
    blanks = {"f_scf": dataset.f_scf.isnull()}
    if "f_trajectory" in dataset:
        blanks["f_trajectory"] = dataset.f_trajectory.isnull().any("time") & ~blanks["f_scf"]
    found = []
    for name, is_blank in blanks.items():
        for index in np.flatnonzero(is_blank.transpose(*grid.dims).values)[:1]:
            cause = prediction.why_no_level(fields[index])
            cause = cause or prediction.why_no_course(fields[index], points[index].programme)
            note = f"The SCF's {name} is NaN, which does not affect the simulation."
            found += at_points(is_blank, f"{note} {cause or 'Its solver failed.'}")
    return found
