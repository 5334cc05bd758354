"""The quasi-stationary susceptibility of one finite population against `b`, point by point."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hhjax.engines import engine_for
from hhjax.ensemble.critical.rounds import Rounds, rounded_b, with_b
from hhjax.ensemble.localisation import has_parts
from hhjax.ensemble.pools import AMPLE_POOL, FEWEST_POOLS
from hhjax.ensemble.scatter import BIASES_COVERED, Scatter
from hhjax.ensemble.summaries import summarize
from hhjax.ensemble.susceptibility import fluctuations
from hhjax.ensemble.task import Protocol, Recording
from hhjax.model.links import Graph
from hhjax.model.point import Point
from hhjax.workspace import Arrays

SAMPLES = 127, 1023, 8191, 65535, 524287  # few, as each is a program to compile
SETTLED_MEMORY = 0.2  # the burn-in is then 7 correlation times or more
_BURN_IN = 0.25  # of a run
_SETTLED_DRIFT = 0.05  # of log f, if it is more than noise
_STREAMS = 2**24  # for each round
_EVENT_SECONDS = 1.5e-8
_HOUSEHOLD_SECONDS = 1e-9  # in each restart


class Effort(NamedTuple):
    duration: float
    replicas: int
    samples: int = SAMPLES[0]

    @classmethod
    def first(cls, point: Point, duration: float) -> "Effort":
        """Pools are ample wherever a small one could lose the part that lasts longest."""
        is_uneven = isinstance(point.layout.links, Graph) or has_parts(point)
        needs_pools = is_uneven and not engine_for(point).is_arranged
        return cls(duration, FEWEST_POOLS * (AMPLE_POOL if needs_pools else 4))

    def protocol(self, seed: int) -> Protocol:
        t_max = float(f"{self.duration:.3g}")
        burn_in = _BURN_IN * t_max
        return Protocol(
            seed,
            np.linspace(burn_in, t_max, self.samples),
            t_max,
            burn_in,
            recording=Recording(infected=False),
            quasi_stationary=True,
            replicas=self.replicas,
        )


class CurvePoint(NamedTuple):
    """What one run shows. In a curve, each field is an array over rising `b`."""

    log_b: Any
    f: Any
    f_se: Any
    chi: Any
    chi_se: Any
    moment_ratio: Any
    moment_ratio_se: Any
    noise: Any  # of log chi
    bias: Any  # of the same
    drift: Any  # of log f, from the earlier half of the window to the later
    drift_se: Any
    memory: Any  # as in `Fluctuations`
    duration: Any
    seconds: Any  # its cost by a formula, which is the same on every machine

    @property
    def is_settled(self) -> Any:
        is_steady = abs(self.drift) < np.maximum(4 * self.drift_se, _SETTLED_DRIFT)
        return is_steady & (self.memory < SETTLED_MEMORY)


def as_curve(readings: Sequence[CurvePoint]) -> CurvePoint:
    return CurvePoint(*np.reshape(sorted(readings), (-1, len(CurvePoint._fields))).T)


def _reading(replicas: Arrays, point: Point, protocol: Protocol, log_b: float) -> CurvePoint:
    level = summarize(replicas, point, protocol)
    found = fluctuations(replicas, protocol, Scatter(replicas, point, protocol))
    drift = level["f_drift"] / level["f"]
    drift_se = level["f_drift_se"] / level["f"]
    # A run that has not forgotten its start is off by about its drift.
    remembered = BIASES_COVERED * math.sqrt(max(drift**2 - (2 * drift_se) ** 2, 0))
    chi = max(found.chi, 1 / (protocol.replicas * len(protocol.times)))  # if nothing ever changed
    restarts = int(replicas["restarts"].sum())
    return CurvePoint(
        log_b=log_b,
        f=level["f"],
        f_se=math.hypot(level["f_se"], remembered * level["f"]),
        chi=chi,
        chi_se=math.hypot(found.chi_se, remembered * chi, chi - found.chi),
        moment_ratio=found.moment_ratio,
        moment_ratio_se=math.hypot(found.moment_ratio_se, remembered * (found.moment_ratio - 1)),
        noise=found.chi_noise / chi if found.chi else 1.0,
        bias=found.chi_bias / chi,
        drift=drift,
        drift_se=drift_se,
        memory=found.memory,
        duration=protocol.t_max,
        seconds=_EVENT_SECONDS * int(replicas["events"].sum())
        + _HOUSEHOLD_SECONDS * (point.m + 100) * restarts,
    )


class Sampler:
    """Runs one population at any `b`, from everyone infected, and keeps what each run showed."""

    def __init__(self, rounds: Rounds) -> None:
        self.rounds = rounds
        self.point = rounds.point
        self.seconds = 0.0

    def measure(self, log_b: np.ndarray, effort: Effort) -> list[CurvePoint]:
        protocol = effort.protocol(self.rounds.seed)
        runs = self.rounds.run_on(self.point, log_b, protocol, effort.replicas, _STREAMS)
        readings = [
            _reading(replicas, with_b(self.point, b), protocol, math.log(b))
            for replicas, b in zip(runs, map(rounded_b, log_b), strict=True)
        ]
        self.seconds += sum(reading.seconds for reading in readings)
        return readings
