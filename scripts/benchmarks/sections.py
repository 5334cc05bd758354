"""The comparisons. Contestants take turns, and each ratio is the median over the turns."""

import functools
import itertools
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import networkx
import numpy as np
import pandas as pd
import rivals
import scf
from rivals import B, M, N, W

import hhjax
from hhjax.kernels import native

TURNS = int(os.environ.get("TURNS", 5))
Speed = Callable[[], float]
_compilations: list[float] = []

# m, L, replicas and t_max
SHAPES = [
    (501, 150, 512, 300),
    (501, 150, 8, 12_000),
    (501, 4, 512, 1200),
    (50_001, 150, 32, 60),
    (1_000_001, 150, 8, 8),
]
LEAP_SHAPES = [(501, 150, 256, 1100), (20_001, 12, 16, 400)]
AGE_SHARES = 0.45, 0.36, 0.19  # the survey's
MODEL, RING = hhjax.Model(n=N, w=W, b=B), hhjax.Ring(M, 150)

warnings.simplefilter("ignore", hhjax.ResultWarning)


def ours(
    model: Any = MODEL, layout: Any = RING, per_time: bool = False, env: Any = (), **keys: Any
) -> Speed:
    """Events a second through `hhjax.simulate`, or with `per_time` simulated time a second."""
    keys = {"replicas": 256, "t_max": 300, "initial": {"fraction": 0.3}, "seed": 1} | keys

    def run() -> float:
        with mock.patch.dict(os.environ, env):
            start = time.perf_counter()
            found = hhjax.simulate(model, layout, **keys)
            work = keys["replicas"] * keys["t_max"] if per_time else float(found.events.sum())
            return work / (time.perf_counter() - start)

    return run


def _note_compiling(event: str, seconds: float, **_: Any) -> None:
    if event.startswith("/jax/core/compile/"):
        _compilations.append(seconds)


def _without_compiling(run: Speed) -> tuple[float, float]:
    """The speed of the first call that compiles nothing, and what the first of all took extra."""
    seconds = []
    while True:
        _compilations.clear()
        start, speed = time.perf_counter(), run()
        seconds.append(time.perf_counter() - start)
        if not _compilations:
            return speed, seconds[0] - seconds[-1]


def compare(
    title: str, contestants: dict[str, Speed], turns: int = TURNS, unit: str = "events"
) -> None:
    """Ratios are to the first contestant."""
    results = [[_without_compiling(run) for run in contestants.values()] for _ in range(turns)]
    speeds, compiling = np.moveaxis(results, -1, 0)
    print(f"\n{title}")
    for index, name in enumerate(contestants):
        own = speeds[:, index]
        ratios = own / speeds[:, 0]
        print(
            f"  {name:26} {np.median(own) / 1e6:9.4g} M {unit}/s   ratio "
            f"{np.median(ratios):.3g} ({ratios.min():.3g} to {ratios.max():.3g})   "
            f"first call {compiling[0, index]:+.1f} s",
            flush=True,
        )


jax.monitoring.register_event_duration_secs_listener(_note_compiling)


def _c(m: int = M, L: int = 150, replicas: int = 64, t_max: float = 300) -> dict[str, Speed]:
    return {"C baseline": functools.partial(rivals.c_baseline, [L], t_max, replicas, m, 0.3)}


