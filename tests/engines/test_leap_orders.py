"""Leaps follow the exact law of their scheme, whose error is of their order in tau."""

import functools

import numpy as np
import pytest
from kernel_choices import WARP, use_kernel, without_guard
from leap_law import Case, by_leaps, by_master_equation
from populations import fits, network
from small_population import ring_links

from hhjax.ensemble import driver
from hhjax.ensemble.task import Protocol, Task
from hhjax.model.households import Households
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.workspace import Workspace

TIME = 2.0
EDGES = [(0, 1, 1.0), (0, 2, 0.3), (0, 3, 2.2), (2, 3, 0.01)]
WEIGHTS = np.zeros((4, 4))
for source, target, weight in EDGES:
    WEIGHTS[source, target] = WEIGHTS[target, source] = weight
TYPED = ((0.2, 0.9), (0.3, 0.1)), ((2.5, 0.2), (0.6, 1.9)), (1.3, 0.7)
TORUS = np.kron(ring_links(3, 1), np.eye(3)) + np.kron(np.eye(3), ring_links(3, 1))
CASES = {
    "ring": (Case([(2,)] * 4, ring_links(4, 1), 0.4, 1.9, 1.1), RingLayout(4, 1)),
    "torus": (Case([(1,)] * 9, TORUS, 0.0, 1.9, 1.1), TorusLayout(9, 1)),
    "network": (
        Case([(1,), (2,), (5,), (1,)], WEIGHTS, 0.2, 1.9, 1.1, 0.03),
        network(4, EDGES, [1, 2, 5, 1]),
    ),
    "members": (Case([(2, 1)] * 3, ring_links(3, 1), *TYPED), RingLayout(3, 1)),
}
NAMES = ["ring", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])]


@functools.cache
def law(name, tau, order):
    return by_leaps(CASES[name][0], TIME, tau, order)


def error(name, tau, order):
    """In the mean number infected."""
    gap = law(name, tau, order) - by_master_equation(CASES[name][0], TIME)
    return gap @ np.arange(len(gap))


def simulated(name, tau, order, replicas):
    case, layout = CASES[name]
    households = Households.counted(np.sum(case.people, 1))
    if name == "members":
        households = Households((3,), (3,), (2, 1))
    point = Point(households, layout, *case[2:], method="tau_leap", tau=tau, order=order)
    protocol = Protocol(1, np.array([TIME]), TIME)
    driver.run_tasks([Task("a", point, 0, replicas)], protocol, workspace := Workspace(1))
    return workspace.load("a")["infected"][:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_the_error_of_the_scheme_is_of_its_order(name, order):
    fall = error(name, 1 / 128, order) / error(name, 1 / 256, order)
    assert fall == pytest.approx(2**order, rel=0.05)


@pytest.mark.parametrize("kernel", ["native", pytest.param("jax", marks=pytest.mark.slow), WARP])
@pytest.mark.parametrize("order", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.parametrize("name", NAMES)
def test_leaps_follow_the_law_of_the_scheme(name, order, kernel, monkeypatch):
    monkeypatch.setattr(driver, "batch_width", lambda *_: 2048)
    without_guard(monkeypatch)
    use_kernel(kernel, monkeypatch)
    found = simulated(name, 1.0, order, 2**16)
    assert fits(found, law(name, 1.0, order))
    assert not fits(found, law(name, 1.0, 3 - order))
