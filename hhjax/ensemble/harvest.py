"""What is kept of finished lanes, and a task's arrays while its replicas finish."""

from typing import Any

import jax
import numpy as np

from hhjax.ensemble import spectra
from hhjax.ensemble.checkpoints import Saved
from hhjax.ensemble.lanes import Lanes, Shape, of_chosen
from hhjax.ensemble.task import Protocol, Task
from hhjax.workspace import Arrays

_SUMS = ("origin", "total", "total_early", "total_squared", "household_squares", "restarts")
_KEPT = (*_SUMS, "sample", "balance", "kind_totals", "power", "infected", "households")
_COSTS = "doses", "tests"

_on_device = jax.jit(of_chosen)


def _rows(arrays: dict[str, Any], chosen: np.ndarray) -> Arrays:
    """Only these rows leave a GPU. On a CPU, NumPy sees the arrays with no copy."""
    if (device := arrays["sample"].device) == "cpu" or device.platform == "cpu":
        return {name: np.asarray(array)[chosen] for name, array in arrays.items()}
    padded = np.resize(
        chosen, 4 ** -(-(len(chosen) - 1).bit_length() // 2)
    )  # few lengths to compile
    found = jax.device_get(_on_device(arrays, padded))
    return {name: np.array(rows[: len(chosen)]) for name, rows in found.items()}


def _group_totals(shape: Shape, rows: Arrays, counted: np.ndarray) -> np.ndarray:
    engine = shape.engine
    if engine.is_uniform:  # one type of member
        return engine.group_totals((rows["origin"] * counted + rows["total"])[:, None])
    return engine.group_totals(rows["kind_totals"])


def results(
    lanes: Lanes, chosen: np.ndarray, pace: np.ndarray, shape: Shape, protocol: Protocol
) -> Arrays:
    """A row for each of these finished lanes."""
    engine = shape.engine
    recording = shape.recording
    state, log, own = lanes
    wanted = {name: getattr(log, name) for name in _KEPT}
    wanted |= {"events": state.events, "clock": state.clock, "final": state.infected}
    wanted |= {name: getattr(state, name) for name in ("burden", *_COSTS)}
    wanted["distance_sums"] = log.distance_sums
    if engine.is_arranged and recording.households:
        wanted["household_sizes"] = own["sizes"]
    rows = _rows(wanted, chosen)
    first, _, samples = protocol.window
    samples_alive = np.minimum(rows["sample"], samples)
    is_dead = rows["final"] == 0
    found = {name: rows[name] for name in (*_SUMS, "events", "household_sizes") if name in rows} | {
        "samples_alive": samples_alive,
        "extinction_time": np.where(is_dead & (not engine.is_open), rows["clock"] / pace, np.nan),
    }
    if "household_sizes" in found:
        found["household_sizes"] = engine.by_household(found["household_sizes"])
    if recording.infected:
        found["infected"] = rows["infected"][:, :samples]
    if recording.households:
        found["households"] = engine.by_household(rows["households"][:, :samples])
    for name in {"infected", "households"} & found.keys():
        found[name][np.arange(samples) >= samples_alive[:, None]] = 0
    if recording.spreading:
        found["distance_squares"] = rows["distance_sums"][:, :samples]
    if recording.covariance:
        found["pair_sums"] = spectra.pair_sums(shape, rows["power"])
    if engine.has_groups:
        found["group_totals"] = _group_totals(shape, rows, np.maximum(samples_alive - first, 0))
    if engine.is_driven or recording.infections:
        found["final_infected"] = rows["final"]
        found["infections"] = engine.infections(rows["events"], rows["final"] + rows["balance"])
    if engine.is_driven:
        found["burden"] = rows["burden"] / pace + rows["final"] * protocol.t_max
        found |= {name: rows[name] for name in _COSTS}
    return found


class OpenTask:
    """A task that a batch has begun. Its replicas are numbered from 0 here."""

    def __init__(self, task: Task, protocol: Protocol, pool: int, saved: Saved | None) -> None:
        self.task = task
        whole = task.in_whole_pools(pool)
        self.streams = whole.streams(protocol.seed)
        self.seconds = protocol.seconds(task.point) * task.size / whole.size
        self.is_done = np.zeros(whole.size, bool)
        self.arrays: Arrays = {}
        # Replicas that a checkpoint caught midway, and their lanes' arrays.
        self.paused, self.paused_rows = (
            (saved.paused, saved.rows) if saved else (np.zeros(0, int), [])
        )
        if saved and len(saved.done):
            self.finish(saved.done, saved.arrays)
        is_waiting = ~self.is_done
        is_waiting[self.paused] = False
        self.unstarted = np.flatnonzero(is_waiting)

    @property
    def waiting(self) -> int:
        return len(self.paused) + len(self.unstarted)

    @property
    def results(self) -> Arrays:
        return {name: rows[: self.task.size] for name, rows in self.arrays.items()}

    def take_paused(self, most: int) -> tuple[np.ndarray, list[np.ndarray]]:
        taken = self.paused[:most], [rows[:most] for rows in self.paused_rows]
        self.paused = self.paused[most:]
        self.paused_rows = [r[most:] for r in self.paused_rows]
        return taken

    def take_unstarted(self, most: int) -> np.ndarray:
        taken = self.unstarted[:most]
        self.unstarted = self.unstarted[most:]
        return taken

    def finish(self, replicas: np.ndarray, found: Arrays) -> None:
        for name, rows in found.items():
            if name not in self.arrays:
                self.arrays[name] = np.zeros((self.is_done.size, *rows.shape[1:]), rows.dtype)
            self.arrays[name][replicas] = rows
        self.is_done[replicas] = True

    def saved(self, running: np.ndarray, rows: list[np.ndarray]) -> Saved:
        if len(self.paused):
            running = np.concatenate([running, self.paused])
            rows = [np.concatenate(pair) for pair in zip(rows, self.paused_rows, strict=True)]
        done = np.flatnonzero(self.is_done)
        return Saved(
            done, {name: array[done] for name, array in self.arrays.items()}, running, rows
        )
