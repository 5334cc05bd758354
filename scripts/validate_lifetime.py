"""Holds `study: lifetime` to exact answers, and its error to its scatter over seeds.

usage: scripts/python scripts/validate_lifetime.py exact|scatter|paper [FOLDER]

Each run is an archive in the folder, so a stopped validation resumes. Seconds are CPU time.
"""

import json
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hhjax

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
SEEDS = 20
SCATTERED = "n=3 w=1 b=3 m=6 L=2", "n=3 w=0.2 b=1 m=101"
Case = dict[str, Any]


def run(case: Case, seed: int, folder: Path) -> tuple[float, float, float]:
    """The natural log of the lifetime, its error, and the seconds that this process spent."""
    model = {name: case[name] for name in ("n", "w", "b", "gamma") if name in case}
    ring = {"m": case["m"], "L": case.get("L", "all")}
    config = {"study": "lifetime", "model": model, "ring": ring, "simulation": {"seed": seed}}
    name = "-".join(map(str, [*model.values(), *ring.values(), seed]))
    began = time.process_time()
    found = hhjax.run(config, output=folder / f"{name}.nc")
    values = (math.log(10) * float(found[f"log10_lifetime{end}"]) for end in ("", "_se"))
    return *values, time.process_time() - began


def label(case: Case) -> str:
    return " ".join(f"{k}={case[k]}" for k in ("n", "w", "b", "gamma", "m", "L") if k in case)


def references() -> Iterator[tuple[Case, float]]:
    """A `time` is from everyone infected, which is a few units longer than the lifetime."""
    long, short = (
        json.loads((REFERENCE / f"{x}.json").read_text()) for x in ("lifetimes", "finite")
    )
    yield from ((case, case["lifetime"]) for case in short["ring"] + short["random_mixing"])
    yield from ((case, case["time"]) for case in long["ring"])
    for case in long["random_mixing"]:
        yield from ((case | {"m": m}, t) for m, t in zip(case["m"], case["time"], strict=True))


def exact(folder: Path) -> bool:
    worst = 0.0
    for case, lifetime in references():
        log, se, seconds = run(case, 1, folder)
        off = (log - math.log(lifetime)) / se
        worst = np.maximum(worst, abs(off))
        print(f"{label(case):42} {lifetime:9.3g} {se:6.1%} {off:+5.1f} errors {seconds:4.0f} s")
    return worst < 4


def scatter(folder: Path) -> bool:
    passes = []
    for case, lifetime in (pair for pair in references() if label(pair[0]) in SCATTERED):
        logs, errors, _ = np.array([run(case, seed, folder) for seed in range(SEEDS)]).T
        bias, spread = logs.mean() - math.log(lifetime), logs.std(ddof=1)
        reported, bias_se = math.sqrt(np.square(errors).mean()), spread / math.sqrt(SEEDS)
        print(
            f"{label(case)}: scatter {spread:.3f}, reported {reported:.3f}, "
            f"bias {bias:+.3f} +/- {bias_se:.3f}"
        )
        passes.append(abs(bias) < 3.5 * bias_se and 0.55 < spread / reported < 1.55)
    return all(passes)


def paper(folder: Path) -> bool:
    """`log C + c / m` is what the exact lifetimes leave of `A m - log(m) / 2`."""
    case, sizes = {"n": 3, "w": 0.2, "b": 1, "m": 501}, np.array([50, 101])
    known = [t for other, t in references() if label(other | {"m": 501}) == label(case)][-2:]
    action = float(hhjax.scf.action(hhjax.Model(3, 0.2, 1)))
    rest = np.log(known) - action * sizes + np.log(sizes) / 2
    corrected = np.polyval(np.polyfit(1 / sizes, rest, 1), 1 / 501)
    plain, form = action * 501 - math.log(501) / 2 + np.array([rest[-1], corrected])
    print(f"carried on from m = 101: {plain:.3f}, and with the term in 1 / m: {form:.3f}")
    found = {}
    for reach in "all", 10:
        found[reach] = log, se, seconds = run(case | {"L": reach}, 1, folder)
        print(f"L = {reach}: ln lifetime {log:.3f} +/- {se:.3f}, in {seconds:.0f} s")
    return abs(found["all"][0] - form) < 4 * found["all"][1] and found[10][1] <= 0.1


if __name__ == "__main__":
    checks = {check.__name__: check for check in (exact, scatter, paper)}
    if len(sys.argv) < 2 or sys.argv[1] not in checks:
        sys.exit(__doc__)
    kept = Path(sys.argv[2] if len(sys.argv) > 2 else "lifetimes")
    kept.mkdir(parents=True, exist_ok=True)
    sys.exit(0 if checks[sys.argv[1]](kept) else "FAILED")
