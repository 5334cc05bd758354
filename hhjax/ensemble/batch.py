"""One worker's batch: it fills idle lanes from a queue of tasks, and narrows as they run out."""

import time
from collections import defaultdict, deque
from typing import Any

import jax
import numpy as np

from hhjax.engines import Point
from hhjax.engines.contract import Rates
from hhjax.engines.streams import Stream
from hhjax.ensemble import harvest, history, loop
from hhjax.ensemble.harvest import OpenTask
from hhjax.ensemble.lanes import Shape, empty_lanes, lanes_first
from hhjax.ensemble.programs import compiled
from hhjax.ensemble.task import Protocol, Task
from hhjax.workspace import Stopped, Workspace

CALL_SECONDS = 0.2  # how long a stop or a progress report may have to wait
CHECKPOINT_SECONDS = 60.0
_COMPILE_SECONDS = 1.0

# A narrower batch needs a new program. It is compiled once going without it has cost as much.
_wasted: dict[tuple[Shape, int], float] = defaultdict(float)

_IDLE = -1


def lane_rates(shape: Shape, point: Point) -> Rates:
    rates = shape.engine.rates(point)
    return rates | {"first_span": history.FIRST_SPAN * rates["pace"] / point.gamma}


class Batch:
    def __init__(
        self,
        queue: deque[Task],
        point: Point,
        protocol: Protocol,
        workspace: Workspace,
        shape: Shape,
    ) -> None:
        """`point` is any of the queue's; where the engine has a table, they are all one."""
        self.queue, self.point, self.protocol = queue, point, protocol
        self.workspace, self.shape = workspace, shape
        self.open: dict[int, OpenTask] = {}
        self.blocks = 2

    def run(self, width: int, device: Any) -> None:
        self.device = device
        self.schedule = jax.device_put(loop.Schedule.of(self.protocol, self.shape), device)
        self.table = jax.device_put(self.shape.engine.table(self.point), device)
        self.lanes = jax.device_put(empty_lanes(self.shape, width), device)
        self.rates = {k: np.full(width, v) for k, v in lane_rates(self.shape, self.point).items()}
        self.owner, self.replica = np.full(width, _IDLE), np.zeros(width, int)
        self.credited = np.zeros(width)  # the share of each lane's replica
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
            self._narrow(seconds)

    @property
    def _has_more(self) -> bool:
        return bool(self.queue) or any(task.waiting for task in self.open.values())

    def _next_task(self) -> int | None:
        """The key of an open task with replicas that wait for a lane."""
        newest = next(reversed(self.open), -1)
        if newest >= 0 and self.open[newest].waiting:
            return newest
        try:
            task = self.queue.popleft()
        except IndexError:
            return None
        opened = OpenTask(task, self.protocol, self.workspace.load(f"{task.name}.checkpoint"))
        self.workspace.credit(opened.seconds * opened.is_done.sum())
        self.open[newest + 1] = opened
        return newest + 1

    def _fill(self) -> tuple[np.ndarray, Stream]:
        fresh = np.zeros(self.owner.size, bool)
        stream = Stream(*np.zeros((2, fresh.size), np.uint64))
        idle, host = np.flatnonzero(self.owner == _IDLE), None
        while len(idle) and (key := self._next_task()) is not None:
            task = self.open[key]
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
            self.owner[lanes], self.replica[lanes], self.credited[lanes] = key, replicas, 0
            for name, rate in lane_rates(self.shape, task.task.point).items():
                self.rates[name][lanes] = rate
        if host:
            self.lanes = jax.device_put(host, self.device)
        return fresh, stream

    def _advance(self, fresh: np.ndarray, stream: Stream) -> float:
        """Run for about CALL_SECONDS, or until enough lanes can be refilled."""
        width = fresh.size
        idle = max(width // 32, 1) if self._has_more else width
        orders = loop.Orders(fresh, stream, np.int32(self.blocks), np.int32(idle))
        arguments = self.lanes, orders, self.rates, self.table, self.schedule
        program = compiled(self.shape, self.device, arguments)
        started = time.perf_counter()
        self.lanes, blocks = program(*arguments)
        done = int(blocks)
        seconds = time.perf_counter() - started
        is_draining = not self._has_more and (self.owner == _IDLE).any()  # so it may narrow soon
        fitting = CALL_SECONDS / (4 if is_draining else 1) * done / max(seconds, 1e-4)
        self.blocks = int(np.clip(fitting, 1, min(8 * self.blocks, 2**24)))
        return seconds

    def _collect(self) -> None:
        state, log = self.lanes
        samples, pace = len(self.protocol.times), self.rates["pace"]
        is_over = (np.asarray(log.sample) > samples) | (np.asarray(state.infected) == 0)
        elapsed = np.asarray(state.clock) / (pace * max(self.protocol.t_max, 1e-30))
        share = np.where(is_over, 1, np.minimum(elapsed, 1))
        for key, task in list(self.open.items()):
            own = np.flatnonzero(self.owner == key)
            self.workspace.credit(task.seconds * (share[own] - self.credited[own]).sum())
            if len(over := own[is_over[own]]):
                found = harvest.results(self.lanes, over, pace[over[0]], self.shape, samples)
                task.finish(self.replica[over], found)
                self.owner[over] = _IDLE
            if task.is_done.all():
                self.workspace.save(task.task.name, task.arrays)
                self.workspace.drop(f"{task.task.name}.checkpoint")
                del self.open[key]
        self.credited = share

    def _checkpoint(self) -> None:
        if not self.workspace.durable:
            return
        arrays = lanes_first(self.lanes)
        for key, task in self.open.items():
            own = np.flatnonzero(self.owner == key)
            checkpoint = task.checkpoint(self.replica[own], [array[own] for array in arrays])
            self.workspace.save(f"{task.task.name}.checkpoint", checkpoint)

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
        narrow = empty_lanes(self.shape, width)
        for new, old in zip(lanes_first(narrow), lanes_first(self.lanes), strict=True):
            new[:] = old[kept]
        self.lanes = jax.device_put(narrow, self.device)
        self.rates = {name: rates[kept] for name, rates in self.rates.items()}
        self.owner, self.replica = self.owner[kept], self.replica[kept]
        self.credited = self.credited[kept]
