"""The refusal of a table whose headers are its own, with the flags that would probably read it."""

import re
from itertools import islice

from hhjax.errors import InputError
from hhjax.tables.cells import is_blank
from hhjax.tables.column import shown, trim
from hhjax.tables.flags import flags
from hhjax.tables.header import Header, fold
from hhjax.tables.results import usual_meaning
from hhjax.tables.vocabulary import OPTIONAL, REQUIRED, hints_at, likeliest_first

_SMALL = re.compile(r"[0-9]{1,3}")
_KINDS = "; ".join(f"{kind}: {', '.join(roles)}" for kind, roles in REQUIRED.items())


def no_table() -> InputError:
    return InputError(f"there is no table. It needs one of these sets of columns ({_KINDS}).")


def no_kind(header: Header, present: dict[str, list[str]]) -> InputError:
    """`present` has the folded headers of the roles that were found."""
    taken = {name for names in present.values() for name in names}
    free = [name for name in header.filled if fold(name) not in taken]
    first = _first_cells(header)
    results = [name for name in free if _holds_results(name, first[name])]
    guessed = {kind: _guess(kind, present, free, results) for kind in REQUIRED}

    def cells(kind: str, role: str) -> list[str]:
        named = (name for name in header.filled if fold(name) in present.get(role, ()))
        return first.get(next(named, guessed[kind].get(role, "")), [])

    def likeness(kind: str) -> tuple[float, int]:
        shares = [(role in present) + 0.9 * (role in guessed[kind]) for role in REQUIRED[kind]]
        others = sum(role in present or role in guessed[kind] for role in OPTIONAL[kind])
        return sum(shares) / len(shares), others

    # Read as results, each household's count of positives would pass for a study's own codes.
    households = list(filter(None, cells("people", "household")))
    is_counted = len(set(households)) == len(households) > 0 and _holds_counts(
        cells("survey", "infected"), cells("survey", "size")
    )
    kind = "survey" if is_counted else max(REQUIRED, key=likeness)
    lacks = [role for role in REQUIRED[kind] if role not in present]
    guess = guessed[kind]
    spare = [name for name in free if name not in guess.values()]
    guess |= {role: (spare or ["HEADER"]).pop(0) for role in lacks if role not in guess}
    advice = flags("column", *(f"{role}={name}" for role, name in guess.items()))
    wide = ""
    if kind == "people" and "result" in lacks and len(results) > 1 and "time" not in present:
        visits = flags("visit", *(f"{name}=TIME" for name in results[:12]))
        wide = f" If each visit has its own column of results, give {visits} in place of `result`."
    sheet = f" of {shown(header.source.sheet)}" if header.source.sheet else ""
    return InputError(
        f"the columns {', '.join(map(shown, header.filled[:12]))}{sheet} match no kind of data "
        f"({_KINDS}). For {kind} data they lack {' and '.join(map(repr, lacks))}. Say which is "
        f"which, perhaps {advice} (`columns` in a config).{wide} "
        f"{header.source.encoding_advice}".strip()
    )


def _guess(
    kind: str, present: dict[str, list[str]], free: list[str], results: list[str]
) -> dict[str, str]:
    guess: dict[str, str] = {}
    for role in REQUIRED[kind] + OPTIONAL[kind]:
        hinted = likeliest_first(free, role)
        if role == "result":
            hinted = [name for name in hinted if name in results] + hinted + results
        elif role == "size" and kind == "survey":
            hinted += [name for name in free if fold(name) == "n"]
        hinted = [name for name in hinted if name not in guess.values()]
        if hinted and role not in present:
            guess[role] = hinted[0]
    return guess


def _first_cells(header: Header) -> dict[str, list[str]]:
    rows = list(islice(header.below(), 50))
    return {
        name: [trim(row[position]) if position < len(row) else "" for row in rows]
        for position, name in enumerate(map(trim, header.cells))
    }


def _holds_results(name: str, cells: list[str]) -> bool:
    """Whether they are results in a usual spelling."""
    meanings = {usual_meaning(text) for text in set(cells) if not is_blank(text)}
    return bool(meanings) and None not in meanings and not hints_at(name, "trait")


def _holds_counts(cells: list[str], sizes: list[str]) -> bool:
    """Whether they run from 0 to more than 1, and are never above the size."""
    pairs = [
        (int(count), int(size))
        for count, size in zip(cells, sizes, strict=False)
        if _SMALL.fullmatch(count) and _SMALL.fullmatch(size)
    ]
    counts = {count for count, _ in pairs}
    return 0 in counts and max(counts) > 1 and all(count <= size for count, size in pairs)
