"""Measure fits of people's results on simulated studies. docs/accuracy.md holds the figures.

python scripts/validate_visits.py coverage DESIGN RECORD.jsonl [--studies 200] [--seconds S]
python scripts/validate_visits.py error
python scripts/validate_visits.py write STUDY DATA.csv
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

from hhjax.inference.estimates import estimates
from hhjax.inference.maximise import has_converged, maximise
from hhjax.inference.profile import Region
from hhjax.jobs.cache import compilation_cache
from hhjax.likelihood import checks
from hhjax.likelihood.base import Runner
from hhjax.likelihood.estimate import Fitted, estimate_shared
from hhjax.likelihood.problem import Problem
from hhjax.likelihood.steady import SteadyLikelihood
from hhjax.studies import plan

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from group_simulator import perfect_log_likelihood, study, truth

TEST = {"sensitivity": 0.9, "specificity": 0.98}
IS_CHILD = np.arange(50) % 2
CHILDREN = {"s": 2.0**IS_CHILD, "r": 0.7**IS_CHILD}
EFFECTS = {"effects": {"susceptibility": "child", "recovery": "child"}}
RATIOS = {"susceptibility:child": np.log(2), "recovery:child": np.log(0.7)}


class Design(NamedTuple):
    """A site for each force. `world` goes to the simulator, and `keys` to the fit.

    `truths` are the values whose intervals are judged; by default, those of like people.
    """

    sizes: list[int]
    w: float
    forces: list[float]
    times: list[float]
    keys: dict[str, Any]
    world: dict[str, Any]
    gamma: float = 1.0
    truths: dict[str, float] | None = None

    def simulate(self, seed: int) -> pd.DataFrame:
        sites = [
            study(self.sizes, self.w, force, self.gamma, self.times, [seed, site], **self.world)
            for site, force in enumerate(self.forces)
        ]
        table = pd.concat(
            table.assign(site=site, household=table.household + site * len(self.sizes))
            for site, table in enumerate(sites)
        )
        table = table.assign(child=IS_CHILD[table.person])
        return table.drop(
            columns=["site"] * (len(sites) == 1) + ["child"] * ("s" not in self.world)
        )


LOSSY = TEST | {"lost": 0.1}
SHARING = {"group_by": "site", "shared": ["w"]}
DESIGNS = {
    "visits": Design([2, 3, 4] * 30, 0.3, [0.25], [0, 0.3, 0.8], TEST, LOSSY),
    "large": Design([30] * 6, 0.03, [0.1], [0, 0.3, 0.6, 1.0, 1.5], TEST, LOSSY),
    "shared": Design([2, 3, 5] * 40, 0.25, [0.1, 0.5], [0], TEST | SHARING, LOSSY),
    "effects": Design(
        [2, 3, 4] * 40, 0.01, [0.008], [0, 10, 30], TEST | EFFECTS,
        LOSSY | CHILDREN | {"stagger": 365}, 0.04, RATIOS,
    ),
    "spread": Design(
        [1, 2, 4, 8] * 500, 0.05, [0.25], [0], {"free": "spread"}, {"spread": 0.8}, 1.0,
        {"spread": 0.8},
    ),
    "season": Design(
        [1, 2, 3] * 50, 0.01, [0.01], [0, 30], {"season": 365.25},
        {"season": (0.8, 100, 365.25), "stagger": 365}, 0.04, {"season_amplitude": 0.8},
    ),
    "sensitivity": Design(
        [1, 2, 3] * 40, 0.2, [0.3], [0, 0.1, 0.2, 0.8], {"free": "sensitivity"},
        {"sensitivity": 0.8}, 1.0, {"sensitivity": 0.8},
    ),
}  # fmt: skip


def prepared(table: pd.DataFrame, keys: dict[str, Any]) -> list[Problem]:
    fit: Any = plan({"study": "fit", "fit": keys}, frame=table)[1]
    return [fit.design.problem(data) for data in fit.reading.groups.values()]


def one_study(design: Design, seed: int) -> dict[str, float]:
    """A quantity that gets no interval counts as not covered. A test rejects at 5%."""
    problems = prepared(design.simulate(seed), design.keys)
    truths = pd.DataFrame(
        design.truths or truth(design.sizes, design.w, force, design.gamma)
        for force in design.forces
    ).drop(columns=list(problems[0].fixed), errors="ignore")
    if "shared" in design.keys:
        fits, _, p_value = estimate_shared(problems, tuple(design.keys["shared"]))
        found, tests, failed = (
            [fit.estimates for fit in fits],
            {"sharing": p_value},
            np.isnan(p_value),
        )
    else:
        (problem,) = problems
        objective = problem.objective()
        maximum = maximise(objective, problem.starts(objective)[0].z)
        failed, region = not has_converged(objective, maximum), Region(objective, maximum)
        found = [estimates(region, [problem.quantity(name, maximum) for name in truths])]
        fit = Fitted(problem, maximum, not failed, found[0], np.empty(0), region=region)
        tests = {}
        if "effects" in design.keys:  # whose times and sizes allow every test
            tests = dict(zip(checks.EXTENSIONS, checks.score_tests(fit), strict=True))
            tests["model"] = checks.goodness_of_fit(fit).p_value
    row = {f"test of {name}": p <= 0.05 for name, p in tests.items() if np.isfinite(p)}
    for name, values in truths.items():
        pairs = zip(found, values, strict=True)
        row[name] = np.mean([own[name].lower <= value <= own[name].upper for own, value in pairs])
    return {name: float(value) for name, value in (row | {"failed": failed}).items()}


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
    shares = rows.mean()
    print(", ".join(f"{key} {share:.1%}" for key, share in shares.items()))
    tests = shares.filter(like="test of")
    covered = shares.drop(["failed", *tests.index])
    return len(rows) >= count and covered.between(0.91, 0.99).all() and (tests <= 0.09).all()


def _likelihood(problem: Problem, exact_up_to: int) -> Callable[[np.ndarray], np.ndarray]:
    """The value and its slopes, from the logs of w, the force, gamma and any effects."""
    sample = problem.likelihood.sample
    likelihood = SteadyLikelihood(sample, exact_up_to=exact_up_to, spare_seconds=np.inf)
    places = [
        list(problem.defaults).index(x) for x in ("w", "outside_force", "gamma", *sample.effects)
    ]

    def at(logs: np.ndarray) -> np.ndarray:
        vector = np.array(list(problem.defaults.values()))
        vector[places] = [*np.exp(logs[:3]), *logs[3:]]
        tangents = np.eye(len(vector))[places]
        tangents[:3] *= vector
        found, slopes = likelihood.evaluate("outside_force", vector, tangents, Runner())
        return np.append(found.units @ sample.copies, slopes.units @ sample.copies)

    return at


def _compare(design: Design) -> str:
    """At the true rates: the approximation's error, and the step by which it moves the maximum."""
    table = design.simulate(1)
    (problem,) = prepared(table, design.keys)
    logs = np.array([*np.log([design.w, *design.forces, 1.0]), *(design.truths or {}).values()])
    rough, steps = _likelihood(problem, 0), 1e-4 * np.eye(len(logs))
    if design.keys:
        exact = _likelihood(problem, 50)(logs)
    else:
        value, *moved = (
            perfect_log_likelihood(table, *np.exp(logs + step)) for step in (0, *steps / 100)
        )
        exact = np.append(value, (np.array(moved) - value) / 1e-6)
    error = rough(logs) - exact
    covariance = np.linalg.inv([(rough(logs - s) - rough(logs + s))[1:] / 2e-4 for s in steps])
    shift, errors = covariance @ error[1:], np.diag(covariance) ** 0.5
    return (
        f"log-likelihood {exact[0]:.2f} {error[0]:+.3f}; w, force, gamma and any effects move by "
        f"{', '.join(f'{x:+.2%}' for x in shift)}, at most {np.abs(shift / errors).max():.3f} s.e."
    )


