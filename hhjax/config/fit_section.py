"""The `fit:` section of a config."""

import datetime
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from hhjax import limits
from hhjax.errors import suggest
from hhjax.likelihood import LARGEST_HOUSEHOLD
from hhjax.likelihood.parameters import ACCURACY, ESTIMABLE, FACTORS, PARAMETERS

ColumnRole = Literal[
    "size", "infected", "households", "tested", "household", "person", "result", "time", "positive"
]
EffectTarget = Literal["susceptibility", "recovery", "exposure"]
Meaning = Literal["positive", "negative", "missing"]
_Finite = Annotated[float, Field(allow_inf_nan=False)]
_HeaderText = Annotated[str, Field(min_length=1, max_length=200)]
_Headers = Annotated[list[_HeaderText], Field(min_length=1, max_length=10)]
_Codes = Annotated[list[Annotated[str, Field(max_length=200)]], Field(min_length=1, max_length=100)]
_Cuts = Annotated[list[_Finite], Field(min_length=1, max_length=19)]
_Name = Annotated[str, Field(max_length=500, examples=list(ESTIMABLE))]


def _text(value: Any) -> str:
    """A header, a code or a time, which YAML may have taken for a number or a date."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if not isinstance(value, str | Real | datetime.date):
        raise ValueError(f"give text or a number, not {type(value).__name__}. Put text in quotes")
    return str(value)


def _texts(values: Any) -> list[str]:
    return [_text(value) for value in (values if isinstance(values, list | tuple) else [values])]


class FitSection(BaseModel):
    """What to fit, and what is known already."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    data: str | None = Field(None, description="The data file: CSV, TSV, xlsx, Stata or R.")
    columns: dict[ColumnRole, _HeaderText | _Headers] = Field(
        default_factory=dict,
        description="The file's header for each column that it renames. "
        "A list of headers together names a household or a person.",
    )
    codes: dict[Meaning, _Codes] = Field(
        default_factory=dict, description="The file's own positive, negative and missing results."
    )
    visits: dict[_HeaderText, _Finite | _HeaderText] = Field(
        default_factory=dict,
        max_length=1000,
        description="The time of each column of results: a number, a date or a column of them.",
    )
    skip_incomplete: bool | None = Field(
        None, description="Leave out rows that lack a household, a person or a time."
    )
    sheet: _HeaderText | None = Field(
        None, description="A workbook's sheet, or a table in an R file."
    )
    encoding: _HeaderText | None = Field(None, description="The file's encoding, such as gbk.")
    fixed: dict[_Name, _Finite] = Field(
        default_factory=dict, description="Parameters to hold at these values."
    )
    free: list[_Name] = Field(
        default_factory=list,
        description="Parameters to fit beyond the usual ones: exponent, spread, sensitivity, "
        "specificity, or gamma for a series.",
    )
    effects: dict[
        EffectTarget, Annotated[list[_HeaderText], Field(min_length=1, max_length=40)]
    ] = Field(
        default_factory=dict, description="The columns on which the log of each factor depends."
    )
    cuts: dict[_HeaderText, _Cuts] = Field(
        default_factory=dict, description="The numbers at which to cut a column into classes."
    )
    season: _Finite | None = Field(
        None, gt=0, le=limits.TIME, description="The period of a season in the outside force."
    )
    where: dict[_HeaderText, _Codes] = Field(
        default_factory=dict, description="Keep the rows in which a column has one of these values."
    )
    conflicts: Literal["missing"] | None = Field(
        None, description="Leave out unlike results of one person at one time."
    )
    group_by: _HeaderText | None = Field(
        None, description="A column whose every value is fitted separately."
    )
    shared: list[_Name] = Field(
        default_factory=list, description="With group_by: parameters common to all groups."
    )
    sensitivity: _Finite = Field(
        1.0, gt=0, le=1, description="The chance that an infected person tests positive."
    )
    specificity: _Finite = Field(
        1.0, gt=0, le=1, description="The chance that an uninfected person tests negative."
    )
    size: int | None = Field(
        None, ge=1, le=LARGEST_HOUSEHOLD, description="The household size, for a series."
    )
    date_order: Literal["day_first", "month_first"] | None = Field(
        None, description="How to read a date such as 11/04/2018."
    )
    L: int | list[int] | None = Field(
        None, description="Fit at this range of contacts, or at each of a list, by simulation."
    )
    layout: Literal["ring", "torus"] | None = Field(
        None, description="With L: how households are arranged; ring by default."
    )
    seed: int | None = Field(
        None, ge=0, lt=2**64, description="With L: seeds the simulations; 0 by default."
    )

    @property
    def ranges(self) -> list[int]:
        return self.L if isinstance(self.L, list) else [self.L] if self.L else []

    @property
    def is_imperfect(self) -> bool:
        is_fitted = bool(set(ACCURACY) & set(self.free))
        return is_fitted or self.sensitivity < 1 or self.specificity < 1

    @field_validator("L", mode="before")
    @classmethod
    def _ranges_are_whole(cls, given: Any) -> Any:
        given = given.tolist() if hasattr(given, "tolist") else given
        if given is None:
            return None
        is_list = isinstance(given, list | tuple | range)
        if is_list and not 1 <= len(given) <= limits.FIT_RANGES:
            raise ValueError(f"give 1 to {limits.FIT_RANGES} ranges")
        texts = [text.strip() for text in _texts(list(given) if is_list else given)]
        for text in texts:
            if text.casefold() == "all":
                raise ValueError("leave out 'all': every fit shows random mixing beside its ranges")
            if not re.fullmatch("[1-9][0-9]{0,17}", text):
                raise ValueError(f"a range is a whole number of 1 or more, not {text!r:.40}")
        if len(set(texts)) < len(texts):
            raise ValueError("a range is listed twice. Keep one")
        return sorted(map(int, texts)) if is_list else int(texts[0])

    @field_validator("layout", "seed")
    @classmethod
    def _only_with_a_range(cls, value: Any, info: Any) -> Any:
        if value is not None and info.data.get("L", "refused already") is None:
            raise ValueError("has no effect without a range. Give `--range L` (`L` in a config)")
        return value

    @field_validator("columns", "effects", "fixed", "free", "shared", mode="before")
    @classmethod
    def _names_are_known(cls, value: Any, info: Any) -> Any:
        by_key = {
            "columns": get_args(ColumnRole),
            "effects": FACTORS,
            "shared": ESTIMABLE + FACTORS,
        }
        choices = by_key.get(info.field_name, ESTIMABLE)
        if info.field_name in ("free", "shared") and isinstance(value, str):
            value = [value]
        for name in value if isinstance(value, dict | list | tuple) else ():
            if name == "n" and info.field_name == "fixed":
                raise ValueError("the household size of a series goes under the key `size`")
            if name in ACCURACY and info.field_name == "fixed":
                raise ValueError(f"a known {name} goes under the key `{name}`")
            is_effect = "w" in choices and str(name).startswith(tuple(f"{x}:" for x in FACTORS))
            if name not in choices and not is_effect:
                raise ValueError(f"'{name}' is unknown. {suggest(str(name), choices)}")
        return value

    @field_validator("effects", "cuts", "where", mode="before")
    @classmethod
    def _one_value_is_a_list(cls, given: Any, info: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        lists = {
            _text(name): _texts(getattr(x, "tolist", lambda x=x: x)()) for name, x in given.items()
        }
        if info.field_name != "effects":
            return lists
        for factor, names in lists.items():
            if len({name.strip().casefold() for name in names}) < len(names):
                raise ValueError(f"a column is given twice for {factor}. Keep one")
        return {
            factor: lists[factor] for factor in sorted(lists, key=lambda x: (*FACTORS, x).index(x))
        }

    @field_validator("cuts")
    @classmethod
    def _cuts_rise(cls, cuts: dict[str, list[float]]) -> dict[str, list[float]]:
        for name, ends in cuts.items():
            if ends != sorted(set(ends)):
                raise ValueError(f"give the cuts of {name} in rising order, each once")
        return cuts

    @field_validator("fixed", "sensitivity", "specificity", "size", "seed", "season", mode="before")
    @classmethod
    def _no_booleans(cls, value: Any) -> Any:
        values = value.values() if isinstance(value, dict) else [value]
        if any(isinstance(one, bool) for one in values):
            raise ValueError("give a number, not true or false")
        return value

    @field_validator("columns", mode="before")
    @classmethod
    def _lists_are_for_names(cls, columns: Any) -> Any:
        if not isinstance(columns, Mapping):
            return columns
        checked = {}
        for role, given in columns.items():
            headers = _texts(given)
            if not 1 <= len(headers) <= 10 or not all(0 < len(name) <= 200 for name in headers):
                raise ValueError(f"give {role} 1 to 10 headers, each of 1 to 200 characters")
            if len(headers) > 1 and role not in ("household", "person"):
                raise ValueError(f"only household and person take a list. Give {role} one header")
            checked[role] = headers if len(headers) > 1 else headers[0]
        return checked

    @field_validator("codes", mode="before")
    @classmethod
    def _codes_are_text(cls, codes: Any) -> Any:
        if not isinstance(codes, Mapping):
            return codes
        for name in codes:
            if name not in get_args(Meaning):
                raise ValueError(f"'{name}' is unknown. {suggest(str(name), get_args(Meaning))}")
        return {name: texts for name, given in codes.items() if (texts := _texts(given))}

    @field_validator("visits", mode="before")
    @classmethod
    def _each_visit_has_its_time(cls, visits: Any) -> Any:
        if not isinstance(visits, Mapping):
            return visits
        times: dict[str, float | str] = {}
        for name, given in visits.items():
            time: float | str = _text(given)
            with suppress(ValueError):
                time = float(time)
            is_sound = 0 < len(time) <= 200 if isinstance(time, str) else math.isfinite(time)
            if not is_sound or isinstance(given, bool) or time == "TIME":
                raise ValueError(f"give {name} its time: a number, a date or a column of them")
            if time in times.values():
                raise ValueError(f"{name} has the time of another visit. Give each its own")
            times[_text(name)] = time
        return times

    @field_validator("sheet", mode="before")
    @classmethod
    def _a_name_may_be_a_number(cls, sheet: Any) -> Any:
        return None if sheet is None else _text(sheet)

    @field_validator("encoding")
    @classmethod
    def _python_knows_it(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(
                f"'{encoding}' is not an encoding of text. Give one such as utf-8, gbk or cp1251"
            ) from None
        return encoding

    @field_validator("date_order", "layout", mode="before")
    @classmethod
    def _any_spelling(cls, value: Any) -> Any:
        return re.sub("[- ]", "_", value.strip().lower()) if isinstance(value, str) else value

    @field_validator("shared")
    @classmethod
    def _each_once(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(names))

    @field_validator("fixed")
    @classmethod
    def _values_are_in_range(cls, fixed: dict[str, float]) -> dict[str, float]:
        for name, value in fixed.items():
            low, high = PARAMETERS[name].allowed if name in PARAMETERS else (1e-6, 1e6)
            if not low <= value <= high:
                raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {value:g}")
        return fixed

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if both := [name for name in self.free if name in self.fixed]:
            raise ValueError(f"{both[0]} is both fixed and free. Remove it from one of them")
        if both := [name for name in ACCURACY if name in self.free and getattr(self, name) < 1]:
            raise ValueError(f"{both[0]} is both given and free. Remove one of them")
        if both := [name for name in self.shared if name in self.fixed]:
            raise ValueError(f"{both[0]} is both fixed and shared. Remove it from one of them")
        if self.shared and self.group_by is None:
            raise ValueError(
                "shared has no effect without groups. Name their column with `--group-by HEADER` "
                "(`group_by` in a config)"
            )
        layout = self.layout or "ring"
        if max(self.ranges, default=0) > limits.FIT_REACH[layout]:
            raise ValueError(
                f"L may be at most {limits.FIT_REACH[layout]:,} on a {layout}. For a longer "
                "range leave L out, which assumes random mixing"
            )
        if self.sensitivity + self.specificity <= 1:
            raise ValueError(
                "sensitivity and specificity must add up to more than 1, "
                "or a positive result is no sign of infection"
            )
        return self
