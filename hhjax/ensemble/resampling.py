"""The jackknife over groups of replicas."""

import numpy as np

GROUPS = 64


def leave_one_out(rows: np.ndarray) -> np.ndarray:
    """For each group of rows, the sum of all the others."""
    groups = np.array_split(rows, min(max(len(rows), 1), GROUPS))
    return rows.sum(0) - np.stack([group.sum(0) for group in groups])


def jackknife_error(partial: np.ndarray) -> np.ndarray:
    """The standard error, from estimates along axis 0 that each leave out one group."""
    if len(partial) < 2:
        return np.full(partial.shape[1:], np.nan)
    return np.sqrt((len(partial) - 1) * partial.var(0))
