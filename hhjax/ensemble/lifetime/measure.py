"""One point's lifetime: its searches on all workers, within a budget, with checkpoints.

Sizes at random places give each arrangement its own lifetime. The estimate is then the mean of the
logs over arrangements, each of which has a search of its own.
"""

import math
import queue
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from hhjax.devices import own_settings
from hhjax.ensemble.batch import CHECKPOINT_SECONDS
from hhjax.ensemble.driver import one_kernel, worker_devices
from hhjax.ensemble.lifetime import scales
from hhjax.ensemble.lifetime.advance import WalkerKernel
from hhjax.ensemble.lifetime.coordinate import Coordinate
from hhjax.ensemble.lifetime.repeat import step
from hhjax.ensemble.lifetime.search import (
    LifetimeEstimate,
    LifetimeSearch,
    has_arrangements,
    most_walkers,
    walker_bytes,
    wanted_noise,
)
from hhjax.kernels.streams import replica_streams
from hhjax.machine import available_memory
from hhjax.model.point import Point
from hhjax.workspace import Workspace

FEWEST_ARRANGEMENTS = 16
# A point is given up after this many times its estimated cost, or these seconds if they are more.
PATIENCE = 30
LEAST_BUDGET = 600.0


def likely_seconds(point: Point, precision: float) -> float:
    searches = 2 * FEWEST_ARRANGEMENTS if has_arrangements(point) else 1
    return searches * scales.expected_seconds(point, wanted_noise(point, precision))


class Measurement:
    """Time is counted by a formula, so that where it stops is the same on any machine."""

    def __init__(
        self, name: str, point: Point, seed: int, precision: float, workspace: Workspace
    ) -> None:
        self.point = point
        self.precision = precision
        self.workspace = workspace
        self.identity = f"{seed} {point.identity} lifetime"
        self.checkpoint = f"{name}.search"
        fitting = int(available_memory() // (2 * most_walkers(point) * walker_bytes(point)[1]))
        self.devices = worker_devices(workspace.workers)[: min(max(fitting, 1), scales.REPEATS)]
        self.kernel_name = one_kernel([point], self.devices)
        self.budget = max(PATIENCE * likely_seconds(point, precision), LEAST_BUDGET)
        self.found = np.zeros((0, len(LifetimeEstimate._fields)))  # a row for each arrangement
        self.spent = 0.0
        self.next_save = time.monotonic() + CHECKPOINT_SECONDS

    def _run_stage(
        self, search: LifetimeSearch, kernel: WalkerKernel, pool: ThreadPoolExecutor
    ) -> None:
        stage = search.stage
        workspace = self.workspace
        seconds = search.step_seconds
        coordinate = Coordinate(self.point, search.sizes, search.levels)
        free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in self.devices:
            free.put(device)

        # Enough repeats move together to fill whole calls, whose fixed cost is high.
        together = kernel.width // math.gcd(kernel.width, stage.walkers)
        name = f"{self.identity} {len(self.found)} {search.number}"

        def work(first: int) -> None:
            repeats = {f"{name} {i}": search.repeats[i] for i in range(first, first + together)}
            repeat = search.repeats[first]
            device = free.get()
            try:
                with own_settings(device):
                    while repeat.steps < stage.steps and not workspace.stop.is_set():
                        step(repeats, stage, kernel, coordinate, device)
                        workspace.credit(seconds * together)
                        if time.monotonic() > self.next_save:
                            return
            finally:
                free.put(device)

        workspace.credit(seconds * sum(repeat.steps for repeat in search.repeats))
        while any(repeat.steps < stage.steps for repeat in search.repeats):
            futures = [pool.submit(work, index) for index in range(0, scales.REPEATS, together)]
            try:
                for future in futures:
                    future.result()
            except BaseException as error:
                workspace.stop.set()
                is_whole = not any([future.exception() for future in futures])  # noqa: C419 (wait)
                if is_whole and isinstance(error, KeyboardInterrupt):
                    self._save(search)
                raise
            if workspace.stop.is_set() or time.monotonic() > self.next_save:
                self._save(search)
            workspace.raise_if_stopped()

    def _save(self, search: LifetimeSearch) -> None:
        began = time.monotonic()
        if self.workspace.durable:
            own = {"found": self.found, "spent": np.array(self.spent)}
            self.workspace.save(self.checkpoint, search.saved() | own)
        self.next_save = time.monotonic() + max(CHECKPOINT_SECONDS, 20 * (time.monotonic() - began))

    def _search(
        self, search: LifetimeSearch, kernel: WalkerKernel, pool: ThreadPoolExecutor
    ) -> bool:
        """Whether the budget was enough."""
        while not search.is_done:
            seconds = search.step_seconds * search.stage.steps * len(search.repeats)
            if self.spent + seconds > self.budget:
                return False
            self._run_stage(search, kernel, pool)
            self.spent += seconds
            search.close_stage()
        return True

    def _summary(self) -> dict[str, float]:
        logs, errors, biases, effective, is_steady = self.found.T
        count = len(logs)
        spread = math.nan
        se = errors[0] if not has_arrangements(self.point) else math.inf
        if count > 1:
            se = logs.std(ddof=1) / math.sqrt(count)
            spread = math.sqrt(max(logs.var(ddof=1) - np.square(errors).mean(), 0))
        return {
            "log_lifetime": logs.mean(),
            "se": math.hypot(se, biases.mean()),
            "spread": spread,
            "arrangements": count,
            "effective_repeats": effective.min(),
            "is_steady": bool(is_steady.all()),
        }

    def _needs_another(self) -> bool:
        if not has_arrangements(self.point) or len(self.found) < FEWEST_ARRANGEMENTS:
            return has_arrangements(self.point) or not len(self.found)
        return self._summary()["se"] > self.precision

    def run(self) -> dict[str, float]:
        if saved := self.workspace.load(self.checkpoint):
            self.found = saved["found"]
            self.spent = float(saved["spent"])
            self.workspace.credit(self.spent)
        is_in_budget = True
        with ThreadPoolExecutor(len(self.devices)) as pool:
            while is_in_budget and self._needs_another():
                stream = replica_streams(self.identity, np.array([len(self.found)]))
                kernel = WalkerKernel(self.point, self.kernel_name, stream)
                search = LifetimeSearch(self.point, kernel.sizes, self.precision)
                if saved:
                    search.restore(saved)
                saved = None
                is_in_budget = self._search(search, kernel, pool)
                if is_in_budget or not len(self.found):
                    self.found = np.vstack([self.found, search.estimate])
        return self._summary() | {"is_done": is_in_budget}
