"""What the sections of a config share."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from hhjax import limits
from hhjax.config.values import (
    Number,
    Reader,
)

SIZE = Number(1, limits.HOUSEHOLD_SIZE, whole=True)
RATE = Number(0, limits.RATE)
RECOVERY = Number(0, limits.RATE, above=True)
SPREAD = Number(0, limits.SPREAD)
SHARE = Number(0, 1)
HOUSEHOLDS = Number(2, limits.HOUSEHOLDS, whole=True)
REACH = Number(1, limits.HOUSEHOLDS, whole=True)
TIME = Number(0, limits.TIME)
STEP = Number(0, limits.TIME, above=True)
ORDER = Number(1, 2, whole=True)


def or_all(read: Callable[[Any], Any], schema: dict[str, Any]) -> Reader:
    def is_all(value: Any) -> bool:
        return isinstance(value, str) and value.strip().lower() == "all"

    def read_or_all(value: Any) -> Any:
        if isinstance(value, list) and any(map(is_all, value)):
            raise ValueError("`all` cannot stand in a list. Run it by itself, or as a case.")
        return "all" if is_all(value) else read(value)

    return Reader(read_or_all, schema, {"enum": ["all"]})


def described(description: str, default: Any = None) -> Any:
    return Field(default, description=description)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)
