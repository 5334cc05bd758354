"""Spread tasks over cores or GPUs. How they are spread never changes a number."""

import math
import queue
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from hhjax.devices import local_devices, own_settings
from hhjax.ensemble.batch import Batch, Share
from hhjax.ensemble.checkpoints import Checkpoints
from hhjax.ensemble.choice import kernel_name
from hhjax.ensemble.groups import grouped
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.task import Protocol, Task
from hhjax.errors import RunError
from hhjax.kernels import compiled
from hhjax.machine import allowed_cores, available_memory
from hhjax.model.point import Point
from hhjax.workspace import Stopped, Workspace

_GPU_LANES = 2**18  # a few times the threads that the largest cards hold at once
_GPU_RESERVE = 2**30  # for Warp's own code and stacks, and for XLA's temporaries
_CPU_BATCH_BYTES = 2**29  # beyond it, a wider batch gains little
_COMPILED_BATCH_BYTES = 2**24  # a compiled kernel needs width only to share the host's work
_CPU_TABLE_BYTES = 2**24  # for the tables of points that share a batch
_GPU_TABLE_BYTES = 2**28
_COMPILED_LANES = range(32, 4097)


def worker_devices(workers: int | None) -> list[Any]:
    """The device of each worker thread. One call uses one core, or one GPU."""
    devices = local_devices()
    if devices[0].platform != "cpu":
        return devices[:workers]
    count = workers or max(allowed_cores(), len(devices))
    return [devices[index % len(devices)] for index in range(count)]


def batch_bytes(device: Any, workers: int, kernel: str = "jax") -> float:
    """The memory that one worker's batch may take. A checkpoint passes through the host."""
    host = available_memory() / (2 * workers)
    if device.platform == "cpu":
        return min(host, _CPU_BATCH_BYTES)
    stats = device.memory_stats() or {}
    free = math.inf if kernel == "jax" else compiled.kernel(kernel).free_bytes(device)
    # What JAX has already taken is not free, but is ours to use again.
    usable = 0.7 * (free + stats.get("pool_bytes", 0) - _GPU_RESERVE)
    return min(host, usable, 0.5 * stats.get("bytes_limit", 2**32))


def _fastest_width(shape: Shape, platform: str) -> int:
    if platform != "cpu":
        return _GPU_LANES
    if not shape.is_compiled:
        return shape.engine.cpu_lanes
    fitting = _COMPILED_BATCH_BYTES // shape.lane_bytes
    # A leap's vectors run across households, so one lane fills them.
    fewest = 1 if shape.engine.moves_by_steps else _COMPILED_LANES[0]
    return min(max(fitting, fewest), _COMPILED_LANES[-1])


def batch_width(shape: Shape, replicas: int, platform: str, memory: float) -> int:
    """A width that takes the replicas in equal rounds, and is one of few, to limit compilation."""
    engine = shape.engine
    rows = (engine.people if engine.has_positions else 2 * engine.n) + 2
    rows = max(
        rows, engine.storage["list"][0] + 1, 8 * engine.storage["held"][0], engine.own_bytes // 4
    )
    fastest = _fastest_width(shape, platform)
    most = max(min(int(memory // shape.lane_bytes), (2**31 - 1) // rows), 1)
    even = math.ceil(replicas / max(replicas // fastest, math.ceil(replicas / most)))
    grain = 1 << max(even.bit_length() - 2, 0)
    return min(-(-even // grain) * grain, most)


def _shares(
    tasks: Sequence[Task], protocol: Protocol, devices: Sequence[Any], kernel: str
) -> list[Share]:
    """The costliest group first, each with as many workers as its cost deserves."""
    # By identity, since a point with a long programme is slow to hash.
    points = {id(task.point): task.point for task in tasks}
    seconds = {key: protocol.seconds(point) for key, point in points.items()}
    most_bytes = _CPU_TABLE_BYTES if devices[0].platform == "cpu" else _GPU_TABLE_BYTES
    groups = grouped(sorted(tasks, key=lambda task: -seconds[id(task.point)]), most_bytes)
    costs = {group: sum(seconds[id(t.point)] * t.size for t in group.tasks) for group in groups}
    total = sum(costs.values())
    shares = []
    for group in sorted(groups, key=lambda group: -costs[group]):
        count = min(math.ceil(len(devices) * costs[group] / total - 1e-9) or 1, len(group.tasks))
        shape = Shape.of(group.engine, protocol, kernel)
        pools = sum(math.ceil(task.size / shape.pool) for task in group.tasks)
        shares += [Share(group, shape, math.ceil(pools / count) * shape.pool)] * count
    return shares


def one_kernel(
    points: Collection[Point], devices: Sequence[Any], protocol: Protocol | None = None
) -> str:
    """It is loaded and checked on every device before any starts."""
    names = [
        kernel_name(points, device, protocol, quietly=True) for device in dict.fromkeys(devices)
    ]
    if len(set(names)) > 1:
        raise RunError(
            f"these devices would use different kernels ({', '.join(names)}). See `hhjax doctor`, "
            "and set HHJAX_KERNEL=jax or leave the faulty device out of CUDA_VISIBLE_DEVICES."
        )
    return names[0]


def run_tasks(tasks: Sequence[Task], protocol: Protocol, workspace: Workspace) -> None:
    """Save each task's arrays in the workspace, or raise `Stopped` if it asks to stop."""
    devices = worker_devices(workspace.workers)
    points = {id(task.point): task.point for task in tasks}.values()
    kernel = one_kernel(points, devices, protocol)
    checkpoints = Checkpoints(workspace)
    shares = _shares(tasks, protocol, devices, kernel)
    # No more batches at once than memory holds, even if each has one pool.
    widest = max((share.shape.lane_bytes * share.shape.pool for share in shares), default=1)
    devices = devices[: max(int(available_memory() // widest), 1)]
    memory = {device: batch_bytes(device, len(devices), kernel) for device in devices}
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        free.put(device)

    def work(share: Share) -> None:
        device = free.get()
        try:
            workspace.raise_if_stopped()
            width = batch_width(share.shape, share.replicas, device.platform, memory[device])
            with own_settings(device):
                Batch(share, protocol, workspace, checkpoints).run(width, device)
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
