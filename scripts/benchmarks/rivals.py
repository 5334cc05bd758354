"""The same epidemic in other simulators. Each gives events a second, set-up excluded."""

import functools
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

N, M, W, B = 3, 501, 0.2, 1.0


@functools.cache
def _c_program() -> tuple[Path, tempfile.TemporaryDirectory[str]]:
    folder = tempfile.TemporaryDirectory()
    program, source = Path(folder.name, "ring_sis"), Path(__file__).with_name("ring_sis.c")
    flags = ["-O3", "-march=native", f"-DMEMBERS={N}"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", program, "-lm"], check=True)
    return program, folder


def c_baseline(ranges: list[int], t_max: float, replicas: int) -> float:
    events = seconds = 0
    for L in ranges:
        arguments = map(str, (M, L, W, B, 1, t_max, t_max / 6, replicas, 1))
        found = json.loads(subprocess.check_output([_c_program()[0], *arguments]))
        events, seconds = events + found["events"], seconds + found["seconds"]
    return events / seconds


def eon(L: int, t_max: float) -> Callable[[], float]:
    """`fast_SIS` on the weighted graph of people."""
    import EoN
    import networkx

    graph = networkx.Graph()
    for person in range(N * M):
        home = person // N
        graph.add_edges_from(((person, other) for other in range(N * home, person)), rate=W)
        ahead = range(N * (home + 1), N * (home + L + 1))
        graph.add_edges_from(((person, other % (N * M)) for other in ahead), rate=B / (2 * L * N))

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
