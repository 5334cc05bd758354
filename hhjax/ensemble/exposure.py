"""How many cases a household has within range, by its size and its own count."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from hhjax.ensemble.choice import kernel_name
from hhjax.ensemble.driver import run_tasks, worker_devices
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.model.point import Point
from hhjax.workspace import Arrays, Workspace

REPLICAS = 8  # of one point: as many as the widest SIMD form takes at once
_EARLY, _LATE = 8, 16  # censuses in the second quarter of a run, and in its second half


def protocol(seed: int, duration: float) -> Protocol:
    """From everyone infected, which settles sooner than a start that leaves gaps to be filled."""
    times = duration * (1 - np.arange(_EARLY + _LATE)[::-1] / (2 * _LATE))
    return Protocol(seed, times, duration, recording=Recording(infected=False, households=True))


def cases_within_range(point: Point, counts: np.ndarray) -> np.ndarray:
    """The infected people in each household's neighbours. Households are the last axis."""
    shape = point.layout.shape
    steps = np.ix_(*(np.minimum(np.arange(side), side - np.arange(side)) for side in shape))
    squares = sum(step**2 for step in steps)
    linked = np.logical_and(squares > 0, squares <= point.L**2)
    axes = tuple(range(-len(shape), 0))
    spectrum = fft.rfftn(counts.reshape(-1, *shape), axes=axes) * fft.rfftn(linked).real
    return np.rint(fft.irfftn(spectrum, shape, axes=axes)).reshape(counts.shape)


def tally(point: Point, arrays: Arrays) -> Arrays:
    """Sums over censuses, with the axes replica, window (early, late), size - 1 and count.

    `households` counts them, and `exposure` adds up the cases within range of each over the
    people that a household has there on average. `squares` has the mean square of `f`.
    """
    counts, n = arrays["households"], point.n
    sizes = arrays.get("household_sizes", np.full((len(counts), 1), n)).astype(np.intp)
    is_late = np.arange(_EARLY + _LATE) >= _EARLY
    shape = len(counts), 2, n, n + 1
    households, exposure = np.zeros(shape), np.zeros(shape)
    for replica, own in enumerate(counts):
        cells = ((is_late[:, None] * n + sizes[replica] - 1) * (n + 1) + own).ravel()
        near = cases_within_range(point, own).ravel()
        households[replica].flat = np.bincount(cells, minlength=households[0].size)
        exposure[replica].flat = np.bincount(cells, near, households[0].size)
    levels = counts[:, is_late].sum(axis=2) / point.households.people
    return {
        "households": households,
        "exposure": exposure / (point.neighbours * point.households.mean_size),
        "squares": (levels**2).mean(axis=1),
    }


class _Tallying(Workspace):
    """Keeps a finished task's tally in place of its censuses, which are far larger."""

    def __init__(
        self, workspace: Workspace, tasks: Sequence[Task], credit: Callable[[float], None]
    ) -> None:
        super().__init__(workspace.workers)
        self.stop, self.durable = workspace.stop, workspace.durable
        self._outer, self._credit = workspace, credit
        self._points = {task.name: task.point for task in tasks}

    def save(self, name: str, arrays: Arrays) -> None:
        point = self._points.get(name)
        self._outer.save(name, arrays if point is None else tally(point, arrays))

    def load(self, name: str) -> Arrays | None:
        return self._outer.load(name)

    def drop(self, name: str) -> None:
        self._outer.drop(name)

    def names(self, suffix: str) -> list[str]:
        return self._outer.names(suffix)

    def credit(self, seconds: float) -> None:
        self._credit(seconds)


def tallies(
    tasks: Sequence[Task], how: Protocol, workspace: Workspace, credit: Callable[[float], None]
) -> list[Arrays]:
    """Each task's `tally`. Those that the workspace holds already are not run again."""
    while missing := [task for task in tasks if workspace.load(task.name) is None]:
        devices = worker_devices(workspace.workers)
        # Each width of batch is a program to compile, and the native kernel gains nothing by width.
        is_native = kernel_name([missing[0].point], devices[0], quietly=True) == "native"
        step = len(devices) if is_native else len(missing)
        for first in range(0, len(missing), step):
            some = missing[first : first + step]
            run_tasks(some, how, _Tallying(workspace, some, credit))
    return [workspace.load(task.name) or {} for task in tasks]
