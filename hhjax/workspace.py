"""What a computation may ask of whoever runs it: storage, progress and a signal to stop."""

import threading

import numpy as np

Arrays = dict[str, np.ndarray]


class Stopped(Exception):
    """The work was asked to stop, and has saved what it could."""


class Workspace:
    """Keeps named arrays in memory. `jobs` has the subclass that keeps them on disk.

    Every method may be called from any thread.
    """

    durable = False  # whether a checkpoint would outlive the process

    def __init__(self, workers: int | None = None) -> None:
        self.workers = None if workers is None else int(workers)
        self.stop = threading.Event()
        self.seconds_done = 0.0
        self.status = ""  # what a search has found so far, to be shown with its progress
        self._lock = threading.Lock()
        self._kept: dict[str, Arrays] = {}

    def save(self, name: str, arrays: Arrays) -> None:
        self._kept[name] = arrays

    def load(self, name: str) -> Arrays | None:
        return self._kept.get(name)

    def drop(self, name: str) -> None:
        self._kept.pop(name, None)

    def names(self, suffix: str) -> list[str]:
        """Those of the saved arrays that end so."""
        return [name for name in list(self._kept) if name.endswith(suffix)]

    def credit(self, seconds: float) -> None:
        """Count work as done, in the estimated seconds that its unit was priced in."""
        with self._lock:
            self.seconds_done += seconds

    def raise_if_stopped(self) -> None:
        if self.stop.is_set():
            raise Stopped
