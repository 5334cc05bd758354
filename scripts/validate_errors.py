"""Holds the errors of quasi-stationary sampling and of `study: lifetime` to master equations.

usage: scripts/python scripts/validate_errors.py [sampling] [lifetime] [CASE ...]

Each case runs with 40 seeds. A row passes if the signed misses average under half a stated error,
and at least 34 are within two errors or come with a warning. The `lifetime` of
`two-lasting-stars` takes the longest by far.
"""

import json
import math
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hhjax

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))

from stars import exact_mixing, exact_stars, star_sections  # noqa: E402

SEEDS = range(1, 41)
FEWEST_WITHIN = 34
SAMPLING = {"quasi_stationary": True, "t_max": 1000, "record": []}
Sections = dict[str, Any]


def cases() -> dict[str, tuple[Sections, dict[str, float]]]:
    ring = json.loads((TESTS / "reference" / "finite.json").read_text())["ring"][2]
    on_ring = {"model": {k: ring[k] for k in "nwb"}, "ring": {k: ring[k] for k in "mL"}}

    def mixing(m: int, b: float) -> tuple[Sections, dict[str, float]]:
        sections = {"model": {"n": 1, "w": 0, "b": b}, "ring": {"m": m, "L": "all"}}
        return sections, exact_mixing(m, b)

    def stars(*shape: Any) -> tuple[Sections, dict[str, float]]:
        return star_sections(*shape), exact_stars(*shape)

    return {
        "ring": (on_ring, ring),
        "threshold": mixing(400, 1),
        "star": stars((60,), 0.25),
        "two-stars": stars((60, 40), 0.1, 0.01),
        "two-lasting-stars": stars((60, 40), 0.3, 0.001),
    }


def misses(method: str, sections: Sections, exact: dict[str, float]) -> Iterator[dict[str, Any]]:
    """For each seed, the miss and the error of each variable, as shares of its value."""
    for seed in SEEDS:
        if method == "sampling":
            run = hhjax.run(sections | {"simulation": SAMPLING | {"seed": seed}})
            found = {
                name: (run[name] / exact[name] - 1, run[f"{name}_se"] / exact[name])
                for name in ("f", "lifetime")
            }
        else:
            run = hhjax.run(sections | {"study": "lifetime", "simulation": {"seed": seed}})
            miss = math.log(10) * run.log10_lifetime - math.log(exact["lifetime"])
            found = {"log10_lifetime": (miss, math.log(10) * run.log10_lifetime_se)}
        yield {name: (*map(float, pair), bool(run.warnings)) for name, pair in found.items()}


def check(method: str, case: str, sections: Sections, exact: dict[str, float]) -> bool:
    began = time.process_time()
    runs = list(misses(method, sections, exact))
    seconds = time.process_time() - began
    passes = True
    for name in runs[0]:
        miss, error, warns = np.array([run[name] for run in runs]).T
        errors = miss / error
        is_quiet = warns == 0
        mean = errors[is_quiet].mean() if is_quiet.any() else 0
        within = np.sum(np.abs(errors) < 2)
        passes &= abs(mean) < 0.5 and np.sum((np.abs(errors) < 2) | ~is_quiet) >= FEWEST_WITHIN
        print(
            f"| {case} | `{name}` | {error.mean():.2%} | {errors.mean():+.2f} | {within} "
            f"| {warns.sum():.0f} | {seconds:.0f} s |",
            flush=True,
        )
    return passes


if __name__ == "__main__":
    known = cases()
    asked = sys.argv[1:]
    if not set(asked) <= {"sampling", "lifetime", *known}:
        sys.exit(f"{__doc__}\nThe cases are {', '.join(known)}.")
    methods = [name for name in ("sampling", "lifetime") if name in asked]
    chosen = [name for name in known if name in asked]
    warnings.simplefilter("ignore", hhjax.ResultWarning)
    print("| case | variable | mean error | mean miss, in errors | within two | warned | CPU |")
    results = [
        check(method, case, *known[case])
        for method in methods or ("sampling", "lifetime")
        for case in chosen or known
    ]
    sys.exit(0 if all(results) else "FAILED")
