"""Whether a large simulation from a fit repeats its level, in each twelfth of any season.

python scripts/validate_fitted_level.py FIT.nc... [--m 20000] [--replicas 8]
"""

import argparse
import warnings

import numpy as np
import xarray as xr

import hhjax

SHARES = [0, 0.1, 1]
STEPS = 8  # samples in a twelfth


def worst_errors(path: str, m: int, replicas: int) -> str:
    fit = xr.load_dataset(path)
    best = fit["estimate"].to_series()
    period = fit.attrs.get("season", 12 * best["duration"])
    # The second period, so that the steady start does not count.
    times = period * (1 + (np.arange(12 * STEPS) + 0.5) / (12 * STEPS))
    config = {
        "model": {"from": path, "imported": SHARES},
        "ring": {"m": m, "L": "all"},
        "initial": {"steady": True},
        "simulation": {"times": times.tolist(), "replicas": replicas, "seed": 1, "record": []},
    }
    found = hhjax.run(config)["f_mean"].transpose("imported", "time").values
    if "season_f" in fit:
        levels = fit["season_f"].values  # at each end and the middle of a twelfth
        wanted = (levels[::2] + 4 * levels[1::2] + np.roll(levels[::2], -1)) / 6
    else:
        wanted = np.array([best["f"]])
    errors = found.reshape(len(SHARES), len(wanted), -1).mean(axis=2) / wanted - 1
    worst = (own[np.abs(own).argmax()] for own in errors)
    return ", ".join(f"imported {x:g}: {e:+.2%}" for x, e in zip(SHARES, worst, strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="+")
    parser.add_argument("--m", type=int, default=20_000)
    parser.add_argument("--replicas", type=int, default=8)
    given = parser.parse_args()
    warnings.simplefilter("ignore", hhjax.ResultWarning)
    for path in given.fits:
        print(f"{path}: {worst_errors(path, given.m, given.replicas)}", flush=True)
