"""Columns that show one household's name to stand for several, as when each village counts from 1.

Sex, age and the round of a visit vary within a household too. What marks a village is that each of
its pieces of a household looks like a whole one.
"""

import numpy as np

from hhjax.tables.cells import is_blank
from hhjax.tables.column import Column, combined, distinct_in, first_rows, shown
from hhjax.tables.flags import flags
from hhjax.tables.table import DataTable
from hhjax.tables.vocabulary import GROUP, hints_at

_ANSWERS = {"m", "f", "male", "female", "yes", "no", "y", "n", "true", "false", "adult", "child"}


def split_household_warnings(table: DataTable, has_persons: bool) -> list[str]:
    """A warning for each unused column that splits households, the likeliest first."""
    if table.kind != "people":
        return []
    home = table.cells["household"].codes
    if GROUP in table.cells:
        home = combined(home, table.cells[GROUP].codes)
    person = _ranks(table.cells["person"])
    found = []
    for header, column in table.others():
        rows = np.flatnonzero(~column.where(is_blank))
        if 2 * len(rows) <= len(home) or len(column.texts) < 2:
            continue
        pieces = _Pieces(table, rows, home, person if has_persons else None, column)
        if pieces.split.any() and pieces.are_households(header):
            found.append(
                (not hints_at(header, "site"), len(column.texts), header, pieces.split.sum())
            )
    return [
        f"The column {shown(header)} is not used, but splits {count:,} of the households. If their "
        "names start again in each of its values, strangers are being merged: give "
        f"{flags('column', f'household={header},' + table.headers['household'])} "
        "(a list under `columns` in a config)."
        for _, _, header, count in sorted(found)[:2]
    ]


def _ranks(column: Column) -> np.ndarray:
    """Each row's place among the column's names, with whole numbers in order."""
    order = sorted(range(len(column.texts)), key=lambda i: (len(column.texts[i]), column.texts[i]))
    return np.argsort(order)[column.codes]


def _count(*codes: np.ndarray) -> int:
    return int(combined(*codes).max()) + 1


def _runs(codes: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(codes)))


class _Pieces:
    """The households cut by one column, over the rows where it is filled."""

    def __init__(
        self,
        table: DataTable,
        rows: np.ndarray,
        home: np.ndarray,
        person: np.ndarray | None,
        column: Column,
    ) -> None:
        self.table = table
        self.rows = rows
        self.column = column
        self.has_names = person is not None
        self.person = (table.cells["person"].codes if person is None else person)[rows]
        self.home = combined(home[rows])
        self.level = combined(column.codes[rows])
        self.piece = combined(self.home, self.level)
        self.home_of = self.home[first_rows(self.piece)]
        self.split = np.bincount(self.home_of) > 1

    def are_households(self, header: str) -> bool:
        people = distinct_in(self.piece, self.person)
        typical = people[self.split[self.home_of]].mean()
        if typical < 1.5:
            return False
        if hints_at(header, "site") or self._settles_sizes():
            return True
        is_trait = hints_at(header, "trait") or {t.lower() for t in self.column.texts} <= _ANSWERS
        if is_trait or hints_at(header, "occasion"):
            return False
        if people.sum() > _count(self.home, self.person):
            return self._parts_namesakes(people)
        if self.has_names and (verdict := self._by_numbering()) is not None:
            return verdict
        return self._few_collide(people, typical) or self._all_collide(people, typical)

    def _settles_sizes(self) -> bool:
        """Households have several stated sizes, and each piece has one."""
        if "size" not in self.table.cells:
            return False
        column = self.table.cells["size"]
        size = column.codes[self.rows]
        stated = column.where(bool)[self.rows]
        if not stated.any():
            return False
        size = size[stated]
        home = self.home[stated]
        piece = self.piece[stated]
        return _count(home, size) > _count(home) and _count(piece, size) == _count(piece)

    def _parts_namesakes(self, people: np.ndarray) -> bool:
        """For a column that varies under one person's name: are those different people?"""
        times = self.table.cells.get("time")
        time = np.zeros_like(self.home) if times is None else times.codes[self.rows]
        member = combined(self.home, self.person)
        # In a whole household the people are numbered from the first, with none left out.
        order = first_rows(member)
        order = order[np.lexsort((self.person[order], self.home[order]))]
        place = np.empty(len(order), int)
        place[member[order]] = np.arange(len(order)) - np.searchsorted(
            self.home[order], self.home[order]
        )
        last = np.zeros(len(people), int)
        np.maximum.at(last, self.piece, place[member])
        are_whole = np.mean((last + 1 == people)[self.split[self.home_of]]) >= 0.9
        tests = _count(member, time)
        if clashes := len(member) - tests:
            settled = (_count(member, time, self.level) - tests) / clashes
            if settled >= 0.9 or (settled >= 0.3 and are_whole):
                return True
        differ = distinct_in(self.home_of, people)[self.split] > 1
        holds_for_a_visit = _count(self.home, time) == _count(self.piece, time)
        return bool(are_whole and holds_for_a_visit and differ.mean() >= 0.5)

    def _by_numbering(self) -> bool | None:
        """What the order of people's names shows, if anything."""
        members = first_rows(combined(self.home, self.person))
        if _count(self.person) <= 1.5 * np.bincount(self.home[members]).max() < len(members):
            return False  # they start again in each household, and none has a namesake there
        members = members[np.argsort(self.person[members], kind="stable")]
        homes = len(self.split)
        pieces = len(self.home_of)
        slack = (pieces - homes) / 4
        if _runs(self.home[members]) <= homes + slack:
            return False
        return True if _runs(self.piece[members]) <= pieces + slack else None

    def _few_collide(self, people: np.ndarray, typical: float) -> bool:
        """Most households have one value, far beyond chance, and the rest are of double size."""
        whole = people[~self.split[self.home_of]]
        sizes = np.bincount(self.home_of, people)
        shares = np.bincount(self.level) / len(self.level)
        by_chance = {size: (shares**size).sum() for size in np.unique(sizes)}
        expected = sum(1 - by_chance[size] for size in sizes)
        return bool(
            whole.size and self.split.sum() < expected / 2 and typical >= max(2, 0.8 * whole.mean())
        )

    def _all_collide(self, people: np.ndarray, typical: float) -> bool:
        """Each value has the households from the first on, with fewer gaps than by chance."""
        number = _ranks(self.table.cells["household"])[self.rows]
        number = np.unique(number, return_inverse=True)[1]
        last = np.zeros(self.level.max() + 1, int)
        np.maximum.at(last, self.level, number)
        gaps = (last + 1).sum() - len(np.unique(combined(self.level, number)))
        size = np.bincount(self.home_of, people).mean()
        by_chance = (last + 1) @ (1 - np.bincount(self.level) / len(self.level)) ** size
        is_unbroken = gaps <= min(by_chance / 4, 0.15 * (last + 1).sum())
        return bool(is_unbroken and self.split[self.home_of].sum() >= 6 and 2 <= typical <= 10)
