"""A config: its sections, cases and sweeps. Each study says which keys it takes."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BaseModel, create_model, field_validator, model_validator

from hhjax import limits
from hhjax.config.base import (
    HOUSEHOLDS,
    ORDER,
    RATE,
    REACH,
    RECOVERY,
    SHARE,
    SIZE,
    SPREAD,
    STEP,
    Section,
    described,
    or_all,
)
from hhjax.config.cluster_section import ClusterSection
from hhjax.config.fit_section import FitSection
from hhjax.config.intervention_section import INNER_SECTIONS, SWEEPS, Intervention, Interventions
from hhjax.config.layout_sections import NetworkSection, layout_section
from hhjax.config.lifetime_section import LifetimeSection
from hhjax.config.model_section import ModelSection, SeasonSection
from hhjax.config.simulation_sections import CriticalSection, InitialSection, SimulationSection
from hhjax.config.values import (
    Reader,
    is_sweep,
    one_of,
)
from hhjax.errors import SettingError
from hhjax.names import LAYOUTS, STUDIES

# Where each parameter that can be swept lives, in the order of the archive's dimensions.
# `ring` stands for whichever layout a config has.
PARAMETERS = {
    "n": "model",
    "w": "model",
    "b": "model",
    "link_rate": "model",
    "gamma": "model",
    "importation": "model",
    "imported": "model",
    "spread": "model",
    "m": "ring",
    "L": "ring",
    "tau": "simulation",
    **dict.fromkeys(SWEEPS, "interventions"),
}
DIMENSIONS = ("case", *PARAMETERS, "draw")
TABLE_KEYS = (("model", "people"), ("network", "edges"), ("network", "households"))
PATH_KEYS = (("fit", "data"), ("model", "from"), *TABLE_KEYS)


class Case(Section):
    n: Annotated[Any, Reader(SIZE)] = None
    w: Annotated[Any, Reader(RATE)] = None
    b: Annotated[Any, Reader(RATE)] = None
    gamma: Annotated[Any, Reader(RECOVERY)] = None
    importation: Annotated[Any, Reader(RATE)] = None
    imported: Annotated[Any, Reader(SHARE)] = None
    spread: Annotated[Any, Reader(SPREAD)] = None
    link_rate: Annotated[Any, Reader(RATE)] = None
    m: Annotated[Any, Reader(HOUSEHOLDS)] = None
    L: Annotated[Any, or_all(REACH, REACH.schema)] = None
    tau: Annotated[Any, Reader(STEP)] = None
    order: Annotated[Any, Reader(ORDER)] = None
    interventions: Interventions | None = None


_POPULATION_KEYS: dict[str, Any] = {
    "study": (Annotated[Any, one_of(*STUDIES)], described("What to compute.", "ensemble")),
    "model": (ModelSection, ModelSection()),
    **{name: layout_section(name) for name in LAYOUTS},
}
if TYPE_CHECKING:

    class _Population(Section):
        study: Any
        model: ModelSection
        network: NetworkSection

else:
    _Population = create_model("Population", __base__=Section, **_POPULATION_KEYS)


class Config(_Population):
    """An hhjax run."""

    initial: InitialSection = InitialSection()
    interventions: Interventions = described("Changes to the rates, and treatments.", [])
    simulation: SimulationSection = SimulationSection()
    cases: dict[str, Case] = described("Named sets of values that move together.", {})
    critical: CriticalSection = CriticalSection()
    lifetime: LifetimeSection = LifetimeSection()
    fit: FitSection = FitSection()
    cluster: ClusterSection = ClusterSection()

    _warnings: tuple[str, ...] = ()
    _fitted: Any = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """For the result, from a file whose values have been filled in."""
        return self._warnings

    def with_warnings(self, *warnings: str) -> Self:
        copy = self.model_copy()
        copy._warnings = warnings
        return copy

    @property
    def fitted(self) -> Any:
        """What `studies.from_fit` made of `model.from`, or None."""
        return self._fitted

    def with_fitted(self, source: Any) -> Self:
        copy = self.model_copy()
        copy._fitted = source
        return copy

    @property
    def layout(self) -> str:
        """The section that says who is linked."""
        return next((name for name in LAYOUTS if name in self.model_fields_set), "ring")

    def home(self, name: str) -> str:
        """The section of a parameter."""
        return self.layout if PARAMETERS[name] in LAYOUTS else PARAMETERS[name]

    def parameter(self, name: str) -> Any:
        """As it is written outside the cases. A plan's keys count only where they sweep."""
        if self.home(name) == "interventions":
            return next(iter(self._swept_entries(name).values()), None)
        return getattr(getattr(self, self.home(name)), name, None)

    def key_of(self, name: str) -> str:
        in_plans = self._swept_entries(name) if self.home(name) == "interventions" else {}
        return next(iter(in_plans), f"{self.home(name)}.{name}")

    def plans(self) -> dict[str, list[Intervention]]:
        """Each list of interventions that some point follows, under its dotted key."""
        own = {
            f"cases.{name}.interventions": case.interventions
            for name, case in self.cases.items()
            if case.interventions is not None
        }
        is_replaced = own and len(own) == len(self.cases)
        return own if is_replaced else {"interventions": self.interventions} | own

    @property
    def has_interventions(self) -> bool:
        return any(self.plans().values())

    def _swept_entries(self, name: str) -> dict[str, Any]:
        return {
            f"{key}.{index}.{sweep[0]}": sweep[1]
            for key, entries in self.plans().items()
            for index, entry in enumerate(entries)
            if (sweep := entry.sweep(name))
        }

    def _outside_cases(self, name: str) -> str:
        if name == "order":
            return "simulation.order"
        return self.key_of(name) if name in PARAMETERS else name

    def written_keys(self) -> dict[str, str]:
        """Each dotted key as written, and the key outside the cases that it stands for."""
        keys: dict[str, str] = {}
        for section, given in self.given().items():
            if section == "cases":
                keys |= {
                    f"cases.{case}.{name}": self._outside_cases(name)
                    for case, values in given.items()
                    for name in values
                } or dict.fromkeys(["cases"] * bool(given), "model")
            elif section == "interventions" or (section == self.layout != "ring" and not given):
                keys[section] = section
            elif section not in ("study", "cluster"):
                keys |= {f"{section}.{name}": f"{section}.{name}" for name in given}
        return keys

    def given(self) -> dict[str, Any]:
        """The keys that were written, as plain values."""
        return self.model_dump(exclude_unset=True)

    def resolved(self, **filled: dict[str, Any]) -> dict[str, Any]:
        """The config as written, with gamma and these sections filled in, and no `cluster`."""
        given: dict[str, Any] = self.given() | filled
        given |= {"study": self.study, "cluster": None}
        if self._fitted is not None:  # the rates that it filled in would replace the fit's
            given["model"] = self._fitted.written
        elif not (self.cases and all(case.gamma for case in self.cases.values())):
            given["model"] = given.get("model", {}) | {"gamma": self.model.gamma}
        kept = {name for name in given if given[name]} | {self.layout} - {"ring"}
        return {name: given[name] for name in Config.model_fields if name in kept}

    @field_validator("cases")
    @classmethod
    def _names_are_plain(cls, cases: dict[str, Case]) -> dict[str, Case]:
        if not all(name.strip() and name.isprintable() and len(name) <= 200 for name in cases):
            raise ValueError("a case's name must be 1 to 200 printable characters. Rename it.")
        return cases

    @model_validator(mode="after")
    def _has_one_layout(self) -> Self:
        for name in LAYOUTS:
            if name in self.model_fields_set and name != self.layout:
                problem = f"cannot go with `{self.layout}`. Keep one of {', '.join(LAYOUTS)}."
                raise SettingError(name, problem)
        return self

    @model_validator(mode="after")
    def _plans_sweep_alike(self) -> Self:
        sweeping: dict[tuple[str, str], str] = {}  # the entry of each plan that sweeps
        for name in SWEEPS:
            what = "treat or every" if name in ("treat", "every") else name
            for key, sweep in self._swept_entries(name).items():
                plan, _, entry = key.rpartition(f".{name}")[0].rpartition(".")
                if sweeping.setdefault((plan, what), entry) != entry:
                    problem = f"only one intervention of a plan may sweep {what}."
                    raise SettingError(key, f"{problem} Give one value here.")
                if sweep != self.parameter(name):
                    problem = f"differs from {self.key_of(name)}. Give both the same values."
                    raise SettingError(key, problem)
        return self

    @model_validator(mode="after")
    def _points_are_few_enough(self) -> Self:
        def length(sweep: Any) -> float:
            if isinstance(sweep, list):
                return len(sweep)
            is_whole = isinstance(sweep["start"], int)
            return min(
                sweep["num"], abs(sweep["stop"] - sweep["start"]) + 1 if is_whole else math.inf
            )

        lengths = {p: length(self.parameter(p)) for p in PARAMETERS if is_sweep(self.parameter(p))}
        lengths = {self.key_of(name): count for name, count in lengths.items()}
        lengths["model.draws"] = self.model.draws or 1
        points = math.prod(lengths.values()) * max(len(self.cases), 1)
        most = limits.SCF_POINTS if self.study == "scf" else limits.SIMULATED_POINTS
        if points > most:
            raise SettingError(
                max(lengths, key=lengths.__getitem__),
                f"the sweep has {points:,} points, and this study takes {most:,}. Split it.",
            )
        return self


def keys_under(path: tuple[str, ...]) -> list[str]:
    """The keys that a config may have at this place. A list's items are known by their index."""
    if len(path) > 1 and path[0] == "cases":
        return keys_under(path[2:]) if "interventions" in path[2:3] else _fields(Case, path[2:])
    if len(path) > 1 and path[0] == "interventions":
        inner = INNER_SECTIONS.get("".join(path[2:3]))
        return _fields(inner, path[3:]) if inner else _fields(Intervention, path[2:])
    if path[:2] == ("model", "season"):
        return _fields(SeasonSection, path[2:])
    if not path:
        return list(Config.model_fields)
    default = getattr(Config.model_fields.get(path[0]), "default", None)
    return _fields(type(default), path[1:]) if isinstance(default, BaseModel) else []


def _fields(section: type[BaseModel], deeper: tuple[str, ...]) -> list[str]:
    return [] if deeper else list(section.model_fields)
