"""The kinds of value in a config: how each is read from what people type, and its JSON Schema."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
from pydantic_core import core_schema

from hhjax import limits
from hhjax.config.document import DECIMAL_COMMA
from hhjax.errors import suggest

_RANGE_KEYS = ("start", "stop", "num", "scale")


def shown(value: Any) -> str:
    return (
        "a number that large" if isinstance(value, int) and abs(value) > 1e40 else repr(value)[:60]
    )


@dataclass(frozen=True)
class Number:
    low: float
    high: float
    whole: bool = False
    above: bool = False  # whether `low` itself is refused

    def __call__(self, value: Any) -> Any:
        if isinstance(value, str) and re.search(r"\d,\d", value):
            raise ValueError(f"{shown(value)} has a comma. {DECIMAL_COMMA} A list goes in [ ].")
        number = Decimal("NaN")
        if isinstance(value, int | float | str) and not isinstance(value, bool):
            try:
                number = Decimal(repr(value) if isinstance(value, float) else value)
            except InvalidOperation:
                number = Decimal("NaN")
        # As decimals, since the float 0.001 is a little more than the 0.001 that people type.
        low, high, least = (Decimal(str(x)) for x in (self.low, self.high, limits.SMALLEST))
        fits = number.is_finite() and low <= number <= high
        if not fits or (self.whole and number % 1) or (self.above and float(number) <= self.low):
            raise ValueError(f"must be {self}, not {shown(value)}.")
        if not self.whole and 0 < number < least:
            raise ValueError(f"is too small: the least above 0 is {limits.SMALLEST:g}.")
        return int(number) if self.whole else float(number) + 0.0

    def __str__(self) -> str:
        if self.whole:
            return f"a whole number from {self.low:,} to {self.high:,}"
        return f"a number {'above' if self.above else 'from'} {self.low:g} up to {self.high:g}"

    @property
    def schema(self) -> dict[str, Any]:
        low = "exclusiveMinimum" if self.above else "minimum"
        return {"type": "integer" if self.whole else "number", low: self.low, "maximum": self.high}


@dataclass(frozen=True)
class Sweep:
    """A number, a list, or `{start, stop, num, scale}`, which stays a mapping until `expand`."""

    number: Number
    most: int = limits.SCF_POINTS

    def __call__(self, value: Any) -> Any:
        if isinstance(value, dict):
            return self._range(value)
        if not isinstance(value, list):
            return self.number(value)
        values = [self.number(item) for item in value]
        if not values or len(set(values)) < len(values):
            raise ValueError("a list needs at least one value, and none of them twice.")
        return values

    def _range(self, given: dict[str, Any]) -> dict[str, Any]:
        for name in given:
            if name not in _RANGE_KEYS:
                raise ValueError(f"a range has no key {shown(name)}. {suggest(name, _RANGE_KEYS)}")
        found = {"scale": choice("linear", "log")(given.get("scale", "linear"))}
        readers = self.number, self.number, Number(2, self.most, whole=True)
        for name, read in zip(_RANGE_KEYS, readers, strict=False):
            try:
                found[name] = read(given.get(name))
            except ValueError as error:
                raise ValueError(f"the range's {name} {error}") from None
        if found["scale"] == "log" and not (found["start"] and found["stop"]):
            raise ValueError("a log range cannot reach 0. Move that end, or use `scale: linear`.")
        if found["start"] == found["stop"]:
            raise ValueError("the range starts where it stops. Give a single value instead.")
        return {name: found[name] for name in _RANGE_KEYS}

    @property
    def schema(self) -> dict[str, Any]:
        one = self.number.schema
        count = Number(2, self.most, whole=True).schema
        ranged = {
            "type": "object",
            "properties": {
                "start": one,
                "stop": one,
                "num": count,
                "scale": {"enum": ["linear", "log"]},
            },
            "required": ["start", "stop", "num"],
            "additionalProperties": False,
        }
        return {"anyOf": [one, {"type": "array", "items": one, "minItems": 1}, ranged]}


def is_range(value: Any) -> bool:
    return isinstance(value, dict) and any(name in value for name in _RANGE_KEYS[:3])


def is_sweep(value: Any) -> bool:
    return isinstance(value, list) or is_range(value)


def tidy(values: np.ndarray) -> np.ndarray:
    """To 14 digits, so that the 0.3 of a range is the 0.3 that people type."""
    return np.array([float(f"{value:.14g}") for value in values.tolist()])


def expand(sweep: Any) -> np.ndarray:
    if not is_range(sweep):
        return np.array(sweep)
    space = np.geomspace if sweep["scale"] == "log" else np.linspace
    values = space(sweep["start"], sweep["stop"], sweep["num"])
    values = np.rint(values).astype(int) if isinstance(sweep["start"], int) else tidy(values)
    return values[np.r_[True, values[1:] != values[:-1]]]


def choice(*names: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        name = re.sub(r"[- ]", "_", value.strip().lower()) if isinstance(value, str) else ""
        if name not in names:
            raise ValueError(f"{shown(value)} is not known. {suggest(name, names)}")
        return name

    return read


class Reader:
    """Has pydantic read a field with `read`, and editors check it against any of `schemas`."""

    def __init__(self, read: Any, *schemas: dict[str, Any]) -> None:
        self.read = read
        self.schemas = schemas or (read.schema,)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_after_validator_function(self.read, handler(source))

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return dict(self.schemas[0]) if len(self.schemas) == 1 else {"anyOf": list(self.schemas)}


def one_of(*names: str) -> Reader:
    return Reader(choice(*names), {"enum": list(names)})


def mapping_schema(values: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "additionalProperties": values}
