"""Measure fits of repeat visits, large groups and shared parameters, on simulated studies.
docs/fitting.md holds the results.

python scripts/validate_visits.py coverage DESIGN RECORD.jsonl [--studies 200] [--seconds S]
python scripts/validate_visits.py error
python scripts/validate_visits.py write GROUPS DATA.csv
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from hhjax.fitting import following, visits
from hhjax.fitting.climb import climb, has_converged
from hhjax.fitting.crowds import Crowds
from hhjax.fitting.landscape import Landscape, Runner
from hhjax.fitting.profile import Region
from hhjax.fitting.sharing import estimate_shared
from hhjax.jobs.cache import compilation_cache
from hhjax.studies import plan

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from group_simulator import perfect_log_likelihood, study, truth

TEST = {"sensitivity": 0.9, "specificity": 0.98}


class Design(NamedTuple):
    """A site for each force. Gamma is 1."""

    sizes: list[int]
    w: float
    forces: list[float]
    times: list[float]
    keys: dict[str, Any]

    def simulate(self, seed: int, lost: float = 0.1) -> pd.DataFrame:
        test = {key: self.keys[key] for key in TEST if key in self.keys}
        sites = [
            study(self.sizes, self.w, force, 1.0, self.times, [seed, site], lost=lost, **test)
            for site, force in enumerate(self.forces)
        ]
        if len(sites) == 1:
            return sites[0]
        return pd.concat(
            table.assign(site=site, household=table.household + site * len(self.sizes))
            for site, table in enumerate(sites)
        )


DESIGNS = {
    "visits": Design([2, 3, 4] * 30, 0.3, [0.25], [0, 0.3, 0.8], TEST),
    "large": Design([30] * 6, 0.03, [0.1], [0, 0.3, 0.6, 1.0, 1.5], TEST),
    "shared": Design(
        [2, 3, 5] * 40, 0.25, [0.1, 0.5], [0], TEST | {"group_by": "site", "shared": ["w"]}
    ),
}


def prepared(table: pd.DataFrame, keys: dict[str, Any]) -> tuple[Any, list[Any]]:
    fit: Any = plan({"study": "fit", "fit": keys}, frame=table)[1]
    return fit.design, list(fit.reading.groups.values())


def one_study(design: Design, seed: int) -> dict[str, float]:
    """A quantity that gets no interval counts as not covered."""
    common, groups = prepared(design.simulate(seed), design.keys)
    problems = [common.problem(data) for data in groups]
    truths = pd.DataFrame(truth(design.sizes, design.w, force, 1.0) for force in design.forces)
    truths = truths.drop(columns=list(common.fixed))
    if common.shared:
        fits, _, p_value = estimate_shared(problems, common.shared, Runner())
        row = {"sharing rejected": p_value < 0.05, "failed": np.isnan(p_value)}
        for name, values in truths.items():
            ends = zip((fit.estimates[name] for _, fit in fits), values, strict=True)
            row[name] = np.mean([one.lower <= value <= one.upper for one, value in ends])
    else:
        landscape = Landscape(problems[0])
        peak = climb(landscape, landscape.starts()[0].z, landscape.box)
        sound = has_converged(landscape, peak, landscape.box)
        region = Region(landscape, peak, landscape.box)
        rough = [p.households for p in problems[0].followed if isinstance(p.table, Crowds)]
        row = {name: sound and region.holds(name, value) for name, value in truths.loc[0].items()}
        row |= {"approximated": sum(rough) / len(design.sizes), "failed": not sound}
    return {name: float(value) for name, value in row.items()}


def coverage(name: str, record: Path, count: int, seconds: float) -> bool:
    """Each study adds a line to the record, so that a run can be stopped and taken up again."""
    record.touch()
    started = time.monotonic()
    for seed in range(len(record.read_text().splitlines()), count):
        if time.monotonic() - started > seconds:
            break
        line = json.dumps(one_study(DESIGNS[name], seed), sort_keys=True)
        with record.open("a") as file:
            print(line, file=file)
    rows = pd.read_json(record, lines=True)
    print(f"{name}: {len(rows)} simulated studies")
    print(", ".join(f"{key} {share:.1%}" for key, share in rows.mean().items()))
    covered = rows.drop(columns=["failed", "approximated", "sharing rejected"], errors="ignore")
    return len(rows) >= count and bool(covered.mean().between(0.92, 0.98).all())


def _likelihood(chosen: following.Split, accuracy: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The value, and its slopes by the logs of w, the force and gamma."""
    (part,) = following.tabulate(chosen, accuracy, lambda _: None)

    def at(logs: np.ndarray) -> np.ndarray:
        rates = np.insert(np.exp(logs), 1, 0.0)
        value, slopes = following.with_gradient(part.table, part.cuts[0], part.cuts[-1], rates)
        return np.append(value, np.delete(np.asarray(slopes) * rates, 1))

    return at


