"""The critical exponents, measured and not assumed.

`delta` is the power of the decay that the search found. For the other two, rings of four sizes run
at the threshold from everyone infected until they die: the time that takes grows as `m^z`, and the
mean of `f` over it falls as `m^(-beta / nu)`. Each error includes that of `b_c`, and the part of
the change from the smaller sizes that noise does not explain. On a torus the side stands for `m`.
A power that clearly changes with the sizes is withheld.
"""

import math
from typing import Any

import numpy as np

from hhjax.ensemble.critical.rounds import SPREAD, CriticalScales, Rounds, excess, regress
from hhjax.ensemble.critical.search import Stage
from hhjax.ensemble.resampling import jackknife_error
from hhjax.ensemble.task import Protocol, Recording

_ROUNDS = 4  # for each size
_SMALLEST = 1 / 32  # of the search's ring, or twice that of its side; each further one doubles
_MOST_BEND = 0.1  # of a power, from the smaller sizes to the larger; with more it is no power yet


def _until_extinct(rounds: Rounds, m: int, log_b: np.ndarray, stage: Stage) -> np.ndarray:
    """By b and replica: the time to extinction, and the integral of `f` over it."""
    t_max = 100 * stage.duration
    protocol = Protocol(rounds.seed, np.zeros(1), t_max, recording=Recording(infected=False))
    found = rounds.run(m, log_b, protocol)
    times, events = (
        np.stack([arrays[k] for arrays in found]) for k in ("extinction_time", "events")
    )
    people = m * rounds.point.n
    recoveries = (events + people) / 2  # their mean is gamma times the integral of the infected
    return np.stack([times, recoveries / (rounds.point.gamma * people)], axis=-1)


def _power(sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over the largest three sizes, and its change from the smallest three, for each replicate."""
    large, small = (
        np.polyfit(np.log(sizes[s]), np.log(values[s]), 1)[0] for s in (slice(1, 4), slice(3))
    )
    return np.stack([large, large - small])


def measure_exponents(rounds: Rounds, stage: Stage) -> dict[str, Any]:
    centre = stage.log_b[0]
    dimensions = CriticalScales(rounds.point).dimensions
    smallest = _SMALLEST * dimensions * stage.m ** (1 / dimensions)
    sides = math.ceil(max(smallest, 4 * int(rounds.point.L))) * 2 ** np.arange(4)
    sizes = sides**dimensions
    log_b = np.tile(centre + stage.width / 4 * SPREAD, _ROUNDS)  # just enough to see the slope in b
    fits = [regress(log_b, _until_extinct(rounds, int(m), log_b, stage), 1) for m in sizes]

    def scaling(at: float) -> dict[str, np.ndarray]:
        times, integrals = np.moveaxis(np.stack([fit(np.array(at)) for fit in fits]), -1, 0)
        return {"scaling_time": times, "scaling_f": integrals / times}

    at, moved = scaling(centre), scaling(centre + stage.se)
    results: dict[str, Any] = {"scaling_m": sizes}
    for name, variable, sign in (("z", "scaling_time", 1), ("beta_over_nu", "scaling_f", -1)):
        if not np.isfinite(at[variable]).all():  # some replica outlived t_max
            at[variable] = moved[variable] = np.full_like(at[variable], np.nan)
        power, change = _power(sides, at[variable])
        shift = _power(sides, moved[variable])[0, 0] - power[0]
        if abs(change[0]) - 3 * jackknife_error(change[1:]) > _MOST_BEND * abs(power[0]):
            power = np.full_like(power, np.nan)
        results |= {
            name: sign * power[0],
            f"{name}_se": math.hypot(jackknife_error(power[1:]), shift, excess(change)),
            variable: at[variable][:, 0],
            f"{variable}_se": jackknife_error(at[variable].T[1:]),
        }
    return results | {"delta": stage.delta[0], "delta_se": stage.delta_se}
