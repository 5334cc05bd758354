"""One worker's batch: it fills idle lanes from a queue of tasks, and narrows as they run out."""

import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from hhjax.ensemble import harvest, history
from hhjax.ensemble.admission import Orders, Schedule
from hhjax.ensemble.checkpoints import Checkpoints, Saved
from hhjax.ensemble.groups import TaskGroup
from hhjax.ensemble.harvest import OpenTask
from hhjax.ensemble.lanes import Lanes, Shape, empty_lanes, lanes_first
from hhjax.ensemble.programs import compiled
from hhjax.ensemble.task import Protocol
from hhjax.kernels.state import LaneRates
from hhjax.kernels.streams import Stream
from hhjax.model.point import Point
from hhjax.workspace import Stopped, Workspace

CALL_SECONDS = 0.2  # how long a stop or a progress report may have to wait
CHECKPOINT_SECONDS = 60.0
_COMPILE_SECONDS = 1.0

# A narrower batch needs a new program. It is compiled once going without it has cost as much.
_wasted: dict[tuple[Shape, int], float] = defaultdict(float)

_IDLE = -1


class Share(NamedTuple):
    """One worker's part in a group of tasks that can share a batch."""

    group: TaskGroup
    shape: Shape
    replicas: int


def lane_rates(shape: Shape, point: Point, row: int = 0) -> LaneRates:
    """`row` is the point's, in the `points` of the batch's table."""
    rates = shape.engine.rates(point) | {"point": np.int32(row)}
    recovery_ticks = rates["pace"] / np.max(point.gamma)
    return rates | {"shortest_generation": history.SHORTEST_GENERATION * recovery_ticks}


