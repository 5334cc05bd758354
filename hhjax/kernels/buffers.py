"""What a compiled kernel is given, as `buffers.h` states and explains it."""

import collections
import enum
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels.state import Structure
from hhjax.model.links import Graph, Stencil, Window

_HEADER = Path(__file__).with_suffix(".h").read_text("utf-8")
_TYPES = {"i64": np.int64, "u64": np.uint64, "double": np.float64}
_ITEMS = {"kLongs": np.int64, "kInts": np.int32, "kReals": np.float64, "kNarrow": np.int32}


def _python_name(name: str) -> str:
    return "_".join(re.findall("[A-Z][a-z]*", name)).lower()


def _section(opening: str, closing: str) -> str:
    return _HEADER.partition(opening)[2].partition(closing)[0]


def _fields(struct: str) -> dict[str, type]:
    found = re.findall(r"^  (\w+) (\w+);", _section(f"struct {struct} {{", "};"), re.MULTILINE)
    return {name: _TYPES[kind] for kind, name in found}


def _buffers(macro: str) -> dict[str, type]:
    found = re.findall(r"X\((\w+), (\w+),", _section(f"#define {macro}(X)", "\n\n"))
    return {_python_name(name): _ITEMS[items] for name, items in found}


LINKS = Window, Stencil, Graph
PLAN = _fields("Plan")
RATES = _fields("LaneRates")
EPOCH = _fields("Epoch")
ODDS = _fields("Odds")
REPLICA = _fields("Replica")
ITEM_TYPES = _buffers("HH_CHANGED") | _buffers("HH_GIVEN")

if TYPE_CHECKING:  # which cannot read the header

    class _Matrices(tuple[Any, ...]):
        _fields: tuple[str, ...]

        def __new__(cls, *matrices: Any, **named: Any) -> Self: ...
        def __getattr__(self, name: str) -> Any: ...

    Changed = _Matrices
    Given = _Matrices
else:
    Changed = collections.namedtuple("Changed", _buffers("HH_CHANGED"))
    Given = collections.namedtuple("Given", _buffers("HH_GIVEN"))


class Form(enum.IntEnum):
    CASE_LIST = 0
    CUMULATIVE_COUNTS = 1
    TOKENS = 2
    LEAP = 3
    FOLLOWED = 4


def fixed_plan(structure: Structure, form: Form) -> dict[str, int]:
    """The fields of the plan that every form has, and that are known when a call is traced."""
    side = max(structure.side, 2)
    shift = (side - 1).bit_length() - 1
    names = "n", "m", "types", "people", "side", "is_arranged", "is_open", "is_driven"
    return {name: int(getattr(structure, name)) for name in names} | {
        "form": int(form),
        "links": LINKS.index(structure.links),
        "reciprocal": -(-(1 << (32 + shift)) // side),
        "shift": shift,
    }


def records(fields: Mapping[str, type], values: Mapping[str, Any], rows: int) -> Array:
    """A matrix of 64-bit words, with a column for each field. One that a form lacks is 0."""
    filled = (jnp.broadcast_to(values.get(name, 0), rows).astype(fields[name]) for name in fields)
    return jnp.stack([lax.bitcast_convert_type(column, np.int64) for column in filled], 1)


def columns(fields: Mapping[str, type], matrix: Array) -> dict[str, Array]:
    return {
        name: lax.bitcast_convert_type(matrix[:, index], kind)
        for index, (name, kind) in enumerate(fields.items())
    }
