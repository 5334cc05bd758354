"""The fit at finite range, on simulated surveys whose rates are known.

    python scripts/validate_range_fit.py bias|coverage|gradient [FOLDER]

Surveys on a ring come from the C baseline, which needs `cc`. Populations, simulated nodes and
finished fits are kept in FOLDER, so a stopped run resumes. Similar surveys ask for the same nodes,
and share them here; each gets the fit that `hhjax.fit` would give it alone.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import hhjax
from hhjax import tables
from hhjax.config.fit_section import FitSection
from hhjax.devices import own_settings
from hhjax.ensemble.driver import run_tasks
from hhjax.ensemble.resampling import jackknife_error, leave_one_out
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.fitting.estimate import estimate
from hhjax.fitting.landscape import Landscape, Runner
from hhjax.model.households import Households
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.studies.fit.problem import design
from hhjax.studies.fit.ranged.nodes import Simulator
from hhjax.studies.fit.ranged.search import Search, Withheld
from hhjax.workspace import Arrays, Workspace

W, RING = 0.2, 5001
ROWS = ((2, 1), (2, 3), (2, 10), (1, 10), (1, 30), (1, 150), (1, 2500))  # b and L
SIZES = {1: 0.2, 2: 0.3, 3: 0.2, 4: 0.2, 6: 0.1}
BASELINE = Path(__file__).parent / "benchmarks" / "ring_sis.c"
# The baseline prints only summaries. It frees each ring's counts and then its list, so a stand-in
# for `free` can write the counts out.
HARNESS = """
#include <stdio.h>
#include <stdlib.h>
static void keep(void *memory) {
  static int calls;
  if (calls++ %% 2 == 0) fwrite(memory, 1, %d, stderr);
  free(memory);
}
#define free keep
#include "%s"
"""


class Folder(Workspace):
    def __init__(self, path: Path) -> None:
        super().__init__(1)
        self.path = path

    def save(self, name: str, arrays: Arrays) -> None:
        np.savez(self.path / "unfinished.npz", **arrays)
        (self.path / "unfinished.npz").replace(self.path / f"{name}.npz")

    def load(self, name: str) -> Arrays | None:
        file = self.path / f"{name}.npz"
        return dict(np.load(file)) if file.exists() else None

    def kept(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        if (arrays := self.load(name)) is None:
            self.save(name, arrays := make())
        return arrays


def rings(folder: Folder, w: float, b: float, L: int, count: int = 256) -> np.ndarray:
    """The final count of each household of 3, in a row for each of the baseline's rings."""

    def make() -> Arrays:
        program, source = folder.path / "ring_sis", HARNESS % (RING, BASELINE.resolve())
        compile_it = ["cc", "-O3", "-march=native", "-x", "c", "-", "-o", program, "-lm"]
        subprocess.run(compile_it, input=source.encode(), check=True)
        duration, seed = 150 if b < 1.5 else 60, round(1e6 * w + 1e4 * b + L)
        arguments = map(str, (RING, L, w, b, 1, duration, duration, count, seed))
        output = subprocess.run([program, *arguments], capture_output=True, check=True).stderr
        return {"counts": np.frombuffer(output, np.uint8).reshape(count, RING)}

    return folder.kept(f"rings-{w}-{b}-{L}", make)["counts"]


def tori(folder: Folder) -> tuple[np.ndarray, np.ndarray]:
    """Sizes and counts on 88 grids of 128 by 128, with b = 1.5 and L = 1."""
    point = Point(Households.from_shares(SIZES, 128**2), TorusLayout(128**2, 1), W, 1.5, 1.0)
    how = Protocol(12345, np.array([60.0]), 60.0, recording=Recording(False, households=True))
    tasks = [Task(f"tori-{first}", point, first, first + 8) for first in range(0, 88, 8)]
    if missing := [task for task in tasks if folder.load(task.name) is None]:
        run_tasks(missing, how, folder)
    parts = [folder.load(task.name) or {} for task in tasks]
    sizes, counts = (
        np.concatenate([p[k] for p in parts]) for k in ("household_sizes", "households")
    )
    return sizes.reshape(-1, 128, 128), counts.reshape(-1, 128, 128)


def survey(sizes: np.ndarray | int, counts: np.ndarray) -> pd.DataFrame:
    rows = pd.DataFrame({"size": sizes, "infected": counts}).astype(int)
    return rows.value_counts().rename("households").sort_index().reset_index()


def fitted(folder: Folder, name: str, frame: pd.DataFrame, L: int, layout: str = "ring") -> dict:
    def make() -> Arrays:
        section = FitSection()
        reading = tables.read(section, frame)
        problem = design(section, reading).problem(reading.groups[""])
        mixing = estimate(Landscape(problem))
        shares = problem.likelihood.shares
        simulator = Simulator(f"nodes-{layout}-{L}", shares, 0.0, layout, L, 0, folder)
        row = {f"mixing_{rate}": mixing.estimates[rate].value for rate in "wb"}
        try:
            found = Search(problem, simulator, Runner()).run(mixing)
        except Withheld:
            return {"row": np.array(json.dumps(row))}
        for rate in ("w", "b", "f", "share_home"):
            one = found.fit.estimates[rate]
            row |= {rate: one.value, f"{rate}_lower": one.lower, f"{rate}_upper": one.upper}
        return {"row": np.array(json.dumps(row | {"ratio": found.ratio}))}

    return json.loads(folder.kept(f"fit-{name}", make)["row"].item())