class Batch:
    def __init__(
        self, share: Share, protocol: Protocol, workspace: Workspace, checkpoints: Checkpoints
    ) -> None:
        self.share = share
        self.group = share.group
        self.queue = share.group.tasks
        self.shape = share.shape
        self.protocol = protocol
        self.workspace = workspace
        self.checkpoints = checkpoints
        self.open: dict[int, OpenTask] = {}
        self.newest = _IDLE  # only the task that was opened last has replicas that wait
        self.blocks = 2
        self.point = self.group.example.point  # the last that was given lanes, with its rates
        self.point_rates = lane_rates(self.shape, self.point, self.group.row(self.point))

    def run(self, width: int, device: Any) -> None:
        self.device = device
        width = max(width // self.shape.pool, 1) * self.shape.pool
        schedule = Schedule.of(self.protocol, self.shape)
        table = self.group.table()
        self.schedule, self.table = jax.device_put((schedule, table), device)
        self.lanes = jax.device_put(self._empty(width), device)
        self.rates = {name: np.full(width, rate) for name, rate in self.point_rates.items()}
        self.owner = np.full(width, _IDLE)
        self.replica = np.zeros(width, int)
        self.owed = np.zeros(width)  # the seconds of each lane's replica that are not yet credited
        self.seconds = np.zeros(width)
        next_checkpoint = time.monotonic() + CHECKPOINT_SECONDS
        while True:
            fresh, stream = self._fill()
            if not self.open:
                return
            seconds = self._advance(fresh, stream)
            self._collect()
            if self.workspace.stop.is_set():
                self._checkpoint()
                raise Stopped
            if (now := time.monotonic()) > next_checkpoint:
                self._checkpoint()
                # Large states are saved less often, to keep saving under 5% of the time.
                next_checkpoint = now + max(CHECKPOINT_SECONDS, 20 * (time.monotonic() - now))
            if not self.shape.is_compiled:  # where an idle lane costs nothing
                self._narrow(seconds)

    def _empty(self, width: int) -> Lanes:
        return empty_lanes(self.shape, width, self.point_rates, self.table)

    @property
    def _is_waiting(self) -> bool:
        return self.newest in self.open and self.open[self.newest].waiting > 0

    @property
    def _has_more(self) -> bool:
        return bool(self.queue) or self._is_waiting

    def _next_task(self) -> OpenTask | None:
        """The newest open task, once it has replicas that wait for a lane."""
        if not self._is_waiting:
            try:
                task = self.queue.popleft()
            except IndexError:
                return None
            self.newest += 1
            opened = OpenTask(task, self.protocol, self.shape.pool, self._resumed(task.name))
            self.workspace.credit(opened.seconds * opened.is_done.sum())
            self.open[self.newest] = opened
        return self.open[self.newest]

    def _resumed(self, name: str) -> Saved | None:
        """Its rows are fitted to this batch, whose lists may have more or less spare room."""
        if (saved := self.checkpoints.load(name)) is None:
            return None
        fitted = lanes_first(self._empty(len(saved.paused) or 1))
        for new, old in zip(fitted, saved.rows, strict=True):
            common = tuple(map(slice, np.minimum(new.shape, old.shape)))
            new[common] = old[common]
        return saved._replace(rows=[rows[: len(saved.paused)] for rows in fitted])

    def _fill(self) -> tuple[np.ndarray, Stream]:
        fresh = np.zeros(self.owner.size, bool)
        stream = Stream(*np.zeros((2, fresh.size), np.uint64))
        # Lanes beyond its share would take replicas from the other workers.
        idle = np.flatnonzero(self.owner[: self.share.replicas] == _IDLE)
        host = None
        while len(idle) and (task := self._next_task()):
            if len(task.paused):
                host = host or jax.tree.map(np.array, self.lanes)
                replicas, rows = task.take_paused(len(idle))
                lanes = idle[: len(replicas)]
                for array, saved in zip(lanes_first(host), rows, strict=True):
                    array[lanes] = saved
            else:
                replicas = task.take_unstarted(len(idle))
                lanes = idle[: len(replicas)]
                fresh[lanes] = True
                for array, source in zip(stream, task.streams, strict=True):
                    array[lanes] = source[replicas]
            idle = idle[len(replicas) :]
            self.owner[lanes] = self.newest
            self.replica[lanes] = replicas
            self.seconds[lanes] = self.owed[lanes] = task.seconds
            if task.task.point is not self.point:
                self.point = task.task.point
                self.point_rates = lane_rates(self.shape, self.point, self.group.row(self.point))
            for name, rate in self.point_rates.items():
                self.rates[name][lanes] = rate
        if host:
            self.lanes = jax.device_put(host, self.device)
        return fresh, stream

    def _advance(self, fresh: np.ndarray, stream: Stream) -> float:
        """Run for about CALL_SECONDS, or until enough lanes can be refilled."""
        width = fresh.size
        is_idle = self.owner == _IDLE
        idle = is_idle.sum() + max(width // 32, 1) if self._has_more else width
        if self.shape.is_compiled and self.device.platform != "cpu":
            engine = self.shape.engine
            self.blocks = max(self.blocks, engine.fewest_gpu_attempts // engine.block_length)
        orders = Orders(fresh, stream, np.int32(self.blocks), np.int32(idle))
        arguments = self.lanes, orders, self.rates, self.table, self.schedule
        program = compiled(self.shape, self.device, arguments)
        started = time.perf_counter()
        self.lanes, blocks = program(*arguments)
        done = float(blocks)
        seconds = time.perf_counter() - started
        may_narrow = not self.shape.is_compiled and not self._has_more and is_idle.any()
        fitting = CALL_SECONDS / (4 if may_narrow else 1) * done / max(seconds, 1e-4)
        self.blocks = int(np.clip(fitting, 1, min(8 * self.blocks, 2**24)))
        return seconds

    def _by_task(self, lanes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The key of each task among these lanes, and its places in their list."""
        order = np.argsort(self.owner[lanes], kind="stable")
        keys, firsts = np.unique(self.owner[lanes[order]], return_index=True)
        return zip(keys.tolist(), np.split(order, firsts)[1:], strict=True)

    def _collect(self) -> None:
        state, log, _ = self.lanes
        sample, infected, clock = jax.device_get((log.sample, state.infected, state.clock))
        is_over = sample > len(self.protocol.times)
        if not self.shape.engine.is_open:
            is_over |= infected == 0
        elapsed = clock / (self.rates["pace"] * max(self.protocol.t_max, 1e-30))
        owed = np.where(is_over, 0, self.seconds * np.maximum(1 - elapsed, 0))
        self.workspace.credit((self.owed - owed).sum())
        self.owed = owed
        # A replica keeps its lane while its pool may restart from its history.
        is_over = is_over.reshape(-1, self.shape.pool).all(1).repeat(self.shape.pool)
        if not len(over := np.flatnonzero(is_over & (self.owner != _IDLE))):
            return
        pace = self.rates["pace"][over]
        found = harvest.results(self.lanes, over, pace, self.shape, self.protocol)
        for key, own in self._by_task(over):
            task = self.open[key]
            task.finish(self.replica[over[own]], {name: rows[own] for name, rows in found.items()})
            if task.is_done.all():
                self.workspace.save(task.task.name, task.results)
                self.checkpoints.forget(task.task.name)
                del self.open[key]
        self.owner[over] = _IDLE
        self.seconds[over] = 0

    def _checkpoint(self) -> None:
        if not self.workspace.durable or not self.open:
            return
        arrays = lanes_first(self.lanes)
        busy = np.flatnonzero(self.owner != _IDLE)
        lanes = {key: busy[own] for key, own in self._by_task(busy)}
        saved = {}
        for key, task in self.open.items():
            own = lanes.get(key, busy[:0])
            saved[task.task.name] = task.saved(self.replica[own], [array[own] for array in arrays])
        self.checkpoints.save(saved)

    def _narrow(self, seconds: float) -> None:
        """Drop idle lanes, once no replica is left to fill them."""
        busy = self.owner != _IDLE
        width = 1 << (max(int(busy.sum()), 8) - 1).bit_length()
        if width >= busy.size or not busy.any() or self._has_more:
            return
        _wasted[self.shape, width] += seconds * (1 - width / busy.size)
        if _wasted[self.shape, width] < _COMPILE_SECONDS:
            return
        kept = np.argsort(~busy, kind="stable")[:width]
        narrow = self._empty(width)
        for new, old in zip(lanes_first(narrow), lanes_first(self.lanes), strict=True):
            new[:] = old[kept]
        self.lanes = jax.device_put(narrow, self.device)
        self.rates = {name: rates[kept] for name, rates in self.rates.items()}
        self.owner = self.owner[kept]
        self.replica = self.replica[kept]
        self.owed = self.owed[kept]
        self.seconds = self.seconds[kept]
