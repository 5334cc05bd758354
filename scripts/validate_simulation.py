"""Checks that take too long for the tests. Each prints its figures, and fails if they are off.

usage: scripts/python scripts/validate_simulation.py [CHECK ...]
"""

import itertools
import json
import math
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from ruamel.yaml import YAML
from scipy import stats

import hhjax
from hhjax.ensemble import driver

ROOT = Path(__file__).parents[1]
MODEL = hhjax.Model(n=3, w=0.2, b=1)


def reference(name: str) -> dict[str, list[dict[str, float]]]:
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def ranges() -> bool:
    """configs/range.yaml against the C program's results."""
    kept = Path("range.nc")
    found = xr.load_dataset(kept) if kept.exists() else hhjax.run(ROOT / "configs" / "range.yaml")
    levels, survivals = [], []
    for row in reference("ring_simulated")["range"]:
        case = np.flatnonzero((found.w == row["w"]) & (found.b == row["b"]))[0]
        point = found.isel(case=case).sel(L=row["L"])
        runs = np.array([found.sizes["replica"], row["replicas"]])
        alive = np.rint(runs * [float(point.final_survival), row["survival"]])
        survivals.append(stats.fisher_exact([alive, runs - alive]).pvalue)
        if row["survival"] > 0:
            levels.append(float(point.f - row["f"]) / math.hypot(point.f_se, row["f_se"]))
    print(
        f"f at {len(levels)} points: rms {np.std(levels):.2f}, most {max(map(abs, levels)):.2f} se"
    )
    print(f"survival at {len(survivals)} points: least p-value {min(survivals):.3f}")
    return np.abs(levels).max() < 4 and min(survivals) > 1e-4


def generator() -> bool:
    """f against the C program's, which has another generator, to a standard error of 2e-5."""
    sys.path.append(str(ROOT / "scripts" / "benchmarks"))
    from rivals import c_run

    t_max, burn_in, strays = 5100, 100, []
    for L, replicas in ((10, 3584), (150, 1792)):
        keys = {"t_max": t_max, "burn_in": burn_in, "sample_every": 1, "record": [], "seed": 1}
        start = {"fraction": 0.3}
        ours = hhjax.simulate(MODEL, hhjax.Ring(501, L), replicas=replicas, initial=start, **keys)
        theirs = c_run(501, L, 0.3, t_max, burn_in, replicas)
        strays.append(float(ours.f - theirs["f"]) / math.hypot(ours.f_se, theirs["f_se"]))
        print(
            f"L = {L}: {ours.kernel} {float(ours.f):.6f} +/- {float(ours.f_se):.6f}, "
            f"C {theirs['f']:.6f} +/- {theirs['f_se']:.6f}: {strays[-1]:+.1f} errors"
        )
    return max(map(abs, strays)) < 4


def sequential() -> bool:
    """The paper's rule at three steps."""
    keys = {"replicas": 512, "t_max": 230, "burn_in": 30, "record": [], "seed": 1}
    found = hhjax.simulate(
        MODEL, hhjax.Ring(501, 150), method="sequential", tau=[1, 0.5, 0.1], **keys
    )
    print(found[["f", "f_se", "sigma_total", "sigma_total_se"]].reset_coords(drop=True).to_pandas())
    return np.allclose(found.sigma_total, [23.7, 29.1, 32.9], rtol=0.02)


def leaps() -> bool:
    """The bias of tau-leap at each order."""
    keys = {"t_max": 1100, "burn_in": 100, "record": [], "seed": 1, "method": "tau_leap"}
    names = ["f", "f_se", "sigma_total", "sigma_total_se", "f_extrapolated", "f_extrapolated_se"]
    for order in (1, 2):
        keys |= {"order": order, "tau": [1, 0.5, 0.25, 0.125]}
        ring = hhjax.simulate(MODEL, hhjax.Ring(501, 10), replicas=1024, **keys)
        keys["tau"] = [1, 0.5]
        mixing = hhjax.simulate(MODEL, hhjax.Ring(10**9, "all"), replicas=512, **keys)
        print(f"order {order}", ring[names].reset_coords(drop=True).to_dataframe().to_string())
        strays = (mixing.f - mixing.f_scf) / mixing.f_se
        shares = (mixing[["sigma_total", "sigma_total_se"]] / mixing.sigma_total_lna).to_dataarray()
        print("m = 1e9: f - f_scf in errors", strays.values.round(1), "of", mixing.f_se.values)
        print("sigma_total over the LNA's, and its error", shares.values.round(4))
        if abs(strays).max() > 4 or abs(ring.f_extrapolated - 0.2313) > 4 * ring.f_extrapolated_se:
            return False
    usual = ring.sel(tau=0.25)
    is_close = abs(usual.f / 0.2313 - 1) < 0.005 and abs(usual.sigma_total / 37.7 - 1) < 0.02
    return bool(is_close and abs(shares[0, 0] - 1) < 0.01)


