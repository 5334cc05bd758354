"""The sections of a config that say who is linked."""

from typing import Annotated, Any

from hhjax import limits
from hhjax.config.base import HOUSEHOLDS, REACH, Section, described, or_all
from hhjax.config.values import (
    Number,
    Reader,
    Sweep,
    choice,
    mapping_schema,
    one_of,
    shown,
)

_NETWORK_ROLES = ("source", "target", "weight", "household", "size")
_NETWORK_COLUMNS_SCHEMA = mapping_schema({"type": ["string", "integer"]})


def _read_network_columns(value: Any) -> dict[str, str]:
    if not isinstance(value, dict):
        raise ValueError("must map roles to headers, as in {source: from, weight: minutes}.")
    columns = {}
    for role, header in value.items():
        if type(header) not in (str, int) or not 0 < len(str(header).strip()) <= 200:
            raise ValueError(f"give {shown(role)} one header, of 1 to 200 characters.")
        columns[choice(*_NETWORK_ROLES)(role)] = str(header)
    return {role: columns[role] for role in _NETWORK_ROLES if role in columns}


class RingSection(Section):
    m: Annotated[Any, Reader(Sweep(HOUSEHOLDS))] = described("Number of households.")
    L: Annotated[Any, or_all(Sweep(REACH), Sweep(REACH).schema)] = described(
        "Households reached on either side."
    )


class TorusSection(Section):
    m: Annotated[Any, Reader(Sweep(HOUSEHOLDS))] = described("Number of households, a square.")
    L: Annotated[Any, Reader(Sweep(Number(1, limits.TORUS_REACH, whole=True)))] = described(
        "Distance within which households are linked."
    )


class NetworkSection(Section):
    edges: str | None = described("A table of source, target and, if wanted, weight.")
    households: str | None = described("A table of household and, if wanted, size.")
    columns: Annotated[Any, Reader(_read_network_columns, _NETWORK_COLUMNS_SCHEMA)] = described(
        "The file's own header for source, target, weight, household or size."
    )
    repeats: Annotated[Any, one_of("once", "sum")] = described(
        "Whether a pair that is listed again counts once, or its weights are added up.", "once"
    )
    directed: bool = described("Whether source infects target, and not the reverse.", False)


class LatticeSection(Section):
    """Of any layout with no section of its own. The layout's class makes the further checks."""

    m: Annotated[Any, Reader(Sweep(HOUSEHOLDS))] = described("Number of households.")
    L: Annotated[Any, Reader(Sweep(REACH))] = described(
        "Distance within which households are linked."
    )


def layout_section(name: str) -> tuple[type[Section], Section]:
    own: dict[str, Any] = {"ring": RingSection, "torus": TorusSection, "network": NetworkSection}
    section = own.get(name, LatticeSection)
    return section, section()
