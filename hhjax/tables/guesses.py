"""The refusal of a table whose headers are its own, with the flags that would probably read it."""

from itertools import islice

from hhjax.errors import InputError
from hhjax.tables.cells import is_blank
from hhjax.tables.column import shown, trim
from hhjax.tables.flags import flags
from hhjax.tables.header import Header, fold
from hhjax.tables.results import usual_meaning
from hhjax.tables.vocabulary import OPTIONAL, REQUIRED, hints_at

_KINDS = "; ".join(f"{kind}: {', '.join(roles)}" for kind, roles in REQUIRED.items())


def no_table() -> InputError:
    return InputError(f"there is no table. It needs one of these sets of columns ({_KINDS}).")


def no_kind(header: Header, present: dict[str, list[str]]) -> InputError:
    """`present` has the folded headers of the roles that were found."""
    taken = {name for names in present.values() for name in names}
    free = [name for name in header.filled if fold(name) not in taken]
    results = [name for name in _of_results(header) if name in free]
    guessed = {kind: _guess(kind, present, free, results) for kind in REQUIRED}

    def likeness(kind: str) -> tuple[float, int]:
        shares = [(role in present) + 0.9 * (role in guessed[kind]) for role in REQUIRED[kind]]
        others = sum(role in present or role in guessed[kind] for role in OPTIONAL[kind])
        return sum(shares) / len(shares), others

    kind = max(REQUIRED, key=likeness)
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
        hinted = [name for name in free if hints_at(name, role)]
        if role == "result":
            hinted = [name for name in hinted if name in results] + hinted + results
        elif role == "size" and kind == "survey":
            hinted += [name for name in free if fold(name) == "n"]
        hinted = [name for name in hinted if name not in guess.values()]
        if hinted and role not in present:
            guess[role] = hinted[0]
    return guess


def _of_results(header: Header) -> list[str]:
    """The headers of the columns whose first cells are results in a usual spelling."""
    rows = list(islice(header.below(), 50))
    found = []
    for position, name in enumerate(map(trim, header.cells)):
        texts = {trim(row[position]) for row in rows if position < len(row)}
        meanings = {usual_meaning(text) for text in texts if not is_blank(text)}
        if meanings and None not in meanings and not hints_at(name, "trait"):
            found.append(name)
    return found
