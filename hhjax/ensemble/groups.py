"""Tasks in groups, each of which can share a batch."""

import functools
import threading
from collections import deque
from collections.abc import Hashable, Sequence

from hhjax.engines import Engine, engine_for
from hhjax.engines.point_tables import as_one_point, joined
from hhjax.ensemble.task import Task
from hhjax.kernels.state import Table
from hhjax.model.point import Point


class TaskGroup:
    """Workers take its tasks from one queue. Points go by identity, as they are slow to hash."""

    def __init__(self, example: Task, engine: Engine) -> None:
        self.example = example
        self.engine = engine
        self.tasks: deque[Task] = deque()
        self._firsts: list[Task] = []  # a task of each point with a table of its own
        self._rows: dict[int, int] = {}
        self._row_bytes = 0
        self._lock = threading.Lock()

    def takes(self, task: Task, engine: Engine, most_bytes: float) -> bool:
        """Whether there is room for its point's table. If so, the point has joined."""
        if size := engine.table_bytes(task.point) + 8 * len(task.chances):
            row_bytes = max(self._row_bytes, size)
            if self._firsts and row_bytes * (len(self._firsts) + 1) > most_bytes:
                return False
            self._row_bytes = row_bytes
            self._rows[id(task.point)] = len(self._firsts)
            self._firsts.append(task)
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
    def table_of(task: Task) -> Table:
        table = group.engine.table(task.point)
        if not task.chances:
            return table
        steady = group.engine.steady_table(task.point, task.chances)
        return table | {"points": table["points"] | {"steady": as_one_point(steady)}}

    return joined(map(table_of, group._firsts or [group.example]))


def grouped(tasks: Sequence[Task], most_bytes: float) -> list[TaskGroup]:
    """Each group keeps the tasks' order. Its points' tables take about `most_bytes` at most."""
    groups: list[TaskGroup] = []
    newest: dict[Hashable, TaskGroup] = {}
    homes: dict[Hashable, TaskGroup] = {}
    for task in tasks:
        if id(task.point) not in homes:
            engine = engine_for(task.point)
            key = engine.batch_key(task.point)
            while key not in newest or not newest[key].takes(task, engine, most_bytes):
                newest[key] = TaskGroup(task, engine)
                groups.append(newest[key])
            homes[id(task.point)] = newest[key]
        homes[id(task.point)].tasks.append(task)
    return groups
