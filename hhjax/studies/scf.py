"""`study: scf`: the infinite population's answers over a sweep."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from hhjax import scf
from hhjax.archive.netcdf import Result
from hhjax.archive.summary import table_text
from hhjax.config.grid import Grid
from hhjax.config.sections import Config
from hhjax.config.times import sample_times
from hhjax.errors import SettingError
from hhjax.model import Model
from hhjax.studies.base import Footprint, Load, Study, Unit
from hhjax.studies.cautions import at_points
from hhjax.studies.variables import corner, labelled
from hhjax.workspace import Workspace

_RATES = ("w", "b", "gamma", "importation")
_TIME_KEYS = ("t_max", "sample_every", "times")
_INNER = {"household_distribution": "k", "f_member": "member", "f_trajectory": "time"}
_UNIT_VALUES = 2**20


@functools.partial(jax.jit, static_argnums=1)
def _steady(model: Model, by_member: bool) -> dict[str, jax.Array]:
    return {
        "f": scf.endemic_level(model),
        "b_c": scf.threshold(model),
        "reproduction_number": scf.reproduction_number(model),
        "sigma_household": scf.sigma_household(model),
        "household_distribution": scf.household_distribution(model),
        "growth_rate": scf.growth_rate(model),
        "lna_variance_per_household": scf.lna_variance_per_household(model),
    } | ({"f_member": scf.member_levels(model)} if by_member else {})


class Scf(Study):
    keys = frozenset({"model", "initial.fraction", *(f"simulation.{key}" for key in _TIME_KEYS)})
    columns = (
        "f",
        "b_c",
        "reproduction_number",
        "sigma_household",
        "growth_rate",
        "lna_variance_per_household",
    )

    def __init__(self, config: Config) -> None:
        self.config, self.grid = config, Grid(config, required=("w", "b"))
        self.points, self.fraction = self.grid.size, config.initial.fraction
        self.times, self.resolved = np.zeros(0), config.resolved()
        if config.given().get("simulation"):
            times = sample_times(config)
            self.times, self.fraction = (
                times.samples,
                1.0 if self.fraction is None else self.fraction,
            )
            self.resolved = config.resolved(
                initial={"fraction": self.fraction}, simulation=times.resolved
            )
        elif self.fraction is not None:
            problem = "has no effect without times. Add simulation.t_max, or remove it."
            raise SettingError("initial.fraction", problem)
        self._columns = {name: self.grid.column(name) for name in self.grid.values}
        self.largest = 0
        self._points: dict[str, np.ndarray] = {}
        self.units = []
        sizes = self._columns.get("n", np.zeros(self.points, int))
        for n in np.unique(sizes):
            self.units += self._cut(np.flatnonzero(sizes == n))

    def _model(self, points: np.ndarray) -> Model:
        """These points share one `n`."""
        given = self.config.model.keywords()
        given |= {name: self._columns[name][points] for name in _RATES if name in self._columns}
        return Model(
            **given | {"n": self._columns["n"][points[0]] if "n" in self._columns else None}
        )

    def _cut(self, points: np.ndarray) -> list[Unit]:
        model = self._model(points)
        members = list((model.members or {}).values())
        self.largest = max(self.largest, model.n or sum(members) or max(model.sizes or ()))
        states = np.prod(np.add(members, 1)) if members else sum(model.sizes or [model.n or 0]) + 1
        values = int(states) ** 2 + (2000 * int(states) + len(self.times)) * bool(len(self.times))
        size, units = max(_UNIT_VALUES // values, 1), []
        for start in range(0, len(points), size):
            share = self._points[f"p{points[start]}"] = points[start : start + size]
            units.append(Unit(f"p{points[start]}", 2e-7 * values * len(share)))
        return units

    def footprint(self) -> Footprint:
        size = 8.0 * self.points * (self.largest + 8 + len(self.times))
        return Footprint(2 * size, size)

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        for unit in units:
            workspace.raise_if_stopped()
            points = self._points[unit.name]
            model = self._model(points)
            found: dict[str, Any] = _steady(model, bool(model.members))
            if len(self.times):
                found["f_trajectory"] = scf.trajectory(model, self.times, self.fraction)
            for name, values in found.items():  # rates by type alone have no axis of points
                found[name] = np.broadcast_to(
                    values, (len(points), *values.shape[-1:] * (name in _INNER))
                )
            workspace.save(unit.name, found)
            workspace.credit(unit.seconds)

    def reduce(self, load: Load) -> Result:
        members = np.array(list(self.config.model.members or ()))
        axes = {"k": np.arange(self.largest + 1), "member": members, "time": self.times}
        axes = {dim: values for dim, values in axes.items() if len(values)}
        joined: dict[str, np.ndarray] = {}
        for unit in self.units:
            for name, values in load(unit.name).items():
                if name not in joined:
                    inner = [len(axes[_INNER[name]])] if name in _INNER else []
                    joined[name] = np.full((self.points, *inner), np.nan)
                joined[name][corner([self._points[unit.name]], values[0])] = values
        variables = {
            name: (
                [*self.grid.dims, *([_INNER[name]] if name in _INNER else [])],
                values.reshape(self.grid.shape + values.shape[1:]),
            )
            for name, values in joined.items()
        }
        dataset = xr.Dataset(variables, self.grid.coordinates() | axes)
        failed = dataset.f.isnull()
        if "f_trajectory" in dataset:
            failed |= dataset.f_trajectory.isnull().any("time")
        note = (
            "The solver failed, and gave NaN. Try rates that are less far apart, or a shorter time."
        )
        return Result(labelled(dataset, self.grid.notes + at_points(failed, note)))

    @classmethod
    def report(cls, dataset: xr.Dataset) -> str:
        members = dataset.member.values if "member" in dataset else ()
        return table_text(dataset, ("f", *(f"f_{name}" for name in members), *cls.columns[1:]))
