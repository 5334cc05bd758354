"""Finding the header among the rows of some source."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from hhjax.errors import InputError
from hhjax.tables import caps
from hhjax.tables.column import trim
from hhjax.tables.formats import Source


def fold(header: str) -> str:
    return trim(header).lstrip("# ").casefold().replace(", ", ",")


class Header(NamedTuple):
    source: Source
    position: int
    cells: Sequence[str]

    @property
    def folded(self) -> list[str]:
        return [fold(cell) for cell in self.cells]

    @property
    def filled(self) -> list[str]:
        return list(filter(None, map(trim, self.cells)))

    def below(self) -> Iterator[Sequence[str]]:
        return (row for _, row in islice(self.source.rows(), self.position + 1, None))


class Search(NamedTuple):
    """`found` has a header for each source that has one. Failing any, `nearest` is likeliest."""

    found: list[Header]
    nearest: Header | None


def search(sources: list[Source], suits: Callable[[list[str]], bool], known: set[str]) -> Search:
    """The rows whose folded cells suit. Those that are `known` mark a row as a likely header."""
    found: list[Header] = []
    others, failures = [], []
    for source in sources:
        if found and source.delimiter:
            break
        try:
            for position, (_, row) in enumerate(islice(source.rows(), caps.ROWS_ABOVE_HEADER + 1)):
                header = Header(source, position, row)
                if source.delimiter == " " and set("".join(row)) & set(",;\t|"):
                    continue
                if suits(header.folded):
                    found.append(header)
                    break
                if header.filled:
                    others.append(header)
        except InputError as failure:  # which a wrong delimiter can cause in a sound file
            failures += [failure] * (source.delimiter != " ")
    if failures and not found:
        raise failures[0]

    def likeness(header: Header) -> tuple[bool, int]:
        folded = set(header.folded) - {""}
        words = sum(not cell[0].isdigit() for cell in folded)
        return header.source.delimiter != " " and words > 1, len(folded & known) + words

    return Search(found, max(others, key=likeness, default=None))
