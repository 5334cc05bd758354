"""The susceptibility and its peak against the master equation, and on random regular graphs.

Usage: scripts/python scripts/validate_peaks.py moments|peaks|cliques [SEEDS]
       scripts/python scripts/validate_peaks.py regular [NODES ...]
"""

import functools
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import xarray as xr

import hhjax
from hhjax.archive.summary import with_error
from hhjax.jobs.cache import compilation_cache

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import exact_peaks as exact
from small_population import ring_links

ALONE = {"n": 1, "w": 0}
STAR = {"network": {"edges": exact.class_edges(*exact.STAR)}}
MIXING = {"ring": {"m": 200, "L": "all"}}
mixing = functools.partial(exact.mixing, 200)


def run(config: dict[str, Any], seed: int) -> xr.Dataset:
    simulation = config.get("simulation", {}) | {"seed": seed}
    return hhjax.run(config | {"simulation": simulation}, workers=1)


def compare(label: str, runs: list[xr.Dataset], truths: dict[str, float]) -> None:
    for name, truth in truths.items():
        values, errors = (np.array([float(r[key]) for r in runs]) for key in (name, f"{name}_se"))
        scores = (values - truth) / errors
        print(
            f"{label}, {name}: exact {truth:.5f}, mean {values.mean():.5f}, scatter "
            f"{values.std(ddof=1):.5f}, error {errors.mean():.5f}, worst {abs(scores).max():.1f} "
            f"errors; {sum(bool(r.warnings) for r in runs)} of {len(runs)} warn",
            flush=True,
        )


def moments(seeds: int = 20) -> None:
    sizes = functools.partial(exact.arranged, (1, 1, 1, 3, 3), ring_links(5, 1), 0.5)
    mixed = {"sizes": {1: 3, 3: 2}, "w": 0.5}
    for label, model, layout, curve, rates in (
        ("star of 100", ALONE, STAR, exact.star, (0.2, 0.3, 0.6)),
        ("mixing among 200", ALONE, MIXING, mixing, (0.9, 1.1, 1.5)),
        ("mixed sizes on a ring", mixed, {"ring": {"m": 5, "L": 1}}, sizes, (2, 6)),
    ):
        simulation = {"replicas": 256, "t_max": 400, "quasi_stationary": True, "record": []}
        for b in rates:
            config = {"model": model | {"b": b}, **layout, "simulation": simulation}
            compare(f"{label}, b = {b}", [run(config, seed) for seed in range(seeds)], curve(b))


def peaks(seeds: int = 20) -> None:
    for label, layout, curve, bounds in (
        ("mixing among 200", MIXING, mixing, (1, 1.3)),
        ("star of 100", STAR, exact.star, (0.2, 0.5)),
    ):
        config = {"study": "critical", "model": ALONE, **layout}
        runs = [run(config, seed) for seed in range(seeds)]
        b = exact.peak(curve, *bounds)
        compare(label, runs, {"b_peak": b, "chi_peak": curve(b)["chi"]})
        for name in ("chi", "moment_ratio"):
            lines = [found.dropna("point") for found in runs[:5]]
            scores = np.concatenate(
                [
                    (line[name] - [curve(x)[name] for x in line.curve_b.values])
                    / line[f"{name}_se"]
                    for line in lines
                ]
            )
            spread = np.sqrt(np.mean(scores**2))
            print(
                f"  {name} on five curves: rms {spread:.2f}, worst {abs(scores).max():.1f} errors"
            )


def cliques(seeds: int = 10) -> None:
    config = {"study": "critical", "model": ALONE, "critical": {"precision": 0.02}}
    config["network"] = {"edges": exact.class_edges(*exact.CLIQUES)}
    truths = {
        "b_peak": exact.peak(exact.cliques, 1.2, 2),
        "b_second_peak": exact.peak(exact.cliques, 0.3, 0.6),
    }
    compare("two cliques", [run(config, seed) for seed in range(seeds)], truths)


def regular(*sizes: int) -> None:
    for nodes in sizes or (300, 1000, 3000, 10000):
        network = {"edges": nx.random_regular_graph(6, nodes, seed=1)}
        started = time.process_time()
        found = run({"study": "critical", "model": ALONE, "network": network}, 1)
        rate, chi = (
            with_error(float(found[name]), float(found[f"{name}_se"]))
            for name in ("link_rate_peak", "chi_peak")
        )
        seconds = time.process_time() - started
        print(f"{nodes} nodes: link_rate {rate}, chi {chi}, {seconds:.0f} s of CPU", found.warnings)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (moments, peaks, cliques, regular)}
    if len(sys.argv) < 2 or sys.argv[1] not in checks:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", hhjax.ResultWarning)
    with compilation_cache():
        checks[sys.argv[1]](*map(int, sys.argv[2:]))