def orders() -> bool:
    """The error's fall with each halving of tau, by the exact law of each scheme."""
    sys.path += [str(ROOT / "tests"), str(ROOT / "tests" / "engines")]
    from test_leap_orders import CASES, error

    misses = []
    for name, order in itertools.product(CASES, (1, 2)):
        errors = np.array([error(name, 2.0**-halvings, order) for halvings in range(2, 9)])
        falls = errors[:-1] / errors[1:]
        print(f"{name}, order {order}: {errors[0]:+.4f} at tau = 1/4, then", falls.round(2))
        misses.append(abs(falls[-1] / 2**order - 1))
    return max(misses) < 0.05


def scatter() -> bool:
    """The contact process's threshold over ten seeds, against its reported error."""
    config = YAML(typ="safe").load(ROOT / "configs" / "contact_process.yaml")
    config["critical"]["exponents"] = False
    runs = [hhjax.run(config | {"simulation": {"seed": seed}}) for seed in range(1, 11)]
    values, errors = (np.array([run[name] for run in runs]) for name in ("b_c", "b_c_se"))
    print("b_c", values.round(4), f"mean {values.mean():.5f}")
    print(f"scatter {values.std(ddof=1):.4f}, reported error {errors.mean():.4f}")
    return 0.001 < stats.chi2(10).cdf(np.square((values - 3.29785) / errors).sum()) < 0.999


def batches() -> bool:
    """Every engine gives the same bits in a batch of any width."""
    keys = {"replicas": 96, "t_max": 10, "seed": 1, "workers": 1}
    methods = {}, {"method": "tau_leap", "tau": 0.3}, {"method": "sequential", "tau": 0.3}
    starts = {}, {"initial": {"count": 5}}, {"initial": {"fraction": 0.3}, "quasi_stationary": True}
    model, differing = hhjax.Model(n=3, w=0.3, b=0.5, gamma=0.9), 0
    for method, start, L in itertools.product(methods, starts, (2, "all")):
        if method.get("method") == "sequential" and "quasi_stationary" in start:
            continue
        runs = []
        for width in (1, 3, 24, 96, 1024):
            with mock.patch.object(driver, "batch_width", return_value=width):
                runs.append(hhjax.simulate(model, hhjax.Ring(21, L), **keys, **method, **start))
        is_same = all(run.equals(runs[0]) for run in runs)
        print("same" if is_same else "DIFFERENT", f"L = {L}", method | start, flush=True)
        differing += not is_same
    return not differing


def _peak_gigabytes(*settings: str) -> float:
    """The most that any command has taken so far. A child inherits this process's own peak."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hhjax", "run", ROOT / "configs" / "quickstart.yaml"]
        subprocess.run(command + [f"--set={one}" for one in settings], cwd=folder, check=True)
        with xr.open_dataset(Path(folder, "quickstart.nc")) as archive:
            print(f"the archive holds {archive.nbytes / 1e9:.3f} GB")
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    print(f"peak memory {peak:.2f} GB")
    return peak


def memory() -> bool:
    """100,000 replicas with summaries only, and an archive of 4 GB."""
    _peak_gigabytes("simulation.replicas=100000", "simulation.record=[]")
    many = "simulation.replicas=13400", "simulation.record=[households]", "simulation.burn_in=5"
    return _peak_gigabytes(*many, "simulation.t_max=30", "simulation.sample_every=0.1") < 1.5


if __name__ == "__main__":
    warnings.simplefilter("ignore", hhjax.ResultWarning)
    checks = {
        f.__name__: f
        for f in (memory, batches, generator, ranges, sequential, leaps, orders, scatter)
    }
    if not set(sys.argv[1:]) <= set(checks):
        sys.exit(f"The checks are {', '.join(checks)}.")
    failed = []
    for name in [name for name in checks if name in (sys.argv[1:] or checks)]:  # memory first
        print(f"\n{name}: {checks[name].__doc__}", flush=True)
        failed += [name] * (not checks[name]())
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
