"""The same epidemic in other simulators. Each gives events a second, set-up excluded."""

import functools
import itertools
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

N, M, W, B = 3, 501, 0.2, 1.0


@functools.cache
def _c_program(name: str) -> tuple[Path, tempfile.TemporaryDirectory[str]]:
    folder = tempfile.TemporaryDirectory()
    program, source = Path(folder.name, name), Path(__file__).with_name(f"{name}.c")
    flags = ["-O3", "-march=native", f"-DMEMBERS={N}"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", program, "-lm"], check=True)
    return program, folder


def c_run(
    m: int, L: int, fraction: float, t_max: float, burn_in: float, replicas: int, seed: int = 1
) -> dict[str, float]:
    """It samples each unit of time from `burn_in` on."""
    arguments = map(str, (m, L, W, B, fraction, t_max, burn_in, replicas, seed))
    return json.loads(subprocess.check_output([_c_program("ring_sis")[0], *arguments]))


def c_baseline(
    ranges: list[int], t_max: float, replicas: int, m: int = M, fraction: float = 1
) -> float:
    events = seconds = 0
    for L in ranges:
        found = c_run(m, L, fraction, t_max, t_max / 6, replicas)
        events, seconds = events + found["events"], seconds + found["seconds"]
    return events / seconds


def c_leaps(m: int, L: int, replicas: int, t_max: float, tau: float, order: int) -> float:
    """Households' steps a second, by hand-written AVX2."""
    arguments = map(str, (m, L, replicas, t_max, tau, order))
    found = json.loads(subprocess.check_output([_c_program("ring_leap")[0], *arguments]))
    return found["household_steps"] / found["seconds"]


def eon(households: Any, t_max: float) -> Callable[[], float]:
    """`fast_SIS` on the graph of people, from a NetworkX graph of households."""
    import EoN
    import networkx

    graph, mean_link = networkx.Graph(), 2 * households.size("weight") / len(households)
    people = {home: range(N * home, N * home + N) for home in households}
    for members in people.values():
        graph.add_edges_from(itertools.combinations(members, 2), rate=W)
    for one, other, weight in households.edges(data="weight", default=1):
        pairs = itertools.product(people[one], people[other])
        graph.add_edges_from(pairs, rate=B * weight / (mean_link * N))

    def run() -> float:
        start = time.perf_counter()
        times, *_ = EoN.fast_SIS(graph, 1, 1, rho=1, tmax=t_max, transmission_weight="rate")
        return (len(times) - 1) / (time.perf_counter() - start)

    return run


def rebop_mixing(t_max: float) -> Callable[[], float]:
    """Random mixing as mass-action reactions among the numbers of households with each count."""
    import rebop

    system, contact = rebop.Gillespie(), B / ((M - 1) * N)
    for k in range(N + 1):
        if k:
            system.add_reaction(float(k), [f"X{k}"], [f"X{k - 1}", "events"])
        if 0 < k < N:
            system.add_reaction((N - k) * k * W, [f"X{k}"], [f"X{k + 1}", "events"])
        for j in range(1, N + 1) if k < N else ():
            products = [f"X{k + 1}", f"X{j}", "events"]
            system.add_reaction((N - k) * j * contact, [f"X{k}", f"X{j}"], products)

    def run() -> float:
        start = time.perf_counter()
        found = system.run({f"X{N}": M}, tmax=t_max, nb_steps=100, rng=1)
        return float(found["events"][-1]) / (time.perf_counter() - start)

    return run
