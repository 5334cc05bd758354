"""Whether the errors of `burden_averted` and `treat_needed` match their scatter over seeds.

    python scripts/validate_plans.py [SEEDS]

Each row gives the scatter over the root mean square of the stated error, which should be near 1.
Where nobody is infected anew there is a closed form, and the row also gives the bias in errors.
"""

import sys
import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import brentq

import hhjax
from hhjax.jobs.cache import compilation_cache

ROUNDS = [1, 2, 3]
T_MAX = 4
GAMMA = 0.2
PEOPLE = 60
FINE = np.linspace(0.3, 1, 15).round(2).tolist()
COARSE = [0.3, 0.5, 0.7, 0.85, 1]
TABLE = {
    "household": [1, 1, 1, 1, 2, 2, 3],
    "susceptibility": [1, 1, 3, 3, 1, 0.5, 1],
    "recovery": [1, 1, 0.5, 0.5, 1, 2, 1],
}
MODELS: dict[str, dict[str, Any]] = {
    "no new infections": {"n": 3, "w": 0, "b": 0, "gamma": GAMMA},
    "households of 3": {"n": 3, "w": 0.3, "b": 0.9},
    "people who differ": {"people": TABLE, "spread": 0.7, "w": 0.3, "b": 0.7},
}


def burden(treat: float) -> float:
    decay = -np.diff(np.exp(-GAMMA * np.array([0, *ROUNDS, T_MAX])))
    return float(decay @ (1 - treat) ** np.arange(len(decay)))


def needed(chance: float) -> float:
    def excess(treat: float) -> float:
        return (1 - (1 - treat) ** len(ROUNDS) * np.exp(-GAMMA * T_MAX)) ** PEOPLE - chance

    return brentq(excess, 0, 1)


def run(model: dict[str, Any], shares: list[float], seed: int) -> xr.Dataset:
    plans = {"none": [], "plan": [{"at": ROUNDS, "treat": shares}]}
    keys = {"replicas": 256, "times": [T_MAX], "record": [], "baseline": "none", "seed": seed}
    config = {
        "model": model,
        "ring": {"m": PEOPLE // 3, "L": 3},
        "cases": {name: {"interventions": entries} for name, entries in plans.items()},
        "simulation": keys,
    }
    names = [name + end for name in ("burden_averted", "treat_needed") for end in ("", "_se")]
    return hhjax.run(config, workers=1).sel(case="plan")[names]


def row(label: str, found: xr.Dataset, name: str, exact: float | None) -> None:
    error = float((found[f"{name}_se"] ** 2).mean()) ** 0.5
    mean = float(found[name].mean())
    bias = "" if exact is None else f", bias {(mean - exact) / error:+.2f}"
    ratio = float(found[name].std(ddof=1)) / error
    print(f"  {label}: {mean:.4f} +/- {error:.4f} in {int(found[name].count())}, {ratio:.2f}{bias}")


def main(seeds: int = 40) -> None:
    warnings.simplefilter("ignore", hhjax.ResultWarning)
    for title, model in MODELS.items():
        is_exact = not model["b"]
        for shares in (FINE, COARSE):
            found = xr.concat([run(model, shares, seed) for seed in range(seeds)], "seed")
            print(f"{title}, {len(shares)} coverages", flush=True)
            exact = 1 - burden(0.5) / burden(0) if is_exact else None
            row("burden_averted", found.sel(treat=0.5), "burden_averted", exact)
            for chance in found.chance.values:
                exact = needed(chance) if is_exact else None
                row(f"treat_needed({chance})", found.sel(chance=chance), "treat_needed", exact)


if __name__ == "__main__":
    with compilation_cache():
        main(*map(int, sys.argv[1:]))
