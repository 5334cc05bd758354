"""Tables of several points as one, so that their replicas can share a batch."""

from collections.abc import Iterable

import jax
import numpy as np

from hhjax.kernels.state import Table


def _stacked(*rows: np.ndarray) -> np.ndarray:
    """Each is padded with its last entries, and their number to a power of 2, to compile less."""
    shape = np.max([row.shape for row in rows], axis=0)
    gaps = (np.subtract(shape, row.shape).tolist() for row in rows)
    filled = [
        np.pad(row, [(0, each) for each in gap], "edge")
        for row, gap in zip(rows, gaps, strict=True)
    ]
    spare = (1 << (len(rows) - 1).bit_length()) - len(rows)
    return np.concatenate(filled + filled[-1:] * spare)


def joined(tables: Iterable[Table]) -> Table:
    """The tables must differ only under `points`. Row `i` there is then that of table `i`."""
    each = iter(tables)
    first = next(each)
    others = [table["points"] for table in each]
    if not others:
        return first
    return first | {"points": jax.tree.map(_stacked, first["points"], *others)}


def as_one_point(table: Table) -> Table:
    """These arrays as the `points` of one point's table."""
    return jax.tree.map(lambda values: np.asarray(values)[None], table)
