"""`study: scf`: the infinite population's answers over a sweep."""

import functools
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
import xarray as xr

from hhjax import limits, scf
from hhjax.archive.netcdf import Result
from hhjax.archive.summary import table_text
from hhjax.config.grid import Grid
from hhjax.config.plans import programmes
from hhjax.config.sections import Config
from hhjax.config.times import sample_times
from hhjax.devices import own_settings
from hhjax.ensemble import prediction
from hhjax.errors import SettingError
from hhjax.model import Model
from hhjax.model.field import Field
from hhjax.model.programme import Programme
from hhjax.scf.dynamics import check_size, follow, needs_sparse
from hhjax.scf.summary import summarize
from hhjax.studies import from_fit
from hhjax.studies.base import ENSEMBLE_ONLY, Footprint, Load, Study, Unit
from hhjax.studies.cautions import at_points
from hhjax.studies.models import Models
from hhjax.studies.scf_limits import NO_COURSE, NOTHING, invasion, withheld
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
_UNIT_FIELDS = 32
_EXTRAS = ("people", "spread", "season")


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
    refused_keys = MappingProxyType(
        ENSEMBLE_ONLY | {"model.link_rate": "needs a `network`, and the SCF has none. Give b."}
    )

    def __init__(self, config: Config, **given: Any) -> None:
        """`given` go to `Models`."""
        self.config = config
        self.grid = Grid(config, required=("w", "b"))
        self.models = models = Models(config, self.grid, **given)
        self.inputs = models.inputs
        self.digest = models.digest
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
        if config.has_interventions:
            self._plans = programmes(self.grid, self.t_max, models.types)
        first = self._keywords(0)
        self.sizes = sorted(first.get("sizes") or ())
        # If there are any, the points are solved one by one. If not, in batches.
        self._fields: list[Field] = []
        if "imported" in self._columns or any(first.get(name) is not None for name in _EXTRAS):
            self._list_fields()
        else:
            self._batch()

    def _keywords(self, point: int) -> dict[str, Any]:
        return self.models.keywords({name: x[point].item() for name, x in self._columns.items()})

    def _list_fields(self) -> None:
        if self.points > limits.SIMULATED_POINTS:
            raise SettingError(
                "model",
                f"has {self.points:,} points, and with people, spread, a season or imported the "
                f"limit is {limits.SIMULATED_POINTS:,}. Split the sweep.",
            )
        for index, row in enumerate(self.grid.rows()):
            with self.grid.checking(index):
                self._fields.append(self.models.field(row))
        first = self._fields[0]
        self.largest = max(max(field.sizes) for field in self._fields)
        if first.people is not None and not self.models.types:
            self.sizes = list(first.sizes)
        for name in ("b", "importation") if "imported" in self._columns else ():
            if name not in self.grid.dims and not first.members:
                values = np.array([getattr(field, name) for field in self._fields], float)
                self.grid.set_column(name, values, like=name)
        seconds = 0.05 + 1.0 * (first.season is not None) + 0.2 * bool(len(self.times))
        self.units = []
        for start in range(0, self.points, _UNIT_FIELDS):
            share = self._points[f"p{start}"] = np.arange(self.points)[start : start + _UNIT_FIELDS]
            self.units.append(Unit(f"p{start}", seconds * len(share)))

    def _batch(self) -> None:
        batches: list[Any] = [np.arange(self.points)]
        if self._plans:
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

    def _plan(self, points: Sequence[int] | np.ndarray) -> Programme:
        return self._plans[points[0]] if self._plans else ()

    def _model(self, points: np.ndarray) -> Model:
        """These points share one `n`."""
        given = self.models.written | {
            name: self._columns[name][points] for name in _RATES if name in self._columns
        }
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
        if self._why_no_course(model, plan):
            return self._course(np.full(len(self._all_times), np.nan))
        with own_settings(device):
            return self._course(np.asarray(follow(model, self._all_times, self.fraction, plan)))

    @staticmethod
    def _why_no_course(model: Model, plan: Programme) -> str | None:
        """For a batch, whose points have the same households."""
        if not needs_sparse(model, plan):
            return None
        return prediction.why_no_course(Field.of(jax.tree.map(lambda _: 1.0, model)), plan)

    @property
    def _all_times(self) -> np.ndarray:
        return np.append(self.times, self.t_max) if self._plans else self.times

    def _course(self, levels: np.ndarray) -> dict[str, np.ndarray]:
        found = {"f_trajectory": levels[..., : len(self.times)]}
        return found | ({"f_final": levels[..., -1]} if self._plans else {})

    def _at_field(self, point: int) -> dict[str, Any]:
        field = self._fields[point]
        model = Model(**self._keywords(point))
        found: dict[str, Any] = prediction.steady_values(field) | invasion(field, model)
        levels = found.pop("f_member")
        if self.models.types or self.sizes:
            found["f_member" if self.models.types else "f_size"] = levels
        if field.season is not None:
            del found["lna_variance_per_household"]
        chances = found["household_distribution"]
        padding = 0, self.largest + 1 - len(chances)
        found["household_distribution"] = np.pad(chances, padding, constant_values=np.nan)
        if not len(self.times):
            return found
        times = tuple(self._all_times.tolist())
        plan = self._plan([point])
        return found | self._course(prediction.trajectory(field, times, self.fraction, plan))

    def _compute_fields(self, unit: Unit, workspace: Workspace) -> None:
        rows = []
        for point in self._points[unit.name]:
            workspace.raise_if_stopped()
            rows.append(self._at_field(point))
        workspace.save(unit.name, {name: np.array([row[name] for row in rows]) for name in rows[0]})
        workspace.credit(unit.seconds)

    def _causes(self) -> dict[str, np.ndarray]:
        """Each warning that something is withheld, with the points at which it holds."""
        causes: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(self.points, bool))
        for point, field in enumerate(self._fields):
            for cause in withheld(field, self._plan([point]) if len(self.times) else None):
                causes[cause][point] = True
        for points in self._points.values() if self._plans and not self._fields else ():
            if problem := self._why_no_course(self._model(points), self._plan(points)):
                causes[f"{NO_COURSE} {problem}"][points] = True
        return causes

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        if self._fields:
            for unit in units:
                self._compute_fields(unit, workspace)
            return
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
        members = np.array(self.models.types)
        axes = {"k": np.arange(self.largest + 1), "member": members, "time": self.times}
        axes["size"] = np.array(self.sizes)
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
        dataset = labelled(dataset, self._warnings(dataset))
        if self._fields and (season := self._fields[0].season) is not None:
            dataset.attrs["season_period"] = season.period
        fitted = self.config.fitted
        return Result(dataset if fitted is None else fitted.annotate(dataset))

    def _warnings(self, dataset: xr.Dataset) -> list[str]:
        names = [name for name in self.columns if name in dataset] if self._fields else ["f"]
        missing = {name: dataset[name].isnull() for name in names}
        if "f_trajectory" in dataset:
            missing["f_trajectory"] = dataset.f_trajectory.isnull().any("time")
        warnings = list(self.grid.notes)
        for cause, points in self._causes().items():
            affected = dataset.f.copy(data=points.reshape(self.grid.shape))
            warnings += at_points(affected, cause)
            for name in missing:
                if name in cause or cause.startswith(NOTHING):
                    missing[name] &= ~affected
        note = (
            "The solver failed, and gave NaN. Try rates that are less far apart, or a shorter time."
        )
        warnings += at_points(functools.reduce(operator.or_, missing.values()), note)
        if self.fraction is None:
            note = "The steady state has nobody infected. Raise b, or give initial.fraction."
            warnings += at_points(dataset.f == 0, note)
        return warnings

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
        if "season_period" in dataset.attrs:
            yield "", "Levels and growth_rate are means over a period of the season."
        if "from_fit" in dataset.attrs and "f_final" in dataset:
            yield "", from_fit.notes(dataset)[0]
            yield (
                "",
                "The fit's estimates are taken as known. `study: ensemble` takes `model.draws`.",
            )
