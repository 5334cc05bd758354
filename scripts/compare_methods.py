"""Where tau-leap is faster than exact events, on one core. It makes a table of docs/methods.md."""

import statistics
import time

import numpy as np

from hhjax.engines import engine_for
from hhjax.ensemble.driver import run_tasks
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.jobs.cache import compilation_cache
from hhjax.model import Ring
from hhjax.model.households import Households
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.workspace import Workspace

TURNS, SECONDS, STEPS = 3, 0.15, (0.25, 1.0)

USUAL = Point.plain(3, 501, 150, 0.2, 1.0, 1.0)
SIZES = Households.from_shares(dict.fromkeys(range(1, 6), 1), 501)
CASES = {
    "n = 3, m = 501, L = 150": USUAL,
    "sizes 1 to 5": USUAL._replace(households=SIZES),
    "torus, m = 529, L = 2": Point(Households((3,), (529,)), TorusLayout(529, 2), 0.2, 1.0, 1.0),
    "w = 5": USUAL._replace(w=5.0),
    "n = 20, w = 0.02": USUAL._replace(households=Households((20,), (501,)), w=0.02),
    **{
        f"L: all, m = {m:,}": USUAL._replace(
            households=Households((3,), (m,)), layout=Ring.layout(m, "all")
        )
        for m in (501, 10**4, 10**5)
    },
}


def speed(point: Point) -> float:
    """Simulated time a second, from a sample each unit of time."""
    cost = engine_for(point).seconds(point)
    replicas = 128 if point.tau or point.m < 10**4 else 16
    t_max = max(round(SECONDS / (cost * replicas)), 50)
    protocol = Protocol(1, np.arange(t_max + 1.0), t_max, recording=Recording(infected=False))
    start = time.perf_counter()
    run_tasks([Task("timed", point, 0, replicas)], protocol, Workspace(1))
    return replicas * t_max / (time.perf_counter() - start)


def main() -> None:
    print(f"{'speed over exact events':26}", *(f"tau = {tau:<14g}" for tau in STEPS))
    for name, exact in CASES.items():
        points = [exact, *(exact._replace(method="tau_leap", tau=tau) for tau in STEPS)]
        cells: list[list[float]] = [[] for _ in STEPS]
        for point in points:
            speed(point)  # which compiles
        for _ in range(TURNS):
            base, *leaps = map(speed, points)
            for cell, leap in zip(cells, leaps, strict=True):
                cell.append(leap / base)
        shown = (f"{statistics.median(c):.2g} ({min(c):.2g} to {max(c):.2g})" for c in cells)
        print(f"{name:26}", *(f"{text:20}" for text in shown), flush=True)


if __name__ == "__main__":
    with compilation_cache():
        main()
