"""One weighted ensemble. Repeats share their settings, and no random number."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hhjax.ensemble.lifetime.advance import Moved, WalkerKernel
from hhjax.ensemble.lifetime.coordinate import Coordinate
from hhjax.ensemble.lifetime.resample import resample
from hhjax.kernels.streams import Stream, mix, replica_streams

_WEIGHTLESS = -1e4  # the log weight with which a repeat goes on once all its walkers are dead


class StagePlan(NamedTuple):
    walkers: int
    span: float  # the time between resamplings
    steps: int
    decay: float  # the expected rate of extinction, by which the weights are made up


@dataclasses.dataclass
class Repeat:
    """The weights of the walkers estimate the chances of a path from the start, without bias.

    They are never scaled to add up to 1, which would bias a short lifetime by 1 / walkers.
    """

    censuses: np.ndarray
    log_weights: np.ndarray
    # The rest count from the start of a stage.
    steps: Any = 0
    log_deaths: Any = -np.inf  # the weight that has died out
    log_exposure: Any = -np.inf  # the weight times the time that it has lived

    def _resampled(self, coordinate: Coordinate, streams: Stream) -> np.ndarray:
        uniforms = (mix(streams.position) >> np.uint64(11)) * 2.0**-53  # no path uses this word
        parents, self.log_weights = resample(coordinate(self.censuses), self.log_weights, uniforms)
        return self.censuses.take(parents, 0)

    def _tally(self, moved: Moved, stage: StagePlan) -> None:
        logs = self.log_weights
        top = self.log_weights.max()
        exposure = top + np.log(np.sum(np.exp(logs - top) * moved.lived))
        self.log_exposure = np.logaddexp(self.log_exposure, exposure)
        self.log_deaths = np.logaddexp.reduce(logs[~moved.is_alive], initial=self.log_deaths)
        self.steps = self.steps + 1
        if len(alive := np.flatnonzero(moved.is_alive)):
            self.censuses = moved.censuses.take(alive, 0)
            self.log_weights = logs[alive] + stage.decay * stage.span
        else:
            self.censuses = self.censuses[:1]
            self.log_weights = np.array([top + _WEIGHTLESS])


def step(
    repeats: Mapping[str, Repeat],
    stage: StagePlan,
    kernel: WalkerKernel,
    coordinate: Coordinate,
    device: Any,
) -> None:
    """Resample and advance these repeats. Each name is new in each stage, and seeds the streams."""
    lanes = np.arange(stage.walkers)
    streams = [replica_streams(f"{name} {each.steps}", lanes) for name, each in repeats.items()]
    censuses = [
        each._resampled(coordinate, own)
        for each, own in zip(repeats.values(), streams, strict=True)
    ]
    joined = Stream(*map(np.concatenate, zip(*streams, strict=True)))
    moved = kernel.advance(np.concatenate(censuses), joined, stage.span, device)
    for index, each in enumerate(repeats.values()):
        rows = slice(index * stage.walkers, (index + 1) * stage.walkers)
        each._tally(Moved(*(values[rows] for values in moved)), stage)