def shapes() -> None:
    """The C program runs 8 replicas at a time, so a few such rounds show its speed."""
    for m, L, replicas, t_max in SHAPES:
        mine = {"hhjax": ours(layout=hhjax.Ring(m, L), replicas=replicas, t_max=t_max)}
        title = f"m = {m:,}, L = {L}, {replicas} replicas, t_max = {t_max:,}"
        compare(title, _c(m, L, max(replicas // 4, 8), t_max) | mine)


def kernels() -> None:
    paths = {f"native, {path}": ours(env={"HHJAX_SIMD": path}) for path in native.paths()}
    compare("Each kernel", _c() | paths | {"jax": ours(env={"HHJAX_KERNEL": "jax"})})


def _weighted(graph: Any) -> Any:
    weights = np.random.default_rng(1).uniform(0.5, 1.5, len(graph.edges))
    networkx.set_edge_attributes(graph, dict(zip(graph.edges, weights, strict=True)), "weight")
    return graph


def _even_network() -> Any:
    return _weighted(networkx.gnm_random_graph(500, 3000, seed=1))


def others() -> None:
    mixing = {"hhjax": ours(layout=hhjax.Ring(M, "all"), replicas=512)}
    compare("Random mixing", {"rebop": rivals.rebop_mixing(4000)} | mixing)
    ring, graph = networkx.circulant_graph(M, range(1, 11)), _even_network()
    compare(
        "The ring, L = 10", {"EoN": rivals.eon(ring, 10), "hhjax": ours(layout=hhjax.Ring(M, 10))}
    )
    compare("A network", {"EoN": rivals.eon(graph, 10), "hhjax": ours(layout=hhjax.Network(graph))})


def populations() -> None:
    members = hhjax.Model(
        members={"adult": 2, "child": 1},
        w=[[0.2, 0.3], [0.15, 0]],
        b=[[0.6, 0.3], [0.6, 0.5]],
        gamma={"adult": 1, "child": 0.9},
    )
    network = ours(layout=hhjax.Network(_even_network()))
    runs = {
        "sizes 1 to 5": ours(hhjax.Model(sizes=dict.fromkeys(range(1, 6), 0.2), w=W, b=B)),
        "torus, L = 2": ours(layout=hhjax.Torus(484, 2)),
        "member types": ours(members, sample_every=1),
        "weighted network": network,
    }
    compare("Populations", _c() | runs)
    hubs = hhjax.Network(_weighted(networkx.barabasi_albert_graph(500, 6, seed=1)))
    compare("Hubs", {"even network": network, "scale-free network": ours(layout=hubs)})
    pairs, uneven = (hhjax.Model(sizes=sizes, w=W, b=1.2) for sizes in ({2: 1}, {2: 500, 100: 1}))
    compare("A large household", {"pairs": ours(pairs), "one of 100 among them": ours(uneven)})


@functools.cache
def _esbl_people(spread: float | None = None) -> Any:
    """The ESBL survey's households, with simulated ages. The rates are a fit's, over gamma."""
    survey = pd.read_csv(Path(__file__).parents[2] / "configs" / "fit_esbl.csv")
    sizes = survey["size"].repeat(survey["households"]).to_numpy()
    age = np.random.default_rng(1).choice(3, sizes.sum(), p=AGE_SHARES)
    table = {
        "household": np.arange(len(sizes)).repeat(sizes),
        "type": np.array(["adult", "child", "infant"])[age],
        "recovery": np.array([1, 1.422, 1.579])[age],
    }
    return hhjax.Model(people=pd.DataFrame(table), w=0.178, b=1.082, spread=spread)


def people() -> None:
    runs = {"ESBL people": ours(_esbl_people()), "with spread: 1": ours(_esbl_people(1.0))}
    compare("People who differ", _c() | runs)


def treatments() -> None:
    plan = [{"at": 3, "every": 3, "treat": 0.05}]
    test = {"sensitivity": 0.8, "specificity": 0.98}
    detect = {"at": 0, "detect": 0.02, "efficacy": 0.9}
    imported = hhjax.Model(n=N, w=W, b=B, importation=0.001)
    runs = {
        "none": ours(),
        "100 treatments": ours(interventions=plan),
        "100 screenings": ours(interventions=[plan[0] | {"screen": test}]),
        "the same, then households": ours(
            interventions=[plan[0] | {"screen": test | {"then": "household"}}]
        ),
        "detection": ours(interventions=[detect]),
        "detection, by household": ours(interventions=[detect | {"by": "household"}]),
        "importation": ours(imported),
    }
    compare("Interventions", runs)
    model = _esbl_people()
    runs = {
        "none": ours(model),
        "100 screenings": ours(model, interventions=[plan[0] | {"screen": test}]),
        "detection, by household": ours(model, interventions=[detect | {"by": "household"}]),
    }
    compare("Interventions, among the ESBL people", runs)


def stepping() -> None:
    leap = functools.partial(ours, per_time=True, method="tau_leap", tau=0.5)
    paper = ours(per_time=True, method="sequential", tau=1, t_max=50)
    runs = {
        "exact": ours(per_time=True),
        "tau_leap, tau = 0.5": leap(),
        "sequential, tau = 1": paper,
    }
    compare("Steps on the ring", runs, unit="time")
    sizes = {f"m = {m:.0e}": leap(layout=hhjax.Ring(m, "all")) for m in (10**4, 10**9)}
    compare("Tau-leap, random mixing", sizes, unit="time")


def _household_steps(m: int, L: int, tau: float, **keys: Any) -> Speed:
    run = ours(layout=hhjax.Ring(m, L), per_time=True, method="tau_leap", tau=tau, **keys)
    return lambda: run() * m / tau


def leaps() -> None:
    tau = 0.25
    for (m, L, replicas, t_max), order in itertools.product(LEAP_SHAPES, (1, 2)):
        keys = {"replicas": replicas, "t_max": t_max, "order": order}
        runs = {"AVX2 in C": functools.partial(rivals.c_leaps, m, L, replicas, t_max, tau, order)}
        for path in native.paths()[:-1]:
            runs[f"hhjax, {path}"] = _household_steps(m, L, tau, env={"HHJAX_SIMD": path}, **keys)
        title = f"Order {order}: m = {m:,}, L = {L}, {replicas} replicas, t_max = {t_max:,}"
        compare(title, runs, unit="steps")


def few() -> None:
    edges = networkx.to_pandas_edgelist(networkx.random_regular_graph(6, 10_000, seed=1))
    people, network = hhjax.Model(n=1, w=0, b=1.8), hhjax.Network(edges)
    runs = {
        f"{replicas} replica(s)": ours(people, network, replicas=replicas, t_max=t_max)
        for replicas, t_max in ((1, 2400), (2, 1200), (8, 600), (32, 200))
    }
    compare("A regular graph of degree 6 and 10,000 nodes", _c() | runs)


def cores() -> None:
    runs = {f"{count} worker(s)": ours(workers=count, replicas=2048) for count in (1, 2)}
    compare("By workers", runs)


def field() -> None:
    found = scf.measure()
    print(
        f"\nSCF, a million points\n  {found['hhjax_ns_per_point']:.0f} ns a point with gradients, "
        f"{found['brentq_ns_per_point']:.0f} ns by brentq without   ratio {found['speedup']:.3g}   "
        f"compiling {found['compile_seconds']:.1f} s   differ by {found['largest_difference']:.0e}"
    )
