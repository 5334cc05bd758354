"""What is to be simulated, and what comes back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hhjax.engines import Engine, Point, engine_for
from hhjax.engines.initial import Initial
from hhjax.ensemble.pools import pool_size
from hhjax.kernels.streams import Stream, replica_streams

# So that three steps of 0.1 are complete at t = 0.3.
SLACK = 1 + 1e-14


class Recording(NamedTuple):
    infected: bool = True
    households: bool = False
    covariance: bool = False
    infections: bool = False  # which a point with importation or interventions always records
    spreading: bool = False  # the cases' distances from the first of `Initial.households`


@dataclass(frozen=True, eq=False)
class Protocol:
    """How replicas start and are observed. It is the same at every point of a sweep."""

    seed: int
    times: np.ndarray
    t_max: float
    burn_in: float = 0.0
    initial: Initial = Initial()  # noqa: RUF009 (it is immutable)
    recording: Recording = Recording()  # noqa: RUF009
    quasi_stationary: bool = False
    replicas: int = 1  # at each point, for the size of quasi-stationary pools
    halfway: float | None = None  # where the window's later half starts, if not in its middle

    def pool(self, engine: Engine) -> int:
        """The number of replicas that depend on each other. A task holds whole pools."""
        return pool_size(engine, self.replicas) if self.quasi_stationary else 1

    @property
    def window(self) -> tuple[int, int, int]:
        """The first sample that summaries use, the first of their later half, and the end."""
        first = int(np.searchsorted(self.times, self.burn_in))
        end = len(self.times)
        if self.halfway is not None:
            return first, int(np.searchsorted(self.times, self.halfway)), end
        return first, (first + end) // 2, end

    def seconds(self, point: Point) -> float:
        """The estimated cost of one replica on one core."""
        engine = engine_for(point)
        rows = engine.census_shape[0]
        snapshots = (
            self.recording.households + self.recording.spreading + 4 * self.recording.covariance
        )
        per_sample = 5e-8 + 3e-9 * rows * (snapshots + 0.3 * (not engine.is_uniform))
        extra = 1e-6 + 1e-8 * rows * (1 + 10 * engine.is_arranged) + 3e-4 * self.quasi_stationary
        if point.season:
            extra += 5e-8 * self.t_max / point.season.part_length
        return engine.seconds(point) * self.t_max + per_sample * len(self.times) + extra

    def result_bytes(self, engine: Engine) -> int:
        """The size of one replica's arrays."""
        per_sample = np.dtype(engine.total_type).itemsize * self.recording.infected
        per_sample += 2 * engine.m * self.recording.households + 8 * self.recording.spreading
        pairs = 4 * engine.shape[0] if self.recording.covariance else 0
        return 104 + 8 * engine.kinds * engine.has_groups + per_sample * len(self.times) + pairs


class Task(NamedTuple):
    """Some replicas of one point. Its arrays, with a row for each, are saved under its name."""

    name: str
    point: Point
    first: int
    stop: int
    # For a steady start: the chances of each count, size by size, or of each state of the members.
    chances: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return self.stop - self.first

    def in_whole_pools(self, pool: int) -> "Task":
        """With the further replicas that fill its last pool. They run, and are not kept."""
        return self._replace(stop=self.stop + -self.size % pool)

    def streams(self, seed: int) -> Stream:
        return replica_streams(f"{seed} {self.point.identity}", np.arange(self.first, self.stop))
