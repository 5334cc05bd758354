"""One entry of a config's `interventions:`. `plans` checks how its keys go together."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, model_validator

from hhjax import limits
from hhjax.config.base import RATE, SHARE, TIME, Section, described
from hhjax.config.values import Number, Reader, Sweep, is_sweep, one_of, shown

SWEEPS = ("treat", "every", "efficacy", "never", "detect", "scale")

_Factor = Annotated[Any, Reader(Sweep(Number(0, limits.FACTOR)))]
_NAME_SCHEMA = {"type": ["string", "integer"]}


class Scale(Section):
    w: _Factor = None
    b: _Factor = None
    gamma: _Factor = None
    importation: _Factor = None

    @property
    def swept(self) -> list[str]:
        return [name for name, factor in self if is_sweep(factor)]

    @model_validator(mode="after")
    def _sweeps_one_factor(self) -> "Scale":
        if len(self.swept) > 1:
            raise ValueError(f"only one factor may sweep. Give {self.swept[1]} one value.")
        return self


class ScreenSection(Section):
    sensitivity: Annotated[Any, Reader(SHARE)] = described(
        "Chance that an infected person tests positive.", 1.0
    )
    specificity: Annotated[Any, Reader(SHARE)] = described(
        "Chance that anyone else tests negative.", 1.0
    )
    then: Annotated[Any, one_of("person", "household")] = described(
        "Whether a dose goes to each positive, or to everyone who lives with one.", "person"
    )


def _read_types(value: Any) -> list[str]:
    names = value if isinstance(value, list) else [value]
    if not names or not all(type(name) in (str, int) for name in names):
        raise ValueError(f"must be a type or a list of types, such as child, not {shown(value)}.")
    return list(dict.fromkeys(map(str, names)))


class Intervention(Section):
    at: Annotated[Any, Reader(Sweep(TIME, limits.TREATMENTS))] = described(
        "When it starts, or the times of its treatments."
    )
    every: Annotated[Any, Reader(Sweep(Number(0, limits.TIME, above=True)))] = described(
        "Time from one treatment to the next."
    )
    until: Annotated[Any, Reader(TIME)] = described("When it ends.")
    scale: Scale | None = described("Factors on the rates.")
    treat: Annotated[Any, Reader(Sweep(SHARE))] = described("Share reached at each time.")
    by: Annotated[Any, one_of("person", "household")] = described(
        "Whether it reaches people or whole households.", "person"
    )
    efficacy: Annotated[Any, Reader(Sweep(SHARE))] = described(
        "Chance that a dose cures; 1 by default."
    )
    never: Annotated[Any, Reader(Sweep(SHARE))] = described(
        "Share of people whom no round reaches."
    )
    who: Annotated[
        Any, Reader(_read_types, _NAME_SCHEMA, {"type": "array", "items": _NAME_SCHEMA})
    ] = described("The types of people who are reached.")
    screen: ScreenSection | None = described(
        "A test of those reached. Only the positives get a dose."
    )
    detect: Annotated[Any, Reader(Sweep(RATE))] = described(
        "Rate at which each case is found and gets a dose."
    )

    def sweep(self, name: str) -> tuple[str, Any] | None:
        """The dotted key and the values with which it sweeps one of `SWEEPS`, if it does."""
        if name != "scale":
            return (name, getattr(self, name)) if is_sweep(getattr(self, name)) else None
        rates = self.scale.swept if self.scale else []
        return (f"scale.{rates[0]}", getattr(self.scale, rates[0])) if rates else None


INNER_SECTIONS: dict[str, type[BaseModel]] = {"scale": Scale, "screen": ScreenSection}


def _listed(value: Any) -> Any:
    if not isinstance(value, list):
        raise ValueError("must be a list, as in [{at: 10, treat: 0.8}]. Start each with `- `.")
    return value


Interventions = Annotated[list[Intervention], BeforeValidator(_listed)]
