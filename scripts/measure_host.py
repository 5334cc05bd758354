"""The host's own work for one job of configs/gpu_cluster.yaml, beside that of a fast GPU.

usage: scripts/python scripts/measure_host.py        (it takes 10 GB of memory and 8 GB of disk)

No GPU is used. A stand-in moves the clocks as a card that makes 10^10 events a second would, and
its own time is left out. Filling lanes, harvesting, parts and checkpoints are the real ones.
"""

import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np

from hhjax.devices import own_settings
from hhjax.ensemble import batch, driver
from hhjax.ensemble.lanes import Lanes
from hhjax.ensemble.task import Protocol, Task
from hhjax.jobs.identity import Identity
from hhjax.jobs.parts import Parts
from hhjax.jobs.shards import divide
from hhjax.model.point import Point
from hhjax.studies import plan
from hhjax.workspace import Workspace

EVENTS_A_SECOND = 1e10
CARD_BYTES = 30e9  # a batch's part of an 80 GB card
PILOT_TIME = 1500.0


def key(pace: float, neighbours: float) -> tuple[float, int]:
    """What tells a lane's point. An engine's pace is the activity, but for its last bits."""
    return round(float(pace), 9), round(neighbours)


def pilot(points: list[Point]) -> dict[tuple[float, int], tuple[float, float]]:
    """Events in a unit of time and the time of extinction, from one real replica at each point."""
    tasks = [Task(str(index), point, 0, 1) for index, point in enumerate(points)]
    protocol = Protocol(1, np.linspace(0, PILOT_TIME, 31), PILOT_TIME)
    driver.run_tasks(tasks, protocol, workspace := Workspace())
    found = {}
    for task in tasks:
        arrays, point = workspace.load(task.name), task.point
        death = np.nan_to_num(arrays["extinction_time"][0], nan=np.inf)
        steady = 2 * point.gamma * arrays["infected"][0, 20:].mean()
        rate = steady if np.isinf(death) else arrays["events"][0] / death
        found[key(point.activity, point.neighbours)] = rate, death
    return found


class Card:
    """It takes the place of the compiled program, and of the clock."""

    def __init__(self, rates: dict[tuple[float, int], tuple[float, float]], t_max: float) -> None:
        self.rates, self.t_max = rates, t_max
        self.calls, self.busy, self.overhead = 0, 0.0, 0.0
        self.random = np.random.default_rng(0)

    def now(self) -> float:
        return time.perf_counter() - self.overhead + self.busy

    def __call__(self, lanes: Lanes, orders: Any, rates: Any, _: Any, schedule: Any) -> Any:
        started, (state, log, _) = time.perf_counter(), lanes
        if not self.calls:
            self.rate, self.end = np.ones((2, orders.fresh.size))
        for lane in np.flatnonzero(orders.fresh):
            self.rate[lane], death = self.rates[key(rates["pace"][lane], rates["neighbours"][lane])]
            self.end[lane] = min(death * self.random.exponential(), self.t_max)
            self.rate[lane] *= self.random.uniform(0.9, 1.1)  # so that lanes do not end together
            state.clock[lane], state.infected[lane], log.sample[lane] = 0, 1, 0
        running = (state.infected > 0) & (log.sample <= schedule.samples)
        now = state.clock / rates["pace"]
        events = EVENTS_A_SECOND * batch.CALL_SECONDS / running.sum()
        later = np.where(running, np.minimum(now + events / self.rate, self.end), now)
        state.clock[:] = later * rates["pace"]
        log.sample[running & (later >= self.end)] = schedule.samples + 1
        self.busy += ((later - now) * self.rate).sum() / EVENTS_A_SECOND
        self.calls += 1
        self.overhead += time.perf_counter() - started
        return lanes, orders.blocks


def main() -> bool:
    config, study = plan(Path(__file__).parents[1] / "configs" / "gpu_cluster.yaml")
    names = {unit.name for unit in divide(study.units, config.cluster.jobs)[0]}
    tasks = [task for tasks in study.tasks for task in tasks if task.name in names]
    card, width = Card(pilot(study.grid_points), study.protocol.t_max), driver.batch_width
    on_host = SimpleNamespace(device_put=lambda x, _: x, device_get=lambda x: x, tree=jax.tree)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.multiple(batch, compiled=lambda *_: card, jax=on_host),
        mock.patch.object(
            batch, "time", SimpleNamespace(monotonic=card.now, perf_counter=card.now)
        ),
        mock.patch.object(driver, "batch_width", lambda s, r, *_: width(s, r, "gpu", CARD_BYTES)),
    ):
        parts = Parts(Path(folder, "job.nc"), Identity.of(study), workers=1)
        parts.claim()
        started = card.now()
        driver.run_tasks(tasks, study.protocol, parts)
        host = card.now() - started - card.busy
    share = host / (host + card.busy)
    print(
        f"{len(tasks):,} units, {sum(task.size for task in tasks):,} replicas, {card.calls:,} calls"
    )
    print(f"the card {card.busy:.0f} s, the host {host:.1f} s: {share:.1%} of the time")
    return share < 0.1


if __name__ == "__main__":
    with own_settings():
        sys.exit(not main())
