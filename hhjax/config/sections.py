"""The sections and keys of a config. Each study says which of them it takes."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, create_model, field_validator, model_validator

from hhjax import limits
from hhjax.config.cluster_section import ClusterSection
from hhjax.config.fit_section import FitSection
from hhjax.config.intervention_section import Intervention, Interventions, Scale
from hhjax.config.lifetime_section import LifetimeSection
from hhjax.config.values import (
    Number,
    Reader,
    Sweep,
    choice,
    is_range,
    is_sweep,
    mapping_schema,
    one_of,
    shown,
)
from hhjax.errors import SettingError
from hhjax.names import LAYOUTS, METHODS, STUDIES

# Where each parameter that can be swept lives, in the order of the archive's dimensions.
# `ring` stands for whichever layout a config has.
PARAMETERS = {
    "n": "model",
    "w": "model",
    "b": "model",
    "gamma": "model",
    "importation": "model",
    "m": "ring",
    "L": "ring",
    "tau": "simulation",
    "treat": "interventions",
    "every": "interventions",
}
PATH_KEYS = (("fit", "data"), ("model", "from"), ("network", "edges"), ("network", "households"))

_SIZE = Number(1, limits.HOUSEHOLD_SIZE, whole=True)
_RATE = Number(0, limits.RATE)
_RECOVERY = Number(0, limits.RATE, above=True)
_HOUSEHOLDS = Number(2, limits.HOUSEHOLDS, whole=True)
_REACH = Number(1, limits.HOUSEHOLDS, whole=True)
_TIME = Number(0, limits.TIME)
_STEP = Number(0, limits.TIME, above=True)
_ORDER = Number(1, 2, whole=True)
_RECORDS = ("infected", "households")
_NETWORK_ROLES = ("source", "target", "weight", "household", "size")
_NETWORK_COLUMNS_SCHEMA = mapping_schema({"type": ["string", "integer"]})


def _or_by_type(number: Number, depth: int) -> Reader:
    """A sweep, or rates by member type in `depth` levels of mapping."""

    def by_type(value: Any, levels: int) -> Any:
        if not levels:
            return number(value)
        if not isinstance(value, dict):
            raise ValueError("takes {start, stop, num}, or with members {target: {source: rate}}.")
        return {name: by_type(item, levels - 1) for name, item in value.items()}

    def read(value: Any) -> Any:
        is_by_type = isinstance(value, dict) and not is_range(value)
        return by_type(value, depth) if is_by_type else Sweep(number)(value)

    row = mapping_schema(number.schema)
    return Reader(read, Sweep(number).schema, mapping_schema(row) if depth == 2 else row)


def _or_all(read: Callable[[Any], Any], schema: dict[str, Any]) -> Reader:
    def is_all(value: Any) -> bool:
        return isinstance(value, str) and value.strip().lower() == "all"

    def read_or_all(value: Any) -> Any:
        if isinstance(value, list) and any(map(is_all, value)):
            raise ValueError("`all` cannot stand in a list. Run it by itself, or as a case.")
        return "all" if is_all(value) else read(value)

    return Reader(read_or_all, schema, {"enum": ["all"]})


def _read_sizes(value: Any) -> dict[int, float]:
    if not isinstance(value, dict):
        raise ValueError("must map household sizes to their shares, as in {1: 0.3, 2: 0.7}.")
    sizes = {_SIZE(size): _RATE(share) for size, share in value.items()}
    if len(sizes) < len(value):
        raise ValueError("gives one size twice. Keep one.")
    return sizes


def _read_record(value: Any) -> list[str]:
    names = [choice(*_RECORDS)(item) for item in (value if isinstance(value, list) else [value])]
    return [name for name in _RECORDS if name in names]


def _read_network_columns(value: Any) -> dict[str, str]:
    if not isinstance(value, dict):
        raise ValueError("must map roles to headers, as in {source: from, weight: minutes}.")
    columns = {}
    for role, header in value.items():
        if type(header) not in (str, int) or not 0 < len(str(header).strip()) <= 200:
            raise ValueError(f"give {shown(role)} one header, of 1 to 200 characters.")
        columns[choice(*_NETWORK_ROLES)(role)] = str(header)
    return {role: columns[role] for role in _NETWORK_ROLES if role in columns}


def _key(description: str, default: Any = None) -> Any:
    return Field(default, description=description)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


# A class statement cannot name a field `from`.
_FIT_KEYS: dict[str, Any] = {
    "from": (str | None, _key("A fit's archive, which gives the rates and the sizes.")),
    "group": (Annotated[Any, Reader(str, {"type": ["string", "number"]})], _key("Its group.")),
}
_FromFit: Any = create_model("FromFit", __base__=Section, **_FIT_KEYS)


class ModelSection(_FromFit):
    n: Annotated[Any, Reader(Sweep(_SIZE))] = _key("People in each household.")
    w: Annotated[Any, _or_by_type(_RATE, 2)] = _key(
        "Rate at which a person infects each housemate."
    )
    b: Annotated[Any, _or_by_type(_RATE, 2)] = _key(
        "Rate at which a person makes contacts outside the household."
    )
    gamma: Annotated[Any, _or_by_type(_RECOVERY, 1)] = _key("Rate of recovery.", 1.0)
    exponent: Annotated[Any, Reader(Number(0, 10))] = _key(
        "Makes the rate for a pair w / (n - 1)^exponent."
    )
    sizes: Annotated[Any, Reader(_read_sizes, mapping_schema(_RATE.schema))] = _key(
        "Share of households by size."
    )
    members: dict[str, Annotated[Any, Reader(_SIZE)]] | None = _key(
        "People of each type in a household."
    )
    importation: Annotated[Any, Reader(Sweep(_RATE))] = _key(
        "Rate at which each susceptible person is infected from outside."
    )

    def keywords(self) -> dict[str, Any]:
        """Those of a `Model`, with any sweep as it was written."""
        return self.model_dump(exclude=set(_FIT_KEYS))


class RingSection(Section):
    m: Annotated[Any, Reader(Sweep(_HOUSEHOLDS))] = _key("Number of households.")
    L: Annotated[Any, _or_all(Sweep(_REACH), Sweep(_REACH).schema)] = _key(
        "Households reached on either side."
    )


class TorusSection(Section):
    m: Annotated[Any, Reader(Sweep(_HOUSEHOLDS))] = _key("Number of households, a square.")
    L: Annotated[Any, Reader(Sweep(Number(1, limits.TORUS_REACH, whole=True)))] = _key(
        "Distance within which households are linked."
    )


class NetworkSection(Section):
    edges: str | None = _key("A table of source, target and, if wanted, weight.")
    households: str | None = _key("A table of household and, if wanted, size.")
    columns: Annotated[Any, Reader(_read_network_columns, _NETWORK_COLUMNS_SCHEMA)] = _key(
        "The file's own header for source, target, weight, household or size."
    )
    repeats: Annotated[Any, one_of("once", "sum")] = _key(
        "Whether a pair that is listed again counts once, or its weights are added up.", "once"
    )


class LatticeSection(Section):
    """Of any layout with no section of its own. The layout's class makes the further checks."""

    m: Annotated[Any, Reader(Sweep(_HOUSEHOLDS))] = _key("Number of households.")
    L: Annotated[Any, Reader(Sweep(_REACH))] = _key("Distance within which households are linked.")


