"""One entry of a config's `interventions:`. `plans` checks how its keys go together."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from hhjax import limits
from hhjax.config.values import Number, Reader, Sweep, one_of

_TIME = Number(0, limits.TIME)
_Factor = Annotated[Any, Reader(Number(0, limits.FACTOR))]


class Scale(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    w: _Factor = None
    b: _Factor = None
    gamma: _Factor = None
    importation: _Factor = None


class Intervention(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    at: Annotated[Any, Reader(Sweep(_TIME, limits.TREATMENTS))] = Field(
        None, description="When it starts, or the times of its treatments."
    )
    every: Annotated[Any, Reader(Sweep(Number(0, limits.TIME, above=True)))] = Field(
        None, description="Time from one treatment to the next."
    )
    until: Annotated[Any, Reader(_TIME)] = Field(None, description="When it ends.")
    scale: Scale | None = Field(None, description="Factors on the rates.")
    treat: Annotated[Any, Reader(Sweep(Number(0, 1)))] = Field(
        None, description="Share cured at each time."
    )
    by: Annotated[Any, one_of("person", "household")] = Field(
        "person", description="Whether treatment draws people or whole households."
    )


def _listed(value: Any) -> Any:
    if not isinstance(value, list):
        raise ValueError("must be a list, as in [{at: 10, treat: 0.8}]. Start each with `- `.")
    return value


Interventions = Annotated[list[Intervention], BeforeValidator(_listed)]