def error() -> bool:
    """Against the exact filter in groups of 11, and with a perfect test against SciPy in 40."""
    for n, w, keys, world, truths in (
        (11, 0.08, TEST | EFFECTS, LOSSY | CHILDREN, RATIOS),
        (11, 0.08, TEST, LOSSY, None),
        (11, 0.2, TEST, LOSSY, None),
        (40, 0.02, {}, {}, None),
    ):
        for gap in (0.1, 0.5, 1.5):
            design = Design([n] * 10, w, [0.1], list(gap * np.arange(20)), keys, world, 1.0, truths)
            print(
                f"10 groups of {n}, w = {w}, 20 visits {gap} apart:", _compare(design), flush=True
            )
    return True


def _alone(people: int) -> pd.DataFrame:
    """On 6 visits, at gaps of 14 to 60 days."""
    days = np.random.default_rng(0).integers(14, 61, (people, 6)).cumsum(axis=1)
    each = (study([1], 0, 0.01, 0.02, t, i).assign(household=i) for i, t in enumerate(days))
    return pd.concat(each)


def _sites() -> pd.DataFrame:
    """10,000 people in 30 sites, seen once, who are less susceptible with age."""
    ages = np.array([40, 30, 10, 3, 12, 2])
    world = {"s": np.select([ages < 5, ages < 15], [2.0, 1.5], 1.0)}
    sizes, forces = [2, 3, 4, 5, 6] * 16 + [4, 5, 5], np.geomspace(0.05, 0.4, 30).tolist()
    table = Design(sizes, 0.1, forces, [0], {}, world).simulate(1)
    return table.assign(age=ages[table.person]).drop(columns=["time", "child"])


