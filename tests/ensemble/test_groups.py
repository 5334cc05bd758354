"""Unlike points share a batch, and each replica is the same as in a batch of its point alone."""

import numpy as np
import pytest
from kernel_choices import WARP, use_kernel, without_guard
from populations import MEMBERS, hub

from hhjax.engines import engine_for
from hhjax.ensemble import batch, driver
from hhjax.ensemble.groups import grouped
from hhjax.ensemble.task import Protocol, Task
from hhjax.model.households import Households
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.workspace import Stopped, Workspace

PROTOCOL = Protocol(3, np.arange(7.0), 6.0, 2.0)
PLANS = [
    programme(plan, 6)
    for plan in (
        [{"at": 1, "treat": 0.5}],
        [{"at": 2.1, "until": 4, "scale": {"b": 0.2}}],
        [{"at": 0, "every": 0.02, "treat": 0.002, "by": "household"}],
    )
]
ON_TORUS = Point(Households((2,), (49,)), TorusLayout(49, 1), 0.3, 1.4, 0.9)
ON_HUB = Point(Households((3,), (30,)), hub(30), 0.3, 1.4, 0.9)
TYPED = Point(Households((3,), (9,), (2, 1)), RingLayout(9, 1), *MEMBERS)
SWEEPS = {
    "plans": [
        Point.plain(3, 21, 1 + i, 0.3, 1.4 + i, 0.9)._replace(programme=PLANS[i]) for i in range(3)
    ],
    "torus": [ON_TORUS._replace(layout=TorusLayout(49, L), b=1.0 + L) for L in (1, 3, 2)],
    "network": [ON_HUB._replace(w=w, b=b) for w, b in ((0.3, 1.4), (0, 9), (5, 0.1))],
    "placed sizes": [
        ON_HUB._replace(households=Households((1, 4), (10, 20)), b=b, programme=plan)
        for b, plan in zip((1.4, 3, 2), PLANS, strict=True)
    ],
    "members": [TYPED, TYPED._replace(layout=RingLayout(9, 3), w=MEMBERS[1], b=MEMBERS[0])],
}
SWEEPS |= {
    f"{name} by leaps": [point._replace(method="tau_leap", tau=0.25) for point in SWEEPS[name]]
    for name in ("plans", "torus", "placed sizes")
}


def tasks_of(points):
    return [Task(str(index), point, 0, 5) for index, point in enumerate(points)]


def run(tasks, workspace=None):
    workspace = workspace or Workspace(1)
    driver.run_tasks(tasks, PROTOCOL, workspace)
    return [workspace.load(task.name) for task in tasks]


@pytest.fixture(autouse=True)
def _one_width(monkeypatch):
    monkeypatch.setattr(driver, "batch_width", lambda *_: 16)
    without_guard(monkeypatch)


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_is_one_group_unless_its_tables_are_too_large(name):
    tasks = tasks_of(SWEEPS[name])
    assert len(grouped(tasks, 2**24)) == 1
    assert len(grouped(tasks, 1)) == len(tasks)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["native", "jax", WARP])
@pytest.mark.parametrize("name", SWEEPS)
def test_a_shared_batch_changes_no_replica(name, kernel, monkeypatch):
    use_kernel(kernel, monkeypatch)
    tasks = tasks_of(SWEEPS[name])
    np.testing.assert_equal(run(tasks)[1], run(tasks[1:2])[0])


class StopsOnce(Workspace):
    durable = True
    has_stopped = False

    def credit(self, seconds):
        if seconds and not self.has_stopped:
            self.has_stopped = True
            self.stop.set()


@pytest.mark.slow
def test_a_replica_resumes_in_a_batch_with_other_room(monkeypatch):
    use_kernel("native", monkeypatch)
    tasks = tasks_of(SWEEPS["network"])
    assert len({engine_for(task.point).room for task in tasks}) > 1
    straight = run(tasks)
    monkeypatch.setattr(batch, "CALL_SECONDS", 1e-6)
    workspace = StopsOnce(1)
    with pytest.raises(Stopped):
        run(tasks, workspace)
    workspace.stop.clear()
    np.testing.assert_equal([run([task], workspace)[0] for task in tasks], straight)
