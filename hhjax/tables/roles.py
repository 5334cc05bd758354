"""Which sheet and which kind of data a fit has, and which column plays which role."""

from collections.abc import Sequence
from itertools import chain, islice

from hhjax.config.fit_section import FitSection
from hhjax.errors import InputError, SettingError, suggest
from hhjax.tables import guesses
from hhjax.tables.cells import to_number
from hhjax.tables.column import shown, trim
from hhjax.tables.flags import flags
from hhjax.tables.formats import Source
from hhjax.tables.header import Header, fold, search
from hhjax.tables.table import DataTable, collect
from hhjax.tables.vocabulary import GROUP, OPTIONAL, REQUIRED, ROLES, part, role_of
from hhjax.text import printable


def find_table(sources: list[Source], section: FitSection) -> DataTable:
    """A role with several columns has them as `part(role, 0)`, `part(role, 1)`, ..."""
    header = _find_header(_chosen(sources, section.sheet), section)
    folded = header.folded
    kind = _choose_kind(folded, section)
    names = _names(folded, section)
    roles = REQUIRED[kind] + OPTIONAL[kind]
    for role in map(str, section.columns):
        if role not in roles:
            raise SettingError(
                f"fit.columns.{role}",
                f"has no effect on {kind} data, whose columns are {', '.join(roles)}. Remove it.",
            )
        for name in names[role]:
            _require(name, header, f"fit.columns.{role}")
    wanted: dict[str, str] = {}
    for role in roles:
        if _has(role, names, folded) and len(names[role]) == 1:
            wanted[role] = names[role][0]
        elif _has(role, names, folded):
            wanted |= {part(role, index): name for index, name in enumerate(names[role])}
    if _is_wide(folded, section):
        wanted = {role: name for role, name in wanted.items() if role not in ("result", "time")}
        wanted |= _visit_columns(header, section)
    if section.group_by is not None:
        _require(section.group_by, header, "fit.group_by")
        wanted[GROUP] = fold(section.group_by)
    for name in section.where:
        _require(name, header, "fit.where")
    for name in chain(*section.effects.values()):
        _require(name, header, "fit.effects")
        if fold(name) in [n for key, n in wanted.items() if role_of(key) in ("result", "infected")]:
            raise SettingError("fit.effects", f"{shown(name)} holds the results. Remove it.")
    named = dict.fromkeys(map(fold, chain(section.where, *section.effects.values())))
    return collect(kind, header, wanted, named=list(named))


def _chosen(sources: list[Source], sheet: str | None) -> list[Source]:
    if sheet is None:
        return sources
    sheets = [source.sheet for source in sources if source.sheet is not None]
    if not sheets:
        raise SettingError("fit.sheet", "has no effect, as the data are one table. Remove it.")
    chosen = [source for source in sources if source.sheet == sheet] or [
        source for source in sources if fold(source.sheet or "") == fold(sheet)
    ]
    if not chosen:
        raise SettingError(
            "fit.sheet", printable(f"the file has no {shown(sheet)}. {suggest(sheet, sheets)}")
        )
    return chosen


def _names(folded: Sequence[str], section: FitSection) -> dict[str, list[str]]:
    """The headers to look for in each role. One that is mapped to a role has no other."""
    mapped = {}
    for role, given in section.columns.items():
        parts = [fold(name) for name in ([given] if isinstance(given, str) else given)]
        whole = fold(",".join(parts))  # a header may hold a comma itself
        if whole not in folded and len(parts) == 1 and role in ("household", "person"):
            parts = whole.split(",")
        mapped[str(role)] = [whole] if whole in folded else parts
    taken = {name for names in mapped.values() for name in names}
    return {role: [] if role in taken else [role] for role in ROLES} | mapped


def _has(role: str, names: dict[str, list[str]], folded: Sequence[str]) -> bool:
    return bool(names[role]) and all(name in folded for name in names[role])


def _is_wide(folded: Sequence[str], section: FitSection) -> bool:
    return any(fold(name) in folded for name in section.visits)


def _kinds(folded: Sequence[str], section: FitSection) -> list[str]:
    names = _names(folded, section)
    if _is_wide(folded, section):
        return ["people"] if _has("household", names, folded) else []
    kinds = [k for k, roles in REQUIRED.items() if all(_has(r, names, folded) for r in roles)]
    kinds = [k for k in kinds if set(section.columns) <= {*REQUIRED[k], *OPTIONAL[k]}] or kinds
    if len(kinds) > 1 and not _has("person", names, folded):
        return [kind for kind in kinds if kind != "people"]
    return kinds


def _find_header(sources: list[Source], section: FitSection) -> Header:
    known = {name for names in _names((), section).values() for name in names}
    known |= set(map(fold, section.visits))
    found, nearest = search(sources, lambda folded: bool(_kinds(folded, section)), known)
    if len(found) > 1:
        found = list(filter(_holds_data, found)) or found
    if len(found) > 1:
        sheets = [header.source.sheet or "" for header in found]
        raise InputError(
            f"{shown(sheets[0])} and {shown(sheets[1])} both hold data. Choose with "
            f"{' or '.join(flags('sheet', sheet) for sheet in sheets[:10])} (`sheet` in a config)."
        )
    if found:
        return found[0]
    if nearest is None:
        raise guesses.no_table()
    names = _names(nearest.folded, section)
    for role in section.columns:
        for name in names[role]:
            _require(name, nearest, f"fit.columns.{role}")
    present = {role: names[role] for role in ROLES if _has(role, names, nearest.folded)}
    if section.visits and "result" not in present:
        _visit_columns(nearest, section)
        present["result"] = list(map(fold, section.visits))
    raise guesses.no_kind(nearest, present)


def _holds_data(header: Header) -> bool:
    """Unlike an empty form, or a codebook that explains each header in the rows under it."""
    rows = [row for row in islice(header.below(), 20) if trim("".join(row))]
    return len(rows) > 3 or any(to_number(trim(cell)) is not None for row in rows for cell in row)


def _choose_kind(folded: list[str], section: FitSection) -> str:
    kinds = _kinds(folded, section)
    if len(kinds) > 1:
        choices = (
            f"{flags('column', f'{REQUIRED[kind][-1]}={REQUIRED[kind][-1]}')} for {kind} data"
            for kind in kinds
        )
        raise InputError(
            f"the columns suit both {' and '.join(kinds)} data. Choose by naming a column "
            f"that only one has: {', or '.join(choices)}."
        )
    return kinds[0]


def _visit_columns(header: Header, section: FitSection) -> dict[str, str]:
    for role in {"result", "time"} & set(section.columns):
        raise SettingError(
            f"fit.columns.{role}", "has no effect, as `visits` gives the results and their times."
        )
    wanted: dict[str, str] = {}
    others = set(header.folded) - set(map(fold, section.visits))
    for index, (name, time) in enumerate(section.visits.items()):
        _require(name, header, "fit.visits")
        if fold(name) in wanted.values():
            raise SettingError("fit.visits", f"{shown(name)} is given twice. Keep one.")
        wanted[part("result", index)] = fold(name)
        if isinstance(time, str) and fold(time) in others:
            wanted[part("time", index)] = fold(time)
    return wanted


def _require(name: str, header: Header, key: str) -> None:
    if not fold(name) or fold(name) not in header.folded:
        choices = [printable(cell[:40]) for cell in header.filled[:50]]
        problem = f"the data have no column {shown(name)}. {suggest(name, choices)}"
        raise SettingError(key, f"{problem} {header.source.encoding_advice}".strip())
