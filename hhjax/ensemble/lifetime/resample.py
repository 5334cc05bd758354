"""Split and merge weighted walkers, so that equally many stand at every distance from extinction.

Each walker's copies carry its weight on average, whatever the bins, and each bin keeps its weight
exactly. Bins are even in the root of the coordinate, in which the noise is the same everywhere.
"""

import numpy as np

_IN_A_BIN = 8
_FAR_TAIL = 1e-4  # of the weight, on the side away from extinction. It shares one bin.


def resample(
    places: np.ndarray, log_weights: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parent and the log weight of a new walker for each uniform number."""
    count = len(uniforms)
    order = np.argsort(places, kind="stable")
    roots = np.sqrt(places[order])
    logs = log_weights[order]
    beyond = np.cumsum(np.exp(logs[::-1] - logs.max()))[::-1]
    beyond /= beyond[0]
    top = max(roots[np.count_nonzero(beyond > _FAR_TAIL) - 1], 1)
    bins = (np.minimum(roots / top, 1) * (count // _IN_A_BIN)).astype(int)
    is_first = np.append(True, bins[1:] != bins[:-1])
    firsts = np.flatnonzero(is_first)
    bins = np.cumsum(is_first) - 1

    peaks = np.maximum.reduceat(logs, firsts)
    weights = np.exp(logs - peaks[bins])
    totals = np.add.reduceat(weights, firsts)
    deserved = np.cumsum(np.sqrt(np.minimum(2 * beyond[firsts], 1)))
    ends = np.rint(deserved / deserved[-1] * (count - len(firsts))).astype(int)
    copies = 1 + np.diff(ends, prepend=0)

    # Systematic sampling in each bin. The shares of bin i run from i to i + 1.
    homes = np.repeat(np.arange(len(firsts)), copies)
    ranks = np.arange(count) - (np.cumsum(copies) - copies)[homes]
    marks = homes + (ranks + uniforms[homes]) / copies[homes]
    parents = np.searchsorted(np.cumsum(weights / totals[bins]), marks)
    parents = np.clip(parents, firsts[homes], np.append(firsts[1:], len(order))[homes] - 1)
    return order[parents], (peaks + np.log(totals / copies))[homes]