def _compare(design: Design) -> str:
    """At the true rates: the approximation's error, and the step by which it moves the maximum."""
    table = design.simulate(1, lost=0.1 if design.keys else 0.0)
    common, (people,) = prepared(table, design.keys)
    courses, logs = visits.courses(people.households), np.log([design.w, *design.forces, 1.0])
    rough, steps = _likelihood(following.Split([], courses), common.accuracy), 1e-4 * np.eye(3)
    if design.keys:
        plans = [visits.plan(course) for course in courses]
        exact = _likelihood(following.Split(plans, []), common.accuracy)(logs)
    else:
        value, *moved = (
            perfect_log_likelihood(table, *np.exp(logs + step)) for step in (0, *steps / 100)
        )
        exact = np.append(value, (np.array(moved) - value) / 1e-6)
    error = rough(logs) - exact
    covariance = np.linalg.inv([(rough(logs - s) - rough(logs + s))[1:] / 2e-4 for s in steps])
    shift, errors = covariance @ error[1:], np.diag(covariance) ** 0.5
    return (
        f"log-likelihood {exact[0]:.2f} {error[0]:+.3f}; w, force, gamma move by "
        f"{', '.join(f'{x:+.2%}' for x in shift)}, at most {np.abs(shift / errors).max():.3f} s.e."
    )


def error() -> bool:
    """Against `forward` in groups of 11, and with a perfect test against SciPy in groups of 40."""
    for n, ws, force, keys in ((11, (0.08, 0.2), 0.1, TEST), (40, (0.02,), 0.1, {})):
        for w in ws:
            for gap in (0.1, 0.5, 1.5):
                design = Design([n] * 10, w, [force], list(gap * np.arange(20)), keys)
                print(f"10 groups of {n}, w = {w}, 20 visits {gap} apart:", _compare(design))
    return True


def main() -> bool:
    parser = argparse.ArgumentParser(description="Measure fits on simulated studies.")
    commands = parser.add_subparsers(dest="command", required=True)
    covering = commands.add_parser("coverage", help="how often the 95%% intervals hold the truth")
    covering.add_argument("design", choices=DESIGNS)
    covering.add_argument("record", type=Path)
    covering.add_argument("--studies", type=int, default=200)
    covering.add_argument("--seconds", type=float, default=np.inf, help="stop after this long")
    commands.add_parser("error", help="the approximate likelihood against the exact one")
    writing = commands.add_parser("write", help="groups of 40, seen on 20 visits, for timing")
    writing.add_argument("groups", type=int)
    writing.add_argument("path", type=Path)
    given = parser.parse_args()
    if given.command == "write":
        design = Design([40] * given.groups, 0.02, [0.1], list(0.5 * np.arange(20)), TEST)
        design.simulate(1).to_csv(given.path, index=False, mode="x")
        return True
    if given.command == "error":
        return error()
    return coverage(given.design, given.record, given.studies, given.seconds)


if __name__ == "__main__":
    with jax.enable_x64(True), compilation_cache():
        sys.exit(0 if main() else 1)
