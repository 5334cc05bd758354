"""Which kind of data a header shows, and which column plays which role in a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

from hhjax.errors import InputError, SettingError, suggest
from hhjax.tables.column import shown, trim
from hhjax.tables.formats import Source
from hhjax.tables.header import Header, fold, search
from hhjax.tables.table import Table, collect
from hhjax.text import printable

GROUP = "group"
REQUIRED = {
    "survey": ("size", "infected"),
    "people": ("household", "person", "result"),
    "series": ("time", "tested", "positive"),
}
OPTIONAL = {"survey": ("households", "tested"), "people": ("time", "size"), "series": ("size",)}
_KINDS = "; ".join(f"{kind}: {', '.join(roles)}" for kind, roles in REQUIRED.items())
_HOW_TO_MAP = "Name another header with `--column ROLE=HEADER`, or under `columns:` in a config."


def find_table(sources: list[Source], columns: Mapping[Any, str], group_by: str | None) -> Table:
    names = _names(columns)
    header = _find_header(sources, names)
    folded = [fold(cell) for cell in header.cells]
    kind = _choose_kind(folded, names, columns)
    roles = REQUIRED[kind] + OPTIONAL[kind]
    for role, name in columns.items():
        if role not in roles:
            raise SettingError(
                f"fit.columns.{role}",
                f"has no effect on {kind} data, whose columns are {', '.join(roles)}. Remove it.",
            )
        _require(name, header.cells, f"fit.columns.{role}")
    wanted = {role: head for role in roles if (head := names[role]) is not None and head in folded}
    if group_by is not None:
        _require(group_by, header.cells, "fit.group_by")
        wanted[GROUP] = fold(group_by)
    return collect(kind, header, wanted)


def _names(columns: Mapping[str, str]) -> dict[str, str | None]:
    """The header to look for in each role. One that is mapped to a role has no other."""
    mapped = {role: fold(name) for role, name in columns.items()}
    roles = {role for kind in REQUIRED for role in REQUIRED[kind] + OPTIONAL[kind]}
    return {role: None if role in mapped.values() else role for role in roles} | mapped


def _kinds(folded: list[str], names: Mapping[str, str | None]) -> list[str]:
    return [kind for kind, roles in REQUIRED.items() if all(names[r] in folded for r in roles)]


def _find_header(sources: list[Source], names: Mapping[str, str | None]) -> Header:
    known = set(filter(None, names.values()))
    found, nearest = search(sources, lambda folded: bool(_kinds(folded, names)), known)
    if len(found) > 1:
        sheets = " and ".join(shown(header.source.sheet or "") for header in found[:2])
        raise InputError(f"the sheets {sheets} both hold data. Save the one to fit on its own.")
    if found:
        return found[0]
    raise _no_header(nearest.filled if nearest else [], names)


def _no_header(best: list[str], names: Mapping[str, str | None]) -> InputError:
    if not best:
        return InputError(f"there is no table. It needs one of these sets of columns ({_KINDS}).")
    folded = set(map(fold, best))
    kind = max(REQUIRED, key=lambda kind: sum(names[role] in folded for role in REQUIRED[kind]))
    lacks = [shown(names[role] or role) for role in REQUIRED[kind] if names[role] not in folded]
    return InputError(
        f"the columns {', '.join(map(shown, best[:12]))} match no kind of data ({_KINDS}). "
        f"For {kind} data they lack {' and '.join(lacks)}. {_HOW_TO_MAP}"
    )


def _choose_kind(folded: list[str], names: Mapping[str, Any], columns: Mapping[str, str]) -> str:
    kinds = _kinds(folded, names)
    kinds = [kind for kind in kinds if set(columns) <= {*REQUIRED[kind], *OPTIONAL[kind]}] or kinds
    if len(kinds) > 1:
        role = REQUIRED[kinds[0]][-1]
        raise InputError(
            f"the columns suit both {' and '.join(kinds)} data. Choose by naming a column "
            f"that only one has, as in `--column {role}={role}` for {kinds[0]} data."
        )
    return kinds[0]


def _require(name: str, header: Sequence[str], key: str) -> None:
    if not fold(name) or fold(name) not in map(fold, header):
        choices = [printable(trim(cell)[:40]) for cell in header[:50] if trim(cell)]
        raise SettingError(key, f"the data have no column {shown(name)}. {suggest(name, choices)}")
