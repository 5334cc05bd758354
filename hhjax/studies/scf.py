"""`study: scf`: the infinite population's answers over a sweep."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import xarray as xr

from hhjax import scf
from hhjax.archive.netcdf import Result
from hhjax.archive.summary import table_text
from hhjax.config.grid import Grid
from hhjax.config.plans import programmes
from hhjax.config.sections import Config
from hhjax.config.times import sample_times
from hhjax.devices import own_settings
from hhjax.errors import SettingError
from hhjax.model import Model
from hhjax.model.programme import Programme
from hhjax.scf.dynamics import check_size, follow
from hhjax.scf.summary import summarize
from hhjax.studies.base import Footprint, Load, Study, Unit
from hhjax.studies.cautions import at_points
from hhjax.studies.variables import corner, labelled
from hhjax.workspace import Workspace

_RATES = ("w", "b", "gamma", "importation")
_TIME_KEYS = ("t_max", "sample_every", "times")
_INNER = {
    "household_distribution": "k",
    "f_member": "member",
    "f_size": "size",
    "f_trajectory": "time",
}
_UNIT_VALUES = 2**20


@jax.jit
def _steady(model: Model) -> dict[str, jax.Array]:
    found = summarize(model) | {
        "b_c": scf.threshold(model),
        "reproduction_number": scf.reproduction_number(model),
        "growth_rate": scf.growth_rate(model),
    }
    levels = found.pop("f_member")
    return found | ({} if model.n else {"f_member" if model.members else "f_size": levels})


def _start(config: Config) -> float | None:
    """The share infected at first, or None for the steady state."""
    fraction = config.initial.fraction
    if not config.initial.steady:
        return 1.0 if fraction is None else fraction
    if fraction is not None:
        raise SettingError("initial.steady", "cannot go with fraction. Keep one of the two.")
    return None


def _refuse_keys_that_need_times(config: Config) -> None:
    for written, key in config.written_keys().items():
        if key.startswith(("initial", "interventions")):
            problem = "has no effect without times. Add simulation.t_max, or remove it."
            raise SettingError(written, problem)


class Scf(Study):
    keys = frozenset(
        {
            "model",
            "initial.fraction",
            "initial.steady",
            "interventions",
            *(f"simulation.{key}" for key in _TIME_KEYS),
        }
    )
    columns = (
        "f",
        "b_c",
        "reproduction_number",
        "sigma_household",
        "growth_rate",
        "lna_variance_per_household",
    )

    def __init__(self, config: Config) -> None:
        self.config = config
        self.grid = Grid(config, required=("w", "b"))
        self.points = self.grid.size
        self.fraction = _start(config)
        self.times = np.zeros(0)
        self.t_max = 0.0
        self.resolved = config.resolved()
        if config.given().get("simulation"):
            self.times, self.t_max, written = sample_times(config)
            start = {"steady": True} if self.fraction is None else {"fraction": self.fraction}
            self.resolved = config.resolved(initial=start, simulation=written)
        else:
            _refuse_keys_that_need_times(config)
        self._columns = {name: self.grid.column(name) for name in self.grid.values}
        self.largest = 0
        self._points: dict[str, np.ndarray] = {}
        self._plans: list[Programme] = []
        batches: list[Any] = [np.arange(self.points)]
        if config.has_interventions:
            self._plans = programmes(self.grid, self.t_max)
            by_plan = defaultdict(list)
            for point, plan in enumerate(self._plans):
                by_plan[id(plan)].append(point)
            batches = list(map(np.array, by_plan.values()))
        sizes = self._columns.get("n", np.zeros(self.points, int))
        self.units = [
            unit
            for points in batches
            for n in np.unique(sizes[points])
            for unit in self._cut(points[sizes[points] == n])
        ]

    def _plan(self, points: np.ndarray) -> Programme:
        return self._plans[points[0]] if self._plans else ()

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
        values = int(states) ** 2
        if len(self.times):
            check_size(model)
            values += (2000 + 100 * len(self._plan(points))) * int(states) + len(self.times)
        size = max(_UNIT_VALUES // values, 1)
        units = []
        for start in range(0, len(points), size):
            share = self._points[f"p{points[start]}"] = points[start : start + size]
            units.append(Unit(f"p{points[start]}", 2e-7 * values * len(share)))
        return units

    def footprint(self) -> Footprint:
        size = 8.0 * self.points * (2 * self.largest + 8 + len(self.times))
        return Footprint(2 * size, size)

    def _over_time(self, model: Model, plan: Programme, device: Any) -> dict[str, np.ndarray]:
        if not len(self.times):
            return {}
        times = np.append(self.times, self.t_max) if self._plans else self.times
        with own_settings(device):
            levels = np.asarray(follow(model, times, self.fraction, plan))
        found = {"f_trajectory": levels[..., : len(self.times)]}
        return found | ({"f_final": levels[..., -1]} if self._plans else {})

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        device = jax.config.values["jax_default_device"]
        with ThreadPoolExecutor(1) as background:  # so that the two programs compile side by side
            for unit in units:
                workspace.raise_if_stopped()
                points = self._points[unit.name]
                model = self._model(points)
                over_time = background.submit(self._over_time, model, self._plan(points), device)
                found: dict[str, Any] = _steady(model) | over_time.result()
                for name, values in found.items():  # rates by type alone have no axis of points
                    inner = values.shape[-1:] * (name in _INNER)
                    found[name] = np.broadcast_to(values, (len(points), *inner))
                workspace.save(unit.name, found)
                workspace.credit(unit.seconds)

    def reduce(self, load: Load) -> Result:
        members = np.array(list(self.config.model.members or ()))
        axes = {"k": np.arange(self.largest + 1), "member": members, "time": self.times}
        axes["size"] = np.array(sorted(self.config.model.sizes or ()))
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
        warnings = self.grid.notes + at_points(failed, note)
        if self.fraction is None:
            note = "The steady state has nobody infected. Raise b, or give initial.fraction."
            warnings += at_points(dataset.f == 0, note)
        return Result(labelled(dataset, warnings))

    @classmethod
    def report(cls, dataset: xr.Dataset) -> str:
        members = dataset.member.values if "member" in dataset else ()
        columns = ("f", *(f"f_{name}" for name in members), *cls.columns[1:])
        if "f_final" in dataset:
            columns = ("f_final", "f", "reproduction_number")
        notes = "\n".join(text for _, text in cls.findings(dataset))
        return "\n\n".join(filter(None, (table_text(dataset, columns), notes)))

    @classmethod
    def findings(cls, dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
        if "f_final" in dataset:
            yield "", "f_final is the level at t_max. The rest is for no interventions."
        if "importation" in dataset.coords:
            yield "", "b_c, reproduction_number and growth_rate leave importation out."
