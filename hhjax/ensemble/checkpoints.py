"""Unfinished tasks, in one file for each batch, since a GPU's batch has thousands of them.

A checkpoint holds replicas, not a batch, so that any machine can go on from it. A path does not
depend on where it paused, so any checkpoint of a task is as right as any other.
"""

import threading
import time
import uuid
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hhjax.workspace import Arrays, Workspace

_DATA = ".checkpoint"
_CONTENTS = ".contents"  # the second names the tasks in the first


class Saved(NamedTuple):
    """One task's progress."""

    done: np.ndarray  # its finished replicas
    arrays: Arrays  # a row for each of those
    paused: np.ndarray
    rows: list[np.ndarray]  # the arrays of their lanes


def _joined(tasks: Sequence[Saved]) -> Arrays:
    names = {name for task in tasks for name in task.arrays}
    lanes = zip(*(task.rows for task in tasks), strict=True)
    return (
        {"ends": np.cumsum([(len(task.done), len(task.paused)) for task in tasks], 0)}
        | {"done": np.concatenate([task.done for task in tasks])}
        | {"paused": np.concatenate([task.paused for task in tasks])}
        | {f"done_{k}": np.concatenate([t.arrays[k] for t in tasks if t.arrays]) for k in names}
        | {f"lane_{index}": np.concatenate(rows) for index, rows in enumerate(lanes)}
    )


def _one_of(joined: Arrays, index: int) -> Saved:
    starts = joined["ends"][index - 1] if index else (0, 0)
    done, paused = map(slice, starts, joined["ends"][index])
    arrays = {k.removeprefix("done_"): v[done] for k, v in joined.items() if k.startswith("done_")}
    rows = [joined[f"lane_{i}"][paused] for i in range(sum("lane_" in name for name in joined))]
    return Saved(joined["done"][done], arrays, joined["paused"][paused], rows)


class Checkpoints:
    """Those of one call of `run_tasks`. Every method may be called from any thread."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._lock = threading.Lock()
        self._places: dict[str, tuple[str, int]] = {}  # each task's newest file, and its row there
        self._needed: dict[str, set[str]] = {}  # each file's tasks that have nothing newer
        self._open: tuple[str, Arrays | None] = "", None
        for name in sorted(workspace.names(_CONTENTS)):
            if contents := workspace.load(name):
                self._enter(name.removesuffix(_CONTENTS), contents["tasks"].tolist())

    def _enter(self, file: str, tasks: Sequence[str]) -> None:
        self._needed[file] = set(tasks)
        for index, task in enumerate(tasks):
            self._release(task)
            self._places[task] = file, index

    def _release(self, task: str) -> None:
        if task not in self._places:
            return
        file = self._places.pop(task)[0]
        self._needed[file].discard(task)
        if not self._needed[file]:
            self.workspace.drop(file + _CONTENTS)
            self.workspace.drop(file + _DATA)

    def load(self, task: str) -> Saved | None:
        with self._lock:
            if task not in self._places:
                return None
            file, index = self._places[task]
            joined = self._open[1] if self._open[0] == file else self.workspace.load(file + _DATA)
            self._open = file, joined
        return _one_of(joined, index) if joined else None

    def save(self, tasks: Mapping[str, Saved]) -> None:
        file = f"batch-{time.time_ns():020}-{uuid.uuid4().hex[:8]}"  # so that the newest sorts last
        self.workspace.save(file + _DATA, _joined(list(tasks.values())))
        self.workspace.save(file + _CONTENTS, {"tasks": np.array(list(tasks))})
        with self._lock:
            self._open = "", None
            self._enter(file, list(tasks))

    def forget(self, task: str) -> None:
        """The task is finished."""
        with self._lock:
            self._release(task)
