"""Checks on the values that Python callers pass."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hhjax.errors import SettingError


def shown(value: Any) -> str:
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 40 else f"{text[:37]}..."


def is_sequence(value: Any) -> bool:
    is_listed = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return is_listed or getattr(value, "ndim", 0) > 0


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(key: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, jax.core.Tracer):
        raise SettingError(key, "sets the shape of arrays, so it cannot be traced. Pass an int.")
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not (is_number(value) and low <= value <= high and value == int(value)):
        raise SettingError(
            key, f"must be a whole number from {low} to {high:,}, not {shown(value)}."
        )
    return int(value)


def wholes(key: str, value: Any, low: int, high: int) -> int | tuple[int, ...]:
    if not is_sequence(value):
        return whole(key, value, low, high)
    if len(value) == 0:
        raise SettingError(key, "is empty. Give at least one value.")
    return tuple(whole(key, item, low, high) for item in value)
