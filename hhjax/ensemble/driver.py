"""Spread tasks over cores or GPUs. How they are spread never changes a number."""

import math
import queue
from collections import defaultdict, deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from hhjax.engines import Point, engine_for
from hhjax.ensemble.batch import Batch
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.task import Protocol, Task
from hhjax.machine import allowed_cores, available_memory
from hhjax.workspace import Stopped, Workspace

_GPU_LANES = 2**17
_CPU_BATCH_BYTES = 2**29  # beyond it, a wider batch gains little


class _Share(NamedTuple):
    """One worker's part in a group of tasks that can share a batch."""

    tasks: deque[Task]
    point: Point
    shape: Shape
    replicas: int


def worker_devices(workers: int | None) -> list[Any]:
    """The device of each worker thread. One call uses one core, or one GPU."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices[:workers]
    count = workers or max(allowed_cores(), len(devices))
    return [devices[index % len(devices)] for index in range(count)]


def batch_bytes(device: Any, workers: int) -> float:
    """The memory that one worker's batch may take."""
    host = available_memory() / (2 * workers)
    if device.platform == "cpu":
        return min(host, _CPU_BATCH_BYTES)
    return min(host, 0.5 * (device.memory_stats() or {}).get("bytes_limit", 2**32))


def batch_width(shape: Shape, replicas: int, platform: str, memory: float) -> int:
    """A width that takes the replicas in equal rounds, and is one of few, to limit compilation."""
    engine = shape.engine
    rows = (engine.n * engine.m if engine.has_positions else engine.n) + 2
    fastest = engine.cpu_lanes if platform == "cpu" else _GPU_LANES
    most = max(min(int(memory // shape.lane_bytes), (2**31 - 1) // rows), 1)
    even = math.ceil(replicas / max(replicas // fastest, math.ceil(replicas / most)))
    grain = 1 << max(even.bit_length() - 2, 0)
    return min(-(-even // grain) * grain, most)


def _shares(tasks: Sequence[Task], protocol: Protocol, workers: int) -> list[_Share]:
    """The costliest group first, each with as many workers as its cost deserves."""
    groups: dict[Any, list[Task]] = defaultdict(list)
    seconds = {task: protocol.seconds(task.point) for task in tasks}
    for task in sorted(tasks, key=lambda task: -seconds[task]):
        engine = engine_for(task.point)
        groups[task.point if engine.has_table else engine].append(task)
    costs = {key: sum(seconds[task] * task.size for task in group) for key, group in groups.items()}
    total, shares = sum(costs.values()), []
    for key in sorted(costs, key=lambda key: -costs[key]):
        group, point = deque(groups[key]), groups[key][0].point
        count = min(math.ceil(workers * costs[key] / total - 1e-9) or 1, len(group))
        replicas = math.ceil(sum(task.size for task in group) / count)
        shares += [_Share(group, point, Shape.of(engine_for(point), protocol), replicas)] * count
    return shares


def run_tasks(tasks: Sequence[Task], protocol: Protocol, workspace: Workspace) -> None:
    """Save each task's arrays in the workspace, or raise `Stopped` if it asks to stop."""
    devices = worker_devices(workspace.workers)
    shares = _shares(tasks, protocol, len(devices))
    # No more batches at once than memory holds, even if each has one lane.
    widest = max((share.shape.lane_bytes for share in shares), default=1)
    devices = devices[: max(int(available_memory() // widest), 1)]
    memory = batch_bytes(devices[0], len(devices))
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        free.put(device)

    def work(share: _Share) -> None:
        device = free.get()
        try:
            workspace.raise_if_stopped()
            width = batch_width(share.shape, share.replicas, device.platform, memory)
            with jax.enable_x64(True):  # the switch is local to a thread
                Batch(share.tasks, share.point, protocol, workspace, share.shape).run(width, device)
        except BaseException:
            workspace.stop.set()
            raise
        finally:
            free.put(device)

    with ThreadPoolExecutor(len(devices)) as pool:
        try:
            futures = [pool.submit(work, share) for share in shares]
            errors = [error for future in futures if (error := future.exception())]
        except BaseException:
            workspace.stop.set()
            raise
    if errors:
        raise min(errors, key=lambda error: isinstance(error, Stopped))
