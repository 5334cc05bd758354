"""The fastest method for a bias under 1%, on one core. It makes a table of docs/methods.md.

usage: scripts/python scripts/compare_methods.py [bias | speed]      (by default, both)

`bias` gives that of f and of sigma_total for leaps of order 2 at each step, and `speed` their
simulated time a second over that of exact events.
"""

import math
import statistics
import sys
import time

import numpy as np

from hhjax.engines import engine_for
from hhjax.engines.initial import Initial
from hhjax.ensemble.driver import run_tasks
from hhjax.ensemble.summaries import summarize
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.jobs.cache import compilation_cache
from hhjax.model import Ring
from hhjax.model.households import Households
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.workspace import Workspace

TURNS = 3
SECONDS = 0.12
STEPS = 1.0, 0.5, 0.25, 0.125
REPLICAS = 128


def random_network(m: int, links: int) -> NetworkLayout:
    random = np.random.default_rng(1)
    source = random.integers(m, size=links)
    target = (source + random.integers(1, m, links)) % m
    return NetworkLayout.of(m, source, target, random.uniform(0.5, 1.5, links))


def mixing(m: int) -> Point:
    return USUAL._replace(households=Households((3,), (m,)), layout=Ring.layout(m, "all"))


USUAL = Point.plain(3, 501, 150, 0.2, 1.0, 1.0)
CASES = {
    "n = 3, m = 501, L = 150": USUAL,
    "L = 10": USUAL._replace(layout=Ring.layout(501, 10)),
    "torus, m = 529, L = 2": Point(Households((3,), (529,)), TorusLayout(529, 2), 0.2, 1.0, 1.0),
    "network of mean degree 12": USUAL._replace(layout=random_network(501, 3006)),
    "w = 5": USUAL._replace(w=5.0),
    "n = 20, w = 0.02": USUAL._replace(households=Households((20,), (501,)), w=0.02),
    "L: all": mixing(501),
    "L: all, m = 5,000": mixing(5000),
}


def by_leaps(point: Point) -> list[Point]:
    return [point._replace(method="tau_leap", tau=tau) for tau in STEPS]


def run(point: Point, t_max: int) -> tuple[Protocol, Workspace]:
    keys = {"initial": Initial(0.3), "recording": Recording(infected=False)}
    protocol = Protocol(1, np.arange(t_max + 1.0), t_max, 30, **keys)
    run_tasks([Task("run", point, 0, REPLICAS)], protocol, workspace := Workspace(1))
    return protocol, workspace


def levels(point: Point) -> dict[str, float]:
    protocol, workspace = run(point, 1030 if point.layout.is_mixing else 3030)
    return summarize(workspace.load("run"), point, protocol)


def bias(exact: Point) -> list[str]:
    wanted = levels(exact)
    cells = []
    for found in map(levels, by_leaps(exact)):
        f, sigma = (100 * (found[name] / wanted[name] - 1) for name in ("f", "sigma_total"))
        error = 100 * math.hypot(found["sigma_total_se"], wanted["sigma_total_se"])
        cells.append(f"{f:+.1f}% {sigma:+.1f}({error / wanted['sigma_total']:.1f})%")
    return cells


def time_a_second(point: Point) -> float:
    t_max = max(round(SECONDS / (engine_for(point).seconds(point) * REPLICAS)), 40)
    start = time.perf_counter()
    run(point, t_max)
    return t_max / (time.perf_counter() - start)


def speed(exact: Point) -> list[str]:
    points = [exact, *by_leaps(exact)]
    turns = np.array([[time_a_second(point) for point in points] for _ in range(1 + TURNS)])
    ratios = (turns[1:, 1:] / turns[1:, :1]).T  # the first turn compiles
    return [f"{statistics.median(r):.2g} ({r.min():.2g} to {r.max():.2g})" for r in ratios]


if __name__ == "__main__":
    with compilation_cache():
        for measure in (f for f in (bias, speed) if f.__name__ in (sys.argv[1:] or [f.__name__])):
            print(f"\n{measure.__name__:26}", *(f"tau = {tau:<14g}" for tau in STEPS))
            for name, point in CASES.items():
                print(f"{name:26}", *(f"{cell:20}" for cell in measure(point)), flush=True)
