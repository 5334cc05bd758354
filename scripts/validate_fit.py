"""Measure how far the fit can be trusted. docs/accuracy.md holds the results.

python scripts/validate_fit.py coverage [--design NAME] [--surveys 500]
python scripts/validate_fit.py people ESBL_PEOPLE.csv
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import hhjax
from hhjax import scf

ESBL_COUNTS = Path(__file__).parents[1] / "configs" / "fit_esbl.csv"
# Two SciPy programs, independent of hhjax, agree on these: what is fixed, rates, log-likelihood.
PEOPLE_REFERENCES: list[tuple[dict[str, float], dict[str, float], float]] = [
    ({"gamma": 0.5 / 7}, {"w": 0.009962, "b": 0.055857}, -855.59119),
    ({}, {"w": 0.003517, "b": 0.024136, "gamma": 0.028271}, -851.86951),
]


class Design(NamedTuple):
    model: hhjax.Model
    surveys: Iterator[pd.DataFrame]
    keys: dict[str, Any]


def epidemics(count: int) -> Design:
    """300 households of 3 from each exact epidemic in 15,001, with a perfect test."""
    model = hhjax.Model(n=3, w=0.2, b=1.0)
    keys = {"replicas": count, "t_max": 30, "times": [30], "seed": 1, "record": ["households"]}
    towns = hhjax.simulate(model, hhjax.Ring(m=15_001, L=7_500), **keys)["households"].values[:, 0]
    return Design(model, (pd.DataFrame({"size": 3, "infected": t[1::50]}) for t in towns), {})


def sparse(count: int, w: float = 0.09, b: float = 0.94) -> Design:
    """The 110 household sizes of the ESBL survey, in the SCF steady state, imperfectly tested."""
    sizes = pd.read_csv(ESBL_COUNTS).groupby("size")["households"].sum()
    model = hhjax.Model(sizes=sizes.to_dict(), w=w, b=b)
    force = b * float(scf.endemic_level(model))
    generator = np.random.default_rng(1)

    def infected(n: int, households: int) -> np.ndarray:
        weights = np.cumprod([1, *((n - k) * (k * w + force) / (k + 1) for k in range(n))])
        return generator.choice(n + 1, households, p=weights / weights.sum())

    def survey() -> pd.DataFrame:
        size = np.repeat(sizes.index, sizes)
        k = np.concatenate([infected(n, households) for n, households in sizes.items()])
        positive = generator.binomial(k, 0.8) + generator.binomial(size - k, 0.01)
        return pd.DataFrame({"size": size, "infected": positive})

    return Design(
        model, (survey() for _ in range(count)), {"sensitivity": 0.8, "specificity": 0.99}
    )


DESIGNS: dict[str, Callable[[int], Design]] = {
    "epidemics": epidemics,
    "sparse": sparse,
    "w0": lambda count: sparse(count, w=0.0, b=1.4),
}


def truth(model: hhjax.Model) -> pd.Series:
    f = float(scf.endemic_level(model))
    values = {"w": model.w, "b": model.b, "f": f, "R_star": float(scf.reproduction_number(model))}
    return pd.Series(values | {"share_home": 1 - model.b * (1 - f) if model.w else 0.0})


def coverage(name: str, count: int) -> bool:
    """A quantity that gets no interval counts as not covered."""
    model, surveys, keys = DESIGNS[name](count)
    true, covered, rejected, failed = truth(model), [], [], 0
    for survey in surveys:
        fit = hhjax.fit(survey, **keys).sel(parameter=list(true.index))
        failed += not fit["converged"]
        covered.append((fit["lower"].values <= true + 1e-9) & (true - 1e-9 <= fit["upper"].values))
        rejected.append([fit["deviance_p_value"] <= 0.05, fit["w0_p_value"] <= 0.05])
    shares = pd.DataFrame(covered).mean()
    poor_fit, w_above_0 = np.sum(rejected, axis=0) / count
    print(f"{name}: {count} simulated surveys, {failed} failed")
    print("  coverage:", ", ".join(f"{key} {share:.1%}" for key, share in shares.items()))
    print(f"  rejected at 5%: the model in {poor_fit:.1%}, w = 0 in {w_above_0:.1%}")
    # At w = 0 the interval can miss on one side only, so it covers about 97.5%.
    return bool(shares.between(0.92, 0.98 if model.w else 1).all())


def people(path: Path) -> bool:
    passed = True
    for fixed, rates, log_likelihood in PEOPLE_REFERENCES:
        started = time.perf_counter()
        fit = hhjax.fit(path, fixed=fixed, sensitivity=0.8, specificity=0.99)
        found = fit["estimate"].sel(parameter=list(rates)).values
        error = np.abs(found / list(rates.values()) - 1).max()
        gap = abs(float(fit["log_likelihood"]) - log_likelihood)
        print(
            f"{', '.join(rates)}: rates within {error:.1e}, log-likelihood within {gap:.1e}, "
            f"{time.perf_counter() - started:.0f} s"
        )
        passed &= bool(error < 1e-3 and gap < 1e-3)
    return passed


def main() -> bool:
    parser = argparse.ArgumentParser(description="Measure how far the fit can be trusted.")
    commands = parser.add_subparsers(dest="command", required=True)
    covering = commands.add_parser("coverage", help="how often the 95%% intervals hold the truth")
    covering.add_argument("--design", choices=DESIGNS, help="one design instead of all")
    covering.add_argument("--surveys", type=int, default=500)
    commands.add_parser("people", help="the ESBL reference fits").add_argument("path", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hhjax.ResultWarning)
    if arguments.command == "coverage":
        names = [arguments.design] if arguments.design else DESIGNS
        outcomes = [coverage(name, arguments.surveys) for name in names]
        return all(outcomes)
    return people(arguments.path)


if __name__ == "__main__":
    with jax.enable_x64(True):
        sys.exit(0 if main() else 1)
