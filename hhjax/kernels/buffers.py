"""What a compiled kernel is given. `buffers.h` has the same fields in order, and explains them."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels.state import Structure
from hhjax.model.links import Graph, Stencil, Window


class Form(enum.IntEnum):
    ROSTER = 0
    LADDER = 1
    TOKENS = 2


def _fields(names: str, dtype: type) -> dict[str, type]:
    return dict.fromkeys(names.split(), dtype)


PLAN = (
    _fields("form links n m types people side reciprocal shift is_open is_driven", np.int64)
    | _fields("first middle samples", np.int64)
    | _fields("burn_in", np.float64)
)
RATES = (
    _fields("pace first_span slowness ends", np.float64)
    | _fields("treat by_household recovers stays_home goes_out", np.int64)
    | _fields("neighbours behind ghosts admits", np.int64)
)
REPLICA = (
    _fields("position stride", np.uint64)
    | _fields("clock", np.float64)
    | _fields("infected squares events tokens is_fresh left", np.int64)
    | _fields("sample epoch balance restarts stored waiting", np.int64)
    | _fields("next_store origin total total_early total_squared household_squares", np.float64)
)


class Changed(NamedTuple):
    """Matrices with a row for each replica, which a kernel changes in place."""

    replicas: Any
    counts: Any
    list: Any
    held: Any
    infected: Any
    households: Any
    history: Any
    censuses: Any
    kind_totals: Any


class Given(NamedTuple):
    """Matrices that a kernel only reads. One that has no use has no columns."""

    plan: Any
    rates: Any
    stops: Any
    sizes: Any
    sites: Any
    owners: Any
    choices: Any
    offsets: Any
    links: Any


def fixed_plan(structure: Structure, form: Form) -> dict[str, int]:
    side = max(structure.side, 2)
    shift = (side - 1).bit_length() - 1
    names = "n", "m", "types", "people", "side", "is_open", "is_driven"
    return {name: int(getattr(structure, name)) for name in names} | {
        "form": int(form),
        "links": (Window, Stencil, Graph).index(structure.links),
        "reciprocal": -(-(1 << (32 + shift)) // side),
        "shift": shift,
    }


def records(fields: Mapping[str, type], values: Mapping[str, Any], rows: int) -> Array:
    """The values as a matrix of 64-bit words, with a column for each field."""
    columns = (jnp.broadcast_to(values[name], rows).astype(kind) for name, kind in fields.items())
    return jnp.stack([lax.bitcast_convert_type(column, np.int64) for column in columns], 1)


def columns(fields: Mapping[str, type], matrix: Array) -> dict[str, Array]:
    return {
        name: lax.bitcast_convert_type(matrix[:, index], kind)
        for index, (name, kind) in enumerate(fields.items())
    }
