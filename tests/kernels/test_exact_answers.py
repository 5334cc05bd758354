"""Populations, importation and interventions against their master equations, on every kernel."""

import numpy as np
import pytest
from kernel_choices import WARP, use_kernel, without_guard
from populations import PLAN, fits, network, point_of
from small_population import ring_links, totals
from support import reference

from hhjax.engines import engine_for
from hhjax.engines.exact import ExactCaseList, ExactCumulativeCounts
from hhjax.engines.initial import Initial
from hhjax.engines.uneven import ExactTokens
from hhjax.ensemble import driver
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.model import Ring
from hhjax.model.households import Households
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.workspace import Workspace

KERNELS = [pytest.param("jax", marks=pytest.mark.slow), "native", WARP]
ROWS = {
    f"{kind} {index}": row
    for kind, rows in reference("populations").items()
    if kind not in ("about", "scf")
    for index, row in enumerate(rows)
}
REPLICAS = 2**16


@pytest.fixture(params=KERNELS)
def kernel(request, monkeypatch):
    monkeypatch.setattr(driver, "batch_width", lambda *_: 1024)
    without_guard(monkeypatch)
    return use_kernel(request.param, monkeypatch)


def simulated(point, times, replicas=REPLICAS, **keys):
    protocol = Protocol(1, np.array(times, float), float(times[-1]), **keys)
    driver.run_tasks([Task("a", point, 0, replicas)], protocol, workspace := Workspace(1))
    return workspace.load("a")


@pytest.mark.parametrize("name", ROWS)
def test_the_reference_answers(kernel, name):
    row = ROWS[name]
    point = point_of(name, row)
    assert fits(simulated(point, [row["t"]])["infected"][:, 0], row["infected"])
    if kernel == "native":  # it is the test that is on trial here, so one kernel will do
        faster = np.multiply(point.gamma, 1.02).tolist()
        wrong = point._replace(gamma=tuple(faster) if point.households.members else faster)
        assert not fits(
            simulated(wrong, [row["t"]], 4 * REPLICAS)["infected"][:, 0], row["infected"]
        )


def as_network(links):
    return network(len(links), [(i, j, links[i, j]) for i, j in np.argwhere(np.triu(links))])


def same_model(kind):
    """Four households of 3, written in each way that has its own code."""
    plain, rates = Households((3,), (4,)), (0.7, 1.3, 0.8)
    if kind == "types":
        b = ((1.3 * 2 / 3, 1.3 / 3),) * 2
        households, rates = Households((3,), (4,), (2, 1)), (((0.7, 0.7),) * 2, b, (0.8, 0.8))
        return Point(households, Ring.layout(4, 1), *rates), 1, ExactTokens
    fixed = NetworkLayout(as_network(ring_links(4, 1)).links, np.full(4, 3, np.int32))
    return {
        "ring": (Point(plain, Ring.layout(4, 1), *rates), 1, ExactCaseList),
        "mixing": (Point(plain, Ring.layout(4, "all"), *rates), "all", ExactCumulativeCounts),
        "even network": (Point(plain, as_network(ring_links(4, 1)), *rates), 1, ExactCaseList),
        "network": (Point(plain, fixed, *rates), 1, ExactTokens),
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ring", "mixing", "even network", "network", "types"])
def test_a_programme_with_every_kind_of_change(kernel, kind):
    point, L, engine = same_model(kind)
    times, plan = [0, 0.5, 1, 2, 2.7, 3.1, 4], programme(PLAN, 4)
    point = point._replace(importation=0.05, programme=plan)
    assert type(engine_for(point)) is engine
    found = simulated(point, times)["infected"]
    exact = totals(
        [3] * 4, ring_links(4, L), 0.7, 1.3, 0.8, times, importation=0.05, programme=plan
    )
    assert [fits(*pair) for pair in zip(found.T, exact, strict=True)] == [True] * len(times)
    np.testing.assert_array_equal(found[:, 3], found[:, 4])  # every rate is 0 between them
    coarse = simulated(point, [2, 4], 2048)["infected"]
    np.testing.assert_array_equal(coarse, found[:2048, [3, 6]])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ring", "mixing", "even network", "network"])
def test_importation_from_nobody_infected(kernel, kind):
    point, L, _ = same_model(kind)
    found = simulated(point._replace(importation=0.02), [0, 3], initial=Initial(0.0))
    exact = totals([3] * 4, ring_links(4, L), 0.7, 1.3, 0.8, [3], importation=0.02, fraction=0)
    assert fits(found["infected"][:, 1], exact[0])
    assert (found["samples_alive"] == 2).all()
    assert np.isnan(found["extinction_time"]).all()
    np.testing.assert_array_equal(
        2 * found["infections"], found["events"] + found["final_infected"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("layout", [TorusLayout(9, 1), as_network(ring_links(9, 2) * np.arange(9))])
def test_a_large_household_placed_at_random(kernel, layout):
    """Only here does a contact thin against the largest neighbour."""
    households, links = Households((1, 6), (8, 1)), np.zeros((9, 9))
    if isinstance(layout, TorusLayout):
        links = np.kron(ring_links(3, 1), np.eye(3)) + np.kron(np.eye(3), ring_links(3, 1))
    else:
        graph = layout.links
        links[np.repeat(np.arange(9), np.diff(graph.starts)), graph.targets] = graph.weights
    point = Point(households, layout, 0.2, 1.3, 0.8, 0.03)
    assert type(engine_for(point)) is ExactTokens
    places = [
        totals(1 + 5 * row, links, 0.2, 1.3, 0.8, [2], importation=0.03)
        for row in np.eye(9, dtype=int)
    ]
    assert fits(simulated(point, [2])["infected"][:, 0], np.mean(places, 0)[0])


@pytest.mark.slow
def test_thinning_takes_a_network_of_unlike_degrees(kernel):
    links = np.zeros((5, 5))
    for source, target in (0, 1), (0, 2), (0, 3), (2, 3):  # and the last has no link
        links[source, target] = links[target, source] = 0.3
    point = Point(Households((2,), (5,)), as_network(links), 0.2, 1.3, 0.8, 0.03)
    assert type(engine_for(point)) is ExactCaseList
    exact = totals([2] * 5, links, 0.2, 1.3, 0.8, [2], importation=0.03)
    assert fits(simulated(point, [2])["infected"][:, 0], exact[0])


def test_a_treatment_of_everyone_ends_it_at_its_own_time(kernel):
    point = same_model("ring")[0]._replace(programme=programme([{"at": 0.3, "treat": 1}], 1))
    found = simulated(point, [0.2, 0.3, 1], 2048, recording=Recording(infections=True))
    np.testing.assert_allclose(np.median(found["extinction_time"]), 0.3, rtol=1e-15)
    assert not found["infected"][:, 1:].any()
    assert 0 < found["infections"].mean() < found["events"].mean() / 2
    assert found["infections"].min() == 0
