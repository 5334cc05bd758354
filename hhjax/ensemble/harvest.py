"""A task's arrays while its replicas finish, and its checkpoint."""

import numpy as np
from numpy.typing import ArrayLike

from hhjax.ensemble.lanes import Lanes, Shape
from hhjax.ensemble.task import Protocol, Task
from hhjax.workspace import Arrays

_SUMS = ("origin", "total", "total_early", "total_squared", "household_squares", "restarts")


def _pair_sums(power: np.ndarray, shape: Shape) -> np.ndarray:
    """The sum of `k[i] * k[i + d]` round the ring and over the window, for each distance `d`."""
    m = shape.engine.m
    straight, distance = np.fft.irfft(power, shape.fft_size), np.arange(m // 2 + 1)
    # The true sums are whole, so rounding removes any trace of how the transforms were grouped.
    return np.rint(straight[:, distance] + straight[:, m - distance])


def results(lanes: Lanes, chosen: np.ndarray, pace: float, shape: Shape, samples: int) -> Arrays:
    """A row for each of these finished lanes."""

    def rows(array: ArrayLike) -> np.ndarray:
        return np.asarray(array)[chosen]

    state, log = lanes
    samples_alive = np.minimum(rows(log.sample), samples)
    found = {name: rows(getattr(log, name)) for name in _SUMS} | {
        "samples_alive": samples_alive,
        "events": rows(state.events),
        "extinction_time": np.where(rows(state.infected) == 0, rows(state.clock) / pace, np.nan),
    }
    for name in ("infected", "households"):
        if getattr(shape.recording, name):
            found[name] = np.asarray(getattr(log, name))[chosen, :samples]
            found[name][np.arange(samples) >= samples_alive[:, None]] = 0
    if shape.recording.covariance:
        found["pair_sums"] = _pair_sums(rows(log.power), shape)
    return found


class OpenTask:
    """A task that a batch has begun. Its replicas are numbered from 0 here."""

    def __init__(self, task: Task, protocol: Protocol, checkpoint: Arrays | None) -> None:
        saved = checkpoint or {}
        self.task = task
        self.streams = task.streams(protocol.seed)
        self.seconds = protocol.seconds(task.point)
        self.is_done = saved.get("is_done", np.zeros(task.size, bool))
        self.arrays = {
            k.removeprefix("done_"): v for k, v in saved.items() if k.startswith("done_")
        }
        # Replicas that a checkpoint caught midway, and their lanes' arrays.
        self.paused = saved.get("paused", np.zeros(0, int))
        self.paused_rows = [saved[f"lane_{i}"] for i in range(sum("lane_" in k for k in saved))]
        self.unstarted = np.setdiff1d(np.flatnonzero(~self.is_done), self.paused)

    @property
    def waiting(self) -> int:
        return len(self.paused) + len(self.unstarted)

    def take_paused(self, most: int) -> tuple[np.ndarray, list[np.ndarray]]:
        taken = self.paused[:most], [rows[:most] for rows in self.paused_rows]
        self.paused, self.paused_rows = self.paused[most:], [r[most:] for r in self.paused_rows]
        return taken

    def take_unstarted(self, most: int) -> np.ndarray:
        taken, self.unstarted = self.unstarted[:most], self.unstarted[most:]
        return taken

    def finish(self, replicas: np.ndarray, found: Arrays) -> None:
        for name, rows in found.items():
            if name not in self.arrays:
                self.arrays[name] = np.zeros((self.task.size, *rows.shape[1:]), rows.dtype)
            self.arrays[name][replicas] = rows
        self.is_done[replicas] = True

    def checkpoint(self, running: np.ndarray, rows: list[np.ndarray]) -> Arrays:
        """It holds replicas, not a batch, so that any machine can go on from it."""
        if len(self.paused):
            running = np.concatenate([running, self.paused])
            rows = [np.concatenate(pair) for pair in zip(rows, self.paused_rows, strict=True)]
        return (
            {"is_done": self.is_done, "paused": running}
            | {f"done_{name}": values for name, values in self.arrays.items()}
            | {f"lane_{index}": values for index, values in enumerate(rows)}
        )