class InitialSection(Section):
    fraction: Annotated[Any, Reader(Number(0, 1))] = _key(
        "Chance that each person starts infected."
    )
    count: Annotated[
        Any, Reader(Number(0, limits.HOUSEHOLDS * limits.HOUSEHOLD_SIZE, whole=True))
    ] = _key("Number of people, chosen at random, who start infected.")
    steady: bool = _key("Draw each household from the SCF's steady state.", False)


class SimulationSection(Section):
    method: Annotated[Any, one_of(*METHODS)] = _key("How replicas are advanced.", "exact")
    tau: Annotated[Any, Reader(Sweep(_STEP))] = _key("Step of tau_leap or sequential.")
    order: Annotated[Any, Reader(_ORDER)] = _key("Power of tau in tau_leap's bias; 2 by default.")
    replicas: Annotated[Any, Reader(Number(1, limits.REPLICAS, whole=True))] = _key(
        "Independent runs.", 1024
    )
    t_max: Annotated[Any, Reader(_TIME)] = _key("Time at which replicas stop.")
    sample_every: Annotated[Any, Reader(_STEP)] = _key(
        "Time between samples; 1 / gamma by default."
    )
    times: Annotated[Any, Reader(Sweep(_TIME, limits.SAMPLES))] = _key(
        "Sample times, in place of sample_every."
    )
    burn_in: Annotated[Any, Reader(_TIME)] = _key(
        "Summaries use the samples from here on; t_max / 2 by default."
    )
    seed: Annotated[Any, Reader(Number(0, 2**64 - 1, whole=True))] = _key(
        "Fixes every random number."
    )
    quasi_stationary: bool = _key("Restart a replica that would die from its pool's past.", False)
    record: Annotated[
        Any, Reader(_read_record, {"type": "array", "items": {"enum": list(_RECORDS)}})
    ] = _key("What to keep of each replica at each sample.", ["infected"])


