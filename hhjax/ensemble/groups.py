"""Tasks in groups, each of which can share a batch."""

import functools
import threading
from collections import deque
from collections.abc import Hashable, Sequence

from hhjax.engines import Engine, engine_for
from hhjax.engines.point_tables import joined
from hhjax.ensemble.task import Task
from hhjax.kernels.state import Table
from hhjax.model.point import Point


class TaskGroup:
    """Workers take its tasks from one queue. Points go by identity, as they are slow to hash."""

    def __init__(self, example: Task, engine: Engine) -> None:
        self.example = example
        self.engine = engine
        self.tasks: deque[Task] = deque()
        self._points: list[Point] = []  # those with tables of their own
        self._rows: dict[int, int] = {}
        self._row_bytes = 0
        self._lock = threading.Lock()

    def takes(self, point: Point, engine: Engine, most_bytes: float) -> bool:
        """Whether there is room for the point's table. If so, the point has joined."""
        if size := engine.table_bytes(point):
            row_bytes = max(self._row_bytes, size)
            if self._points and row_bytes * (len(self._points) + 1) > most_bytes:
                return False
            self._row_bytes = row_bytes
            self._rows[id(point)] = len(self._points)
            self._points.append(point)
        self.engine = max(self.engine, engine, key=lambda each: each.storage["list"][0])
        return True

    def row(self, point: Point) -> int:
        """In the `points` of the table."""
        return self._rows.get(id(point), 0)

    def table(self) -> Table:
        with self._lock:
            return _table(self)


@functools.lru_cache(maxsize=1)  # for the group's other workers
def _table(group: TaskGroup) -> Table:
    return joined(map(group.engine.table, group._points or [group.example.point]))


def grouped(tasks: Sequence[Task], most_bytes: float) -> list[TaskGroup]:
    """Each group keeps the tasks' order. Its points' tables take about `most_bytes` at most."""
    groups: list[TaskGroup] = []
    newest: dict[Hashable, TaskGroup] = {}
    homes: dict[Hashable, TaskGroup] = {}
    for task in tasks:
        if (id(task.point), task.chances) not in homes:
            engine = engine_for(task.point)
            key = engine.batch_key(task.point), task.chances
            while key not in newest or not newest[key].takes(task.point, engine, most_bytes):
                newest[key] = TaskGroup(task, engine)
                groups.append(newest[key])
            homes[id(task.point), task.chances] = newest[key]
        homes[id(task.point), task.chances].tasks.append(task)
    return groups
