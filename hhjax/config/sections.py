"""The sections and keys of a config. Each study says which of them it takes."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from hhjax import limits
from hhjax.config.cluster_section import ClusterSection
from hhjax.config.fit_section import FitSection
from hhjax.config.values import (
    Number,
    Reader,
    Sweep,
    choice,
    is_range,
    is_sweep,
    mapping_schema,
    one_of,
)
from hhjax.errors import SettingError
from hhjax.names import METHODS, STUDIES

# Where each parameter that can be swept lives, in the order of the archive's dimensions.
PARAMETERS = {
    "n": "model",
    "w": "model",
    "b": "model",
    "gamma": "model",
    "m": "ring",
    "L": "ring",
    "tau": "simulation",
}

_SIZE = Number(1, limits.HOUSEHOLD_SIZE, whole=True)
_RATE = Number(0, limits.RATE)
_RECOVERY = Number(0, limits.RATE, above=True)
_HOUSEHOLDS = Number(2, limits.HOUSEHOLDS, whole=True)
_REACH = Number(1, limits.HOUSEHOLDS, whole=True)
_TIME = Number(0, limits.TIME)
_STEP = Number(0, limits.TIME, above=True)
_RECORDS = ("infected", "households")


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


def _key(description: str, default: Any = None) -> Any:
    return Field(default, description=description)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class ModelSection(Section):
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


class RingSection(Section):
    m: Annotated[Any, Reader(Sweep(_HOUSEHOLDS))] = _key("Number of households.")
    L: Annotated[Any, _or_all(Sweep(_REACH), Sweep(_REACH).schema)] = _key(
        "Households reached on either side."
    )


class InitialSection(Section):
    fraction: Annotated[Any, Reader(Number(0, 1))] = _key(
        "Chance that each person starts infected."
    )
    count: Annotated[
        Any, Reader(Number(0, limits.HOUSEHOLDS * limits.HOUSEHOLD_SIZE, whole=True))
    ] = _key("Number of people, chosen at random, who start infected.")


class SimulationSection(Section):
    method: Annotated[Any, one_of(*METHODS)] = _key("How replicas are advanced.", "exact")
    tau: Annotated[Any, Reader(Sweep(_STEP))] = _key("Step of tau_leap or sequential.")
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
    quasi_stationary: bool = _key("Restart a replica that would die from its own past.", False)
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
    m: Annotated[Any, Reader(_HOUSEHOLDS)] = None
    L: Annotated[Any, _or_all(_REACH, _REACH.schema)] = None
    tau: Annotated[Any, Reader(_STEP)] = None


class Config(Section):
    """An hhjax run."""

    study: Annotated[Any, one_of(*STUDIES)] = _key("What to compute.", "ensemble")
    model: ModelSection = ModelSection()
    ring: RingSection = RingSection()
    initial: InitialSection = InitialSection()
    simulation: SimulationSection = SimulationSection()
    cases: dict[str, Case] = _key("Named sets of values that move together.", {})
    critical: CriticalSection = CriticalSection()
    fit: FitSection = FitSection()
    cluster: ClusterSection = ClusterSection()

    def parameter(self, name: str) -> Any:
        return getattr(getattr(self, PARAMETERS[name]), name)

    def given(self) -> dict[str, Any]:
        """The keys that were written, as plain values."""
        return self.model_dump(exclude_unset=True)

    def resolved(self, **filled: dict[str, Any]) -> dict[str, Any]:
        """The config as written, with gamma and these sections filled in, and no `cluster`."""
        given: dict[str, Any] = self.given() | filled
        given |= {"study": self.study, "cluster": None}
        if not (self.cases and all(case.gamma for case in self.cases.values())):
            given["model"] = given.get("model", {}) | {"gamma": self.model.gamma}
        return {name: given[name] for name in Config.model_fields if given.get(name)}

    @field_validator("cases")
    @classmethod
    def _names_are_plain(cls, cases: dict[str, Case]) -> dict[str, Case]:
        if not all(name.strip() and name.isprintable() and len(name) <= 200 for name in cases):
            raise ValueError("a case's name must be 1 to 200 printable characters. Rename it.")
        return cases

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
                f"{PARAMETERS[name]}.{name}",
                f"the sweep has {points:,} points, and this study takes {most:,}. Split it.",
            )
        return self
