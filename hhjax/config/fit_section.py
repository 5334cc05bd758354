"""The `fit:` section of a config."""

import re
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from hhjax import limits
from hhjax.errors import suggest
from hhjax.fitting import LARGEST_EXPONENT, LARGEST_HOUSEHOLD

Column = Literal[
    "size", "infected", "households", "tested", "household", "person", "result", "time", "positive"
]
Parameter = Literal["w", "b", "gamma", "exponent", "f0"]
_Number = Annotated[float, Field(allow_inf_nan=False)]
_Header = Annotated[str, Field(min_length=1, max_length=200)]

_TINY = 1 / limits.RATE
_RANGES = {
    "w": (0.0, limits.RATE),
    "b": (_TINY, limits.RATE),
    "gamma": (_TINY, limits.RATE),
    "exponent": (0.0, LARGEST_EXPONENT),
    "f0": (_TINY, 1.0),
}


class FitSection(BaseModel):
    """What to fit, and what is known already."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    data: str | None = Field(None, description="The data file: CSV, TSV or xlsx.")
    columns: dict[Column, _Header] = Field(
        default_factory=dict, description="The file's header for each column that it renames."
    )
    fixed: dict[Parameter, _Number] = Field(
        default_factory=dict, description="Parameters to hold at these values."
    )
    free: list[Parameter] = Field(
        default_factory=list,
        description="Parameters to fit beyond the usual ones: exponent, or gamma for a series.",
    )
    group_by: _Header | None = Field(
        None, description="A column whose every value is fitted separately."
    )
    shared: list[Parameter] = Field(
        default_factory=list, description="With group_by: parameters common to all groups."
    )
    sensitivity: _Number = Field(
        1.0, gt=0, le=1, description="The chance that an infected person tests positive."
    )
    specificity: _Number = Field(
        1.0, gt=0, le=1, description="The chance that an uninfected person tests negative."
    )
    size: int | None = Field(
        None, ge=1, le=LARGEST_HOUSEHOLD, description="The household size, for a series."
    )
    date_order: Literal["day_first", "month_first"] | None = Field(
        None, description="How to read a date such as 11/04/2018."
    )

    @field_validator("columns", "fixed", "free", "shared", mode="before")
    @classmethod
    def _names_are_known(cls, value: Any, info: Any) -> Any:
        choices = get_args(Column if info.field_name == "columns" else Parameter)
        if info.field_name in ("free", "shared") and isinstance(value, str):
            value = [value]
        for name in value if isinstance(value, dict | list | tuple) else ():
            if name == "n" and info.field_name == "fixed":
                raise ValueError("the household size of a series goes under the key `size`")
            if name not in choices:
                raise ValueError(f"'{name}' is unknown. {suggest(str(name), choices)}")
        return value

    @field_validator("fixed", "sensitivity", "specificity", "size", mode="before")
    @classmethod
    def _no_booleans(cls, value: Any) -> Any:
        values = value.values() if isinstance(value, dict) else [value]
        if any(isinstance(one, bool) for one in values):
            raise ValueError("give a number, not true or false")
        return value

    @field_validator("date_order", mode="before")
    @classmethod
    def _any_spelling(cls, value: Any) -> Any:
        return re.sub("[- ]", "_", value.strip().lower()) if isinstance(value, str) else value

    @field_validator("shared")
    @classmethod
    def _each_once(cls, names: list[Parameter]) -> list[Parameter]:
        return list(dict.fromkeys(names))

    @field_validator("fixed")
    @classmethod
    def _values_are_in_range(cls, fixed: dict[str, float]) -> dict[str, float]:
        for name, value in fixed.items():
            low, high = _RANGES[name]
            if not low <= value <= high:
                raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {value:g}")
        return fixed

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if both := [name for name in self.free if name in self.fixed]:
            raise ValueError(f"{both[0]} is both fixed and free. Remove it from one of them")
        if both := [name for name in self.shared if name in self.fixed]:
            raise ValueError(f"{both[0]} is both fixed and shared. Remove it from one of them")
        if self.shared and self.group_by is None:
            raise ValueError(
                "shared has no effect without groups. Name their column with `--group-by HEADER` "
                "(`group_by` in a config)"
            )
        if self.sensitivity + self.specificity <= 1:
            raise ValueError(
                "sensitivity and specificity must add up to more than 1, "
                "or a positive result is no sign of infection"
            )
        return self
