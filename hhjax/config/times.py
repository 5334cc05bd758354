"""The sample times that a config asks for."""

import math
from typing import Any, NamedTuple

import numpy as np

from hhjax import limits
from hhjax.config.sections import Config
from hhjax.config.values import expand, tidy
from hhjax.errors import SettingError

_FEWEST_IN_PERIOD = 12  # samples, by default


class Times(NamedTuple):
    samples: np.ndarray
    t_max: float
    resolved: dict[str, Any]  # the `simulation` keys that give them


def season_period(config: Config) -> float | None:
    if config.model.season is not None:
        return config.model.season.period
    return config.fitted and config.fitted.period


def _default_step(config: Config) -> float:
    shared = config.model.gamma
    rates = [shared if case.gamma is None else case.gamma for case in config.cases.values()]
    first, *others = rates or [shared]
    if not isinstance(first, float) or any(other != first for other in others):
        raise SettingError(
            "simulation.sample_every",
            "has no default when gamma has several values. Give sample_every or times.",
        )
    period = season_period(config)
    if period is None or period * first < 1:
        return 1 / first
    steps = math.ceil(period * first * (1 - 1e-12))  # so that samples cover each period alike
    return period / (steps * math.ceil(_FEWEST_IN_PERIOD / steps))


def _differ_by_rounding(one: float, other: float) -> bool:
    """As a long sum of steps rounds in 64 bits, or a few operations do in JAX's default 32."""
    is_single = any(float(np.float32(time)) == time and time % 1 for time in (one, other))
    are_whole = not (one % 1 or other % 1)
    return not are_whole and math.isclose(one, other, rel_tol=3e-7 if is_single else 1e-10)


def _listed(config: Config) -> Times:
    given = config.simulation
    if given.sample_every is not None:
        raise SettingError("simulation.times", "cannot go with sample_every. Keep one of the two.")
    samples = np.atleast_1d(expand(given.times))
    if (np.diff(samples) <= 0).any():
        raise SettingError("simulation.times", "must rise from first to last. Sort them.")
    t_max = float(samples[-1]) if given.t_max is None else given.t_max
    written = given.times
    if _differ_by_rounding(float(samples[-1]), t_max) and (samples[:-1] < t_max).all():
        samples[-1] = t_max
        written = samples.tolist() if isinstance(written, list) else written
    if samples[-1] > t_max:
        raise SettingError(
            "simulation.times", f"reach {samples[-1]:.12g}, past t_max = {t_max:.12g}. Raise t_max."
        )
    return Times(samples, t_max, {"t_max": t_max, "times": written})


def _regular_grid(config: Config) -> tuple[float, int]:
    t_max = config.simulation.t_max
    step = config.simulation.sample_every or _default_step(config)
    steps = math.floor(t_max / step * (1 + 1e-12))  # 0.3 / 0.1 is just short of 3
    if steps > limits.SAMPLES:
        raise SettingError(
            "simulation.sample_every",
            f"steps of {step:g} up to t_max = {t_max:g} make more than {limits.SAMPLES:,} "
            "samples. Raise sample_every.",
        )
    return step, steps + 1


def check_sample_count(config: Config) -> None:
    if config.simulation.times is None and config.simulation.t_max is not None:
        _regular_grid(config)


def sample_times(config: Config) -> Times:
    if config.simulation.times is not None:
        return _listed(config)
    if (t_max := config.simulation.t_max) is None:
        raise SettingError("simulation.t_max", "is missing. Give t_max or times.")
    step, count = _regular_grid(config)
    samples = np.minimum(tidy(step * np.arange(count)), t_max)
    return Times(samples, t_max, {"t_max": t_max, "sample_every": step})
