"""Walker's alias tables for all rows of a sparse matrix at once, in whole 2^-31ths."""

import numpy as np

_FULL = 2**31


def _columns(starts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's weights, scaled to average exactly one full column."""
    lengths = np.diff(starts).astype(np.int64)
    firsts = starts[:-1][lengths > 0]
    lengths = lengths[lengths > 0]
    # A little short, so that what rounding leaves over is never negative.
    scale = lengths * (_FULL * (1 - 2.0**-36)) / np.add.reduceat(weights, firsts)
    filled = (weights * np.repeat(scale, lengths)).astype(np.int64)
    filled[firsts] += lengths * _FULL - np.add.reduceat(filled, firsts)
    return filled


def alias_table(starts: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each entry: the threshold to keep its column, its target, the other target, and a 0.

    Short columns are topped up in order from tall ones, and a tall one that gives too much is
    topped up by the next. Each row balances, so running sums over the whole matrix pair them
    (Hübschle-Schneider and Sanders 2019).
    """
    filled = _columns(starts, weights)
    short, tall = np.flatnonzero(filled < _FULL), np.flatnonzero(filled > _FULL)
    lack = _FULL - filled[short]
    lacking = lack.cumsum()
    spare = (filled[tall] - _FULL).cumsum()
    table = np.zeros((len(targets), 4), np.int32)
    table[:, 1] = table[:, 2] = targets
    table[short, 2] = targets[tall[np.searchsorted(spare, lacking - lack, "right")]]
    overdrawn = lacking[np.searchsorted(lacking, spare)] - spare
    filled[tall] = _FULL - overdrawn
    topped = np.flatnonzero(overdrawn)
    table[tall[topped], 2] = targets[tall[topped + 1]]
    table[:, 0] = filled - 1
    return table
