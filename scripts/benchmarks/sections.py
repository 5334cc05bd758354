"""The comparisons. Contestants take turns, and each ratio is the median over the turns."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import rivals
import scf
from rivals import B, M, N, W

import hhjax

TURNS = 7
RANGES = [1, 2, 3, 4, 5, 6, 8, 10, 20, 50, 150, 250]
Speed = Callable[[], float]
_compilations: list[float] = []

warnings.simplefilter("ignore", hhjax.ResultWarning)


def ours(n: int = N, m: int = M, L: Any = 150, per_time: bool = False, **keys: Any) -> Speed:
    """Events a second through `hhjax.simulate`, or with `per_time` simulated time a second."""
    model, ring = (
        hhjax.Model(n=n, w=W * (N - 1) / max(n - 1, 1), b=B + (n == 1) / 2),
        hhjax.Ring(m, L),
    )
    keys = {"replicas": 1024, "t_max": 300, "seed": 1} | keys

    def run() -> float:
        start = time.perf_counter()
        found = hhjax.simulate(model, ring, **keys)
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
    """Ratios are to the first contestant. A first turn warms up, and is left out."""
    results = [[_without_compiling(run) for run in contestants.values()] for _ in range(1 + turns)]
    speeds, compiling = np.moveaxis(results, -1, 0)
    print(f"\n{title}")
    for index, name in enumerate(contestants):
        own = speeds[1:, index]
        ratios = own / speeds[1:, 0]
        print(
            f"  {name:26} {np.median(own) / 1e6:9.4g} M {unit}/s   ratio "
            f"{np.median(ratios):.3g} ({ratios.min():.3g} to {ratios.max():.3g})   "
            f"first call {compiling[0, index]:+.1f} s",
            flush=True,
        )


jax.monitoring.register_event_duration_secs_listener(_note_compiling)


def _c(ranges: list[int], t_max: float, replicas: int) -> dict[str, Speed]:
    return {"C baseline": functools.partial(rivals.c_baseline, ranges, t_max, replicas)}


def exact() -> None:
    compare("Exact, ring, L = 150", _c([150], 300, 256) | {"hhjax": ours()})
    compare("Exact, ring, L = 10", {"EoN": rivals.eon(10, 20), "hhjax": ours(L=10)}, turns=3)


def threshold() -> None:
    dying = {"hhjax": ours(L=4, t_max=1200)}
    compare("Exact, near threshold, L = 4", _c([4], 1200, 256) | dying)
    sweep = {"hhjax": ours(L=RANGES, replicas=128)}
    compare("Exact, a sweep over 12 values of L", _c(RANGES, 300, 32) | sweep)


def mixing() -> None:
    rebop = {"rebop": rivals.rebop_mixing(8000)}
    compare("Exact, random mixing", rebop | _c([250], 300, 128) | {"hhjax": ours(L="all")})


def stepping() -> None:
    leap = functools.partial(ours, per_time=True, method="tau_leap", tau=0.5)
    ring = {
        "exact": ours(per_time=True),
        "tau_leap, tau = 0.5": leap(),
        "the same, L = 10": leap(L=10),
    }
    compare("Tau-leap on the ring", ring, unit="time")
    sizes = {f"m = {m:.0e}": leap(m=m, L="all", replicas=256) for m in (10**4, 10**9)}
    compare("Tau-leap, random mixing", sizes, unit="time")
    paper = ours(per_time=True, method="sequential", tau=1, replicas=512, t_max=50)
    compare(
        "The paper's rule",
        {"exact": ours(per_time=True, t_max=50), "sequential, tau = 1": paper},
        3,
        "time",
    )


def growth() -> None:
    """Each run has about 30 million events."""
    usual = functools.partial(
        ours, replicas=512, t_max=75, initial={"fraction": 0.26}, sample_every=1
    )
    sweeps: dict[str, dict[int, dict[str, Any]]] = {
        "m": {
            501: {},
            51: {"L": 15, "t_max": 750},
            5001: {"t_max": 7.5},
            50_001: {"t_max": 3, "replicas": 128},
        },
        "L": {150: {}, 10: {}, 250: {}},
        "n": {3: {}, 1: {"t_max": 200}, 30: {"t_max": 7.5}},
        "replicas": {512: {}, 8: {"t_max": 600}, 64: {"t_max": 600}, 8192: {"t_max": 10}},
    }
    for name, values in sweeps.items():
        runs = {
            f"{name} = {value}": usual(**{name: value}, **keys) for value, keys in values.items()
        }
        compare(f"Exact, ring, against {name}", runs)


def cores() -> None:
    compare(
        "Exact, ring, by workers", {f"{count} worker(s)": ours(workers=count) for count in (1, 2)}
    )


def field() -> None:
    found = scf.measure()
    print(
        f"\nSCF, a million points\n  {found['hhjax_ns_per_point']:.0f} ns a point with gradients, "
        f"{found['brentq_ns_per_point']:.0f} ns by brentq without   ratio {found['speedup']:.3g}   "
        f"compiling {found['compile_seconds']:.1f} s   differ by {found['largest_difference']:.0e}"
    )