def _cohort() -> pd.DataFrame:
    """configs/fit_cohort.csv. Day 0 is 1 January 2022, which is 52 periods after 1970."""
    world = {"season": (1.0, 60, 365.25), "stagger": 365, "s": 2.0**IS_CHILD, "exponent": 1}
    table = study([2, 2, 2, 6] * 40, 0.04, 0.003, 0.04, [0, 20, 60], 1, **world)
    dates = pd.Timestamp("2022-01-01") + pd.to_timedelta(table.time, "D")
    ages = np.array([34, 4, 29, 11, 62, 8])[table.person]
    return table.assign(time=dates, age=ages, result=table.result.astype(int))


def _groups(count: int) -> pd.DataFrame:
    return Design([40] * count, 0.02, [0.1], list(0.5 * np.arange(20)), TEST, LOSSY).simulate(1)


STUDIES: dict[str, Callable[[], pd.DataFrame]] = {
    "alone": lambda: _alone(2_000),
    "alone_20000": lambda: _alone(20_000),
    "sites": _sites,
    "cohort": _cohort,
    "groups": lambda: _groups(10),
    "groups_100": lambda: _groups(100),
}


def main() -> bool:
    parser = argparse.ArgumentParser(description="Measure fits on simulated studies.")
    commands = parser.add_subparsers(dest="command", required=True)
    covering = commands.add_parser("coverage", help="how often the 95%% intervals hold the truth")
    covering.add_argument("design", choices=DESIGNS)
    covering.add_argument("record", type=Path)
    covering.add_argument("--studies", type=int, default=200)
    covering.add_argument("--seconds", type=float, default=np.inf, help="stop after this long")
    commands.add_parser("error", help="the approximate likelihood against the exact one")
    writing = commands.add_parser("write", help="a simulated study, as for timing")
    writing.add_argument("study", choices=STUDIES)
    writing.add_argument("path", type=Path)
    given = parser.parse_args()
    if given.command == "write":
        STUDIES[given.study]().to_csv(given.path, index=False, mode="x")
        return True
    if given.command == "error":
        return error()
    return coverage(given.design, given.record, given.studies, given.seconds)


if __name__ == "__main__":
    with jax.enable_x64(True), compilation_cache():
        sys.exit(0 if main() else 1)
