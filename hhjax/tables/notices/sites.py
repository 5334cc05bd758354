"""Columns that look like sites whose prevalence differs. Pooled, that passes for spread at home."""

from collections.abc import Iterable

import numpy as np
from scipy.special import fdtrc

from hhjax.tables import caps, cells
from hhjax.tables.column import Column, distinct_in, first_rows, shown
from hhjax.tables.flags import flags
from hhjax.tables.notices.unused_columns import households_of, is_like_a_size
from hhjax.tables.table import DataTable
from hhjax.tables.vocabulary import GROUP, hints_at

# The chance of a notice for a column that makes no difference, by whether its header names a site.
_FALSE_ALARM = {True: 0.01, False: 0.001}
_CORRELATION = 0.2  # of two results in a household; it sets only the households' weights


def differing_sites(table: DataTable, columns: Iterable[tuple[str, Column]]) -> list[str]:
    if table.kind == "series" or GROUP in table.cells:
        return []
    home = households_of(table)
    positive, tested, weight = _by_household(table, home)
    found = []
    for header, column in columns:
        is_named = hints_at(header, "site")
        if (
            not 1 < len(column.texts) <= caps.GROUPS
            or (distinct_in(home, column.codes) > 1).mean() > 0.05
        ):
            continue
        level = column.codes[first_rows(home)]
        counted = weight * (tested > 0) * ~column.where(cells.is_blank)[first_rows(home)]
        counted = counted * (np.bincount(level, counted)[level] >= 3)
        kept = counted > 0
        if len(np.unique(level[kept])) < 2 or counted.sum() < weight.sum() / 2:
            continue
        codes, level = np.unique(level[kept], return_inverse=True)
        chance, shares = _compare(level, positive[kept], tested[kept], counted[kept])
        if chance < _FALSE_ALARM[is_named] and (
            is_named or _could_be_a_site(table, header, column, shares)
        ):
            low, high = (
                f"{shares[i]:.0%} in {shown(column.texts[codes[i]])}"
                for i in (shares.argmin(), shares.argmax())
            )
            warning = (
                f"The column {shown(header)} looks like a site, and prevalence differs by it, from "
                f"{low} to {high}. Pooling sites overstates the spread within households. Fit them "
                f"apart with {flags('group-by', header)}, and add `--shared w` for one `w`."
            )
            found.append((not is_named, chance, warning))
    return [warning for _, _, warning in sorted(found)[:1]]


def _could_be_a_site(table: DataTable, header: str, column: Column, shares: np.ndarray) -> bool:
    """Not if it counts or describes a household, nor if it only restates the results."""
    hints = ("trait", "size", "households", "tested", "result", "infected")
    if any(hints_at(header, what) for what in hints) or shares.min() == 0:
        return False
    if {text.lower() for text in column.texts} <= {"yes", "no", "y", "n", "true", "false", ""}:
        return False
    return not (cells.numbers(column) % 1 > 0).any() and not is_like_a_size(table, header, column)


def _by_household(table: DataTable, home: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positive results, all results, and how many households have these."""
    if table.kind == "people":
        result = table.cells["result"]
        positive, tested = (np.bincount(home, result.where(test)) for test in ("1".__eq__, bool))
        return positive, tested, np.ones(len(tested))
    counts = {role: cells.numbers(column) for role, column in table.cells.items()}
    weight = counts.get("households", np.ones(len(home)))
    return counts["infected"], counts.get("tested", counts["size"]), weight


def _compare(
    level: np.ndarray, positive: np.ndarray, tested: np.ndarray, weight: np.ndarray
) -> tuple[float, np.ndarray]:
    """The p-value of an F test among households, and each level's share."""
    worth = weight * tested / (1 + _CORRELATION * (tested - 1))
    totals = np.bincount(level, worth)
    means = np.bincount(level, worth * positive / tested) / totals
    between = totals @ (means - totals @ means / totals.sum()) ** 2
    within = worth @ (positive / tested - means[level]) ** 2
    degrees = len(means) - 1, weight.sum() - len(means)
    shares = np.bincount(level, weight * positive) / np.bincount(level, weight * tested)
    ratio = between / degrees[0] / max(within / degrees[1], 1e-12)
    return float(fdtrc(*degrees, ratio)), shares
