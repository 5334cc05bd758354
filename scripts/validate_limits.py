"""Over 20 seeds on each grid of sizes, a fitted limit is withheld or within 3 errors 19 times.

usage: scripts/python scripts/validate_limits.py [GRID ...]
"""

import sys
import warnings
from unittest import mock

import numpy as np

import hhjax
from hhjax import master

SEEDS = range(1, 21)
MODEL = {"n": 2, "w": 0.5, "b": 1}
SIMULATION = {"replicas": 16, "t_max": 300, "burn_in": 50, "record": []}
GRIDS = {
    "small": [5, 9, 15, 25, 41],
    "wide": [9, 25, 41, 61, 101, 151, 251, 401],
    "large": [101, 201, 401, 801],
}


def is_honest(name: str, found: list, truth: str) -> bool:
    strays = np.array([float((run[name] - run[truth].max()) / run[f"{name}_se"]) for run in found])
    given = strays[np.isfinite(strays)]
    misses = np.count_nonzero(np.abs(given) > 3)
    scatter = f"; {np.sqrt(np.mean(given**2)):.2f} errors off (rms)" if len(given) else ""
    print(f"  {name}: given {len(given)} times, {misses} of them over 3 errors off{scatter}")
    return misses <= 1


def check(grid: str) -> bool:
    print(f"{grid}: m = {GRIDS[grid]}", flush=True)
    config = {"study": "finite_size", "model": MODEL, "ring": {"m": GRIDS[grid], "L": "all"}}
    found = [hhjax.run(config | {"simulation": SIMULATION | {"seed": seed}}) for seed in SEEDS]
    level = is_honest("f_limit", found, "f_scf")
    return is_honest("lifetime_exponent", found, "action") and level


if __name__ == "__main__":
    warnings.simplefilter("ignore", hhjax.ResultWarning)
    if not set(sys.argv[1:]) <= set(GRIDS):
        sys.exit(f"The grids are {', '.join(GRIDS)}.")
    # No fit uses the master equation, which would take most of the time.
    with mock.patch.object(master, "is_solvable", return_value=False):
        failed = [grid for grid in sys.argv[1:] or GRIDS if not check(grid)]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