def print_bias(label: str, rows: list[dict], b: float) -> None:
    table = pd.DataFrame(rows)
    cells = [
        f"{prefix}{rate} {100 * errors.mean():+.1f} +- {100 * errors.sem():.1f}%"
        for prefix in ("mixing_", "")
        for rate, truth in (("w", W), ("b", b))
        for errors in [table[prefix + rate] / truth - 1]
    ]
    noise = f"{table['w'].count()} of {len(table)} fitted; largest ratio {table['ratio'].max():.3f}"
    print(label, *cells, noise, sep=" | ", flush=True)


def bias(folder: Folder) -> None:
    """16 surveys of 20,000 households: every 64th on a ring, or every 8th each way on a torus."""
    sizes, counts = tori(folder)
    rows = []
    for row, column in np.ndindex(4, 4):
        size, count = (a[:, 2 * row :: 8, 2 * column :: 8].ravel() for a in (sizes, counts))
        # In fixed numbers of each size, so that the surveys can share their nodes.
        chosen = np.concatenate(
            [np.flatnonzero(size == n)[: round(2e4 * s)] for n, s in SIZES.items()]
        )
        rows.append(
            fitted(folder, f"torus-{row}-{column}", survey(size[chosen], count[chosen]), 1, "torus")
        )
    print_bias("torus, b = 1.5, L = 1", rows, 1.5)
    for b, L in ROWS:
        counts = rings(folder, W, b, L).ravel()
        surveys = (survey(3, counts[first::64][:20_000]) for first in range(0, 64, 4))
        rows = [fitted(folder, f"bias-{b}-{L}-{i}", one, L) for i, one in enumerate(surveys)]
        print_bias(f"ring, b = {b}, L = {L}", rows, b)


def coverage(folder: Folder) -> None:
    """A survey of 500 households from each of 200 rings with L = 2: every 10th of them."""
    counts = rings(folder, W, 2, 2)
    blocks = counts[:200, :5000].reshape(200, 500, 10)
    rows = [
        fitted(folder, f"coverage-{i}", survey(3, ring[:, 0]), 2) for i, ring in enumerate(blocks)
    ]
    table, share = pd.DataFrame(rows), W * (counts * (3 - counts)).mean() / counts.mean()
    print(f"{table['w'].count()} of {len(table)} fitted; largest ratio {table['ratio'].max():.3f}")
    for name, truth in {"w": W, "b": 2, "f": counts.mean() / 3, "share_home": share}.items():
        covers = (table[f"{name}_lower"] <= truth) & (truth <= table[f"{name}_upper"])
        print(f"{name}: {100 * covers.mean():.1f}% of intervals hold {truth:.4g}")
    for b, L in ((2, 2), (2, 1), (1, 10)):
        counts = rings(folder, W, b, L)
        villages = counts[:, :5000].reshape(-1, 500).mean(axis=1)
        factor = villages.std() / (counts.std() / 500**0.5)
        print(f"b = {b}, L = {L}: the level in 500 neighbours has {factor:.2f} times the error")


def gradient(folder: Folder) -> None:
    """Away from the peak, against central differences of the baseline's own chances."""
    frame = survey(3, rings(folder, W, 2, 2)[:, ::100].ravel()[:500])
    at, steps = {"w": 0.22, "b": 2.15}, {"w": 0.03, "b": 0.06}
    slopes = jax.grad(hhjax.log_likelihood(frame, L=2))(at)

    def heights(w: float, b: float) -> np.ndarray:
        counts = rings(folder, round(w, 6), round(b, 6), 2)
        tallies = np.stack([(counts == k).sum(axis=1) for k in range(4)], axis=1)
        sums = np.vstack([tallies.sum(axis=0), leave_one_out(tallies)])
        return np.log(sums / sums.sum(axis=1, keepdims=True)) @ frame["households"].to_numpy()

    for name, step in steps.items():
        up, down = (heights(**at | {name: at[name] + sign * step}) for sign in (1, -1))
        direct = (up - down) / (2 * step)
        error = jackknife_error(direct[1:])
        print(f"{name}: {slopes[name]:.2f}; by differences {direct[0]:.2f} +- {error:.2f}")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (bias, coverage, gradient)}
    if len(sys.argv) not in (2, 3) or sys.argv[1] not in checks:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as temporary, own_settings():
        path = Path(sys.argv[2] if len(sys.argv) == 3 else temporary)
        path.mkdir(parents=True, exist_ok=True)
        checks[sys.argv[1]](Folder(path))
