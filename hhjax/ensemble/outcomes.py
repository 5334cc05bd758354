"""What a programme or importation leads to. Every replica counts, dead or alive."""

import math
from collections.abc import Iterable

import numpy as np

from hhjax.model.programme import Factors, Programme
from hhjax.workspace import Arrays

COUNTED = ("infections", "burden", "doses", "tests")  # for each replica, up to t_max
MARKS = ("change_time", "change_treat", "change_scales", "change_detect")


def _mean(name: str, values: np.ndarray) -> dict[str, float]:
    error = values.std(ddof=1) / math.sqrt(values.size) if values.size > 1 else math.nan
    return {name: float(values.mean()), f"{name}_se": float(error)}


def mean_path(paths: Iterable[np.ndarray], people: int) -> dict[str, np.ndarray]:
    """From blocks of replicas' `infected`, one at a time."""
    count = 0
    origin = np.zeros(0)
    total = np.zeros(1)
    squares = np.zeros(1)
    for block in paths:
        # Sums of whole numbers are exact, so the cut into blocks leaves no trace.
        origin = origin if count else block[0].astype(np.float64)
        excess = block - origin
        count = count + len(block)
        total = total + excess.sum(0)
        squares = squares + (excess**2).sum(0)
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1 or math.nan)
    return {
        "f_mean": (origin * count + total) / (count * people),
        "f_mean_se": np.sqrt(variance / count) / people,
    }


def totals(replicas: Arrays, people: int) -> dict[str, float]:
    found = _mean("f_final", replicas["final_infected"] / people)
    for name in (name for name in COUNTED if name in replicas):
        found |= _mean(f"{name}_mean", replicas[name])
    return found


def averted(name: str, own: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
    """The share of the baseline's mean that is saved. Replicas of one index are paired."""
    if not (scale := float(baseline.mean())) > 0:
        return {name: math.nan, f"{name}_se": math.nan}
    ratio = float(own.mean()) / scale
    return _mean(name, (own - ratio * baseline) / scale) | {name: 1 - ratio}


def elimination(replicas: Arrays) -> dict[str, float]:
    """The share with nobody infected at the end. If all agree, the error is about that of one."""
    is_clear = replicas["final_infected"] == 0
    share = float(is_clear.mean())
    least = 1 / (is_clear.size + 1)
    bounded = min(max(share, least), 1 - least)
    return {
        "elimination": share,
        "elimination_se": math.sqrt(bounded * (1 - bounded) / is_clear.size),
    }


def marks(programme: Programme) -> dict[str, np.ndarray]:
    """When each change came, the share that it treated, and what it left in force."""
    rows = [
        (c.time, c.treat, c.factors != Factors(), c.detection.alone + c.detection.together)
        for c in programme
    ]
    return dict(zip(MARKS, np.array(rows, np.float64).reshape(-1, len(MARKS)).T, strict=True))