class CriticalSection(Section):
    precision: Annotated[Any, Reader(Number(1e-6, 0.1))] = _key(
        "Relative standard error wanted for b_c.", 0.005
    )
    exponents: bool = _key("Also measure delta, beta_over_nu and z.", False)


class Case(Section):
    n: Annotated[Any, Reader(_SIZE)] = None
    w: Annotated[Any, Reader(_RATE)] = None
    b: Annotated[Any, Reader(_RATE)] = None
    gamma: Annotated[Any, Reader(_RECOVERY)] = None
    importation: Annotated[Any, Reader(_RATE)] = None
    m: Annotated[Any, Reader(_HOUSEHOLDS)] = None
    L: Annotated[Any, _or_all(_REACH, _REACH.schema)] = None
    tau: Annotated[Any, Reader(_STEP)] = None
    order: Annotated[Any, Reader(_ORDER)] = None
    interventions: Interventions | None = None


def _layout_section(name: str) -> tuple[type[Section], Section]:
    own: dict[str, Any] = {"ring": RingSection, "torus": TorusSection, "network": NetworkSection}
    section = own.get(name, LatticeSection)
    return section, section()


_POPULATION_KEYS: dict[str, Any] = {
    "study": (Annotated[Any, one_of(*STUDIES)], _key("What to compute.", "ensemble")),
    "model": (ModelSection, ModelSection()),
    **{name: _layout_section(name) for name in LAYOUTS},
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
    interventions: Interventions = _key("Changes to the rates, and treatments.", [])
    simulation: SimulationSection = SimulationSection()
    cases: dict[str, Case] = _key("Named sets of values that move together.", {})
    critical: CriticalSection = CriticalSection()
    lifetime: LifetimeSection = LifetimeSection()
    fit: FitSection = FitSection()
    cluster: ClusterSection = ClusterSection()

    _warnings: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """For the result, from a file whose values have been filled in."""
        return self._warnings

    def with_warnings(self, *warnings: str) -> Self:
        copy = self.model_copy()
        copy._warnings = warnings
        return copy

    @property
    def layout(self) -> str:
        """The section that says who is linked."""
        return next((name for name in LAYOUTS if name in self.model_fields_set), "ring")

    def home(self, name: str) -> str:
        """The section of a parameter."""
        return self.layout if PARAMETERS[name] in LAYOUTS else PARAMETERS[name]

    def parameter(self, name: str) -> Any:
        """As it is written outside the cases. `treat` and `every` count only where they sweep."""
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
            f"{key}.{index}.{name}": getattr(entry, name)
            for key, entries in self.plans().items()
            for index, entry in enumerate(entries)
            if is_sweep(getattr(entry, name))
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
        if not (self.cases and all(case.gamma for case in self.cases.values())):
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
        sweeping: dict[str, str] = {}  # the entry of each plan that sweeps
        for name in ("treat", "every"):
            for key, sweep in self._swept_entries(name).items():
                entry = key.rpartition(".")[0]
                if sweeping.setdefault(entry.rpartition(".")[0], entry) != entry:
                    problem = "only one intervention of a plan may sweep. Give one value here."
                    raise SettingError(key, problem)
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
        points = math.prod(lengths.values()) * max(len(self.cases), 1)
        most = limits.SCF_POINTS if self.study == "scf" else limits.SIMULATED_POINTS
        if points > most:
            name = max(lengths, key=lengths.__getitem__)
            raise SettingError(
                self.key_of(name),
                f"the sweep has {points:,} points, and this study takes {most:,}. Split it.",
            )
        return self


def keys_under(path: tuple[str, ...]) -> list[str]:
    """The keys that a config may have at this place. A list's items are known by their index."""
    if len(path) > 1 and path[0] == "cases":
        return keys_under(path[2:]) if "interventions" in path[2:3] else _fields(Case, path[2:])
    if len(path) > 1 and path[0] == "interventions":
        return _fields(Scale, path[3:]) if "scale" in path[2:3] else _fields(Intervention, path[2:])
    if not path:
        return list(Config.model_fields)
    default = getattr(Config.model_fields.get(path[0]), "default", None)
    return _fields(type(default), path[1:]) if isinstance(default, BaseModel) else []


def _fields(section: type[BaseModel], deeper: tuple[str, ...]) -> list[str]:
    return [] if deeper else list(section.model_fields)
