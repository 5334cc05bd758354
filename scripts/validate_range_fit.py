"""The fit at finite range, on simulated surveys whose rates are known.

    python scripts/validate_range_fit.py bias|coverage|gradient [FOLDER]

Surveys on a ring come from the C baseline, which needs `cc`. Populations, simulated nodes and
finished fits are kept in FOLDER, so a stopped run resumes. Similar surveys ask for the same nodes,
and share them here. In `coverage` each gets the fit that `hhjax.fit` would give it alone.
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
from hhjax.inference.maximise import maximise
from hhjax.likelihood.estimate import estimate
from hhjax.likelihood.problem import Problem
from hhjax.likelihood.ranged.corrected import corrected
from hhjax.likelihood.ranged.nodes import Simulator
from hhjax.likelihood.ranged.search import RangeResult, RangeSearch, Withheld
from hhjax.model.households import Households
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.studies.fit.design import design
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
    """Sizes and counts on 80 grids of 128 by 128, with b = 1.5 and L = 1."""
    point = Point(Households.from_shares(SIZES, 128**2), TorusLayout(128**2, 1), W, 1.5, 1.0)
    how = Protocol(12345, np.array([60.0]), 60.0, recording=Recording(False, households=True))
    tasks = [Task(f"tori-{first}", point, first, first + 8) for first in range(0, 80, 8)]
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


def problem_of(frame: pd.DataFrame) -> Problem:
    reading = tables.read(FitSection(), frame)
    return design(FitSection(), reading).problem(reading.groups[""])


def searched(folder: Folder, problem: Problem, L: int, layout: str = "ring") -> RangeResult:
    shares = problem.likelihood.shares
    simulator = Simulator(f"nodes-{layout}-{L}", shares, 0.0, layout, L, 0, folder)
    return RangeSearch(problem, simulator).run(estimate(problem))


def fitted(folder: Folder, name: str, frame: pd.DataFrame, L: int) -> dict:
    def make() -> Arrays:
        try:
            found = searched(folder, problem_of(frame), L)
        except Withheld:
            return {"row": np.array("{}")}
        row = {"ratio": found.ratio}
        for rate in ("w", "b", "f", "share_home"):
            one = found.fit.estimates[rate]
            row |= {rate: one.value, f"{rate}_lower": one.lower, f"{rate}_upper": one.upper}
        return {"row": np.array(json.dumps(row))}

    return json.loads(folder.kept(f"fit-{name}", make)["row"].item())


def bias_of(folder: Folder, tables_of: np.ndarray, b: float, L: int, layout: str) -> Arrays:
    """From the households in [survey, group of populations, size, count].

    The mean of the surveys is fitted in full, and each survey is then fitted on its surface.
    """

    def problem(table: np.ndarray) -> Problem:
        sizes, counts = np.nonzero(table := np.rint(table).astype(int))
        rows = {"size": sizes, "infected": counts, "households": table[sizes, counts]}
        return problem_of(pd.DataFrame(rows))

    found = searched(folder, problem(tables_of.sum(axis=1).mean(axis=0)), L, layout)

    def errors(table: np.ndarray) -> list[float]:
        one = problem(table)
        both = one, corrected(one, found.correction)
        maxima = [maximise(each.objective(), found.fit.maximum.z).quantities for each in both]
        return [at[rate] / true - 1 for at in maxima for rate, true in (("w", W), ("b", b))]

    # Surveys of one population are not independent, so the error comes from leaving those out.
    partial = np.array([errors(table) for table in leave_one_out(tables_of.sum(axis=0))])
    mean = np.mean([errors(table) for table in tables_of.sum(axis=1)], axis=0)
    return {"mean": mean, "error": jackknife_error(partial), "ratio": np.array(found.ratio)}


def bias(folder: Folder) -> None:
    """64 surveys of about 20,000: every 64th household of a ring, or 8th each way on a torus."""

    def make(b: float, L: int, layout: str) -> Arrays:
        if layout == "ring":
            counts = rings(folder, W, b, L)[:, : 78 * 64]
            sizes, which = 3, np.arange(counts.shape[1]) % 64
        else:
            sizes, counts = (each.reshape(80, -1) for each in tori(folder))
            which = np.add.outer(np.arange(128) % 8 * 8, np.arange(128) % 8).ravel()
        tables_of = np.zeros((64, 16, 7, 7))
        np.add.at(tables_of, (which[None], np.arange(len(counts))[:, None] % 16, sizes, counts), 1)
        return bias_of(folder, tables_of, b, L, layout)

    for row in ((1.5, 1, "torus"), *((b, L, "ring") for b, L in ROWS)):
        found = folder.kept("bias-{}-{}-{}".format(*row), lambda row=row: make(*row))
        cells = zip(("mixing w", "mixing b", "w", "b"), found["mean"], found["error"], strict=True)
        texts = (f"{name} {100 * mean:+.1f} +- {100 * error:.1f}%" for name, mean, error in cells)
        print("b = {}, L = {}, {}".format(*row), *texts, f"ratio {found['ratio']:.3f}", sep=" | ")
        sys.stdout.flush()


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

    def log_likelihoods(w: float, b: float) -> np.ndarray:
        counts = rings(folder, round(w, 6), round(b, 6), 2)
        tallies = np.stack([(counts == k).sum(axis=1) for k in range(4)], axis=1)
        sums = np.vstack([tallies.sum(axis=0), leave_one_out(tallies)])
        return np.log(sums / sums.sum(axis=1, keepdims=True)) @ frame["households"].to_numpy()

    for name, step in steps.items():
        up, down = (log_likelihoods(**at | {name: at[name] + sign * step}) for sign in (1, -1))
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
