"""Doses, tests, detection and seasons, where people are counted and not followed."""

import functools

import numpy as np
import pytest
from kernel_choices import WARP, use_kernel, without_guard
from person_population import meets, persons, solve, with_season
from populations import fits, network
from scipy.stats import binom
from small_population import ring_links

from hhjax.engines import engine_for
from hhjax.engines.exact import ExactCaseList, ExactCumulativeCounts
from hhjax.engines.initial import Initial
from hhjax.engines.uneven import ExactTokens
from hhjax.ensemble import driver
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.model.households import Households
from hhjax.model.layouts.mixing import MixingLayout
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.model.season import Season
from hhjax.workspace import Workspace

RATES = 0.7, 1.5, 0.8, 0.02
T_MAX = 2.5
TEST = {"sensitivity": 0.8, "specificity": 0.7}
ROUNDS = {"at": [0.5, 2], "treat": 0.6}
PLANS = {
    "none": [],
    "plain": [ROUNDS],
    "households": [ROUNDS | {"by": "household", "efficacy": 0.7}],
    "screen": [ROUNDS | {"screen": TEST, "efficacy": 0.9}],
    "screen households": [ROUNDS | {"screen": TEST, "by": "household"}],
    "housemates": [ROUNDS | {"screen": TEST | {"then": "household"}, "efficacy": 0.8}],
    "detect": [{"at": 0.4, "until": 2, "detect": 0.6, "efficacy": 0.8}, {"at": 1, "treat": 0.3}],
}
SEASON = Season.of({"period": 1.2, "b": [3, 0, 1], "gamma": [0.5, 2], "importation": [0, 20]})
PAIRS = Households((2,), (3,))
PATH = np.array([[0, 1, 0], [1, 0, 2.5], [0, 2.5, 0]])
POPULATIONS = {
    "ring": (Point(PAIRS, RingLayout(3, 1), *RATES), ExactCaseList, ring_links(3, 1)),
    "mixing": (Point(PAIRS, MixingLayout(3), *RATES), ExactCumulativeCounts, ring_links(3, 1)),
    "sizes": (
        Point(Households((1, 2, 3), (1, 1, 1)), RingLayout(3, 1), *RATES),
        ExactCaseList,
        ring_links(3, 1),
    ),
    "network": (
        Point(
            Households((1, 2, 3), (1, 1, 1)),
            network(3, [(0, 1, 1), (1, 2, 2.5)], [1, 2, 3]),
            *RATES,
        ),
        ExactTokens,
        PATH,
    ),
}


@pytest.fixture(params=["native", pytest.param("jax", marks=pytest.mark.slow), WARP])
def kernel(request, monkeypatch):
    monkeypatch.setattr(driver, "batch_width", lambda *_: 1024)
    without_guard(monkeypatch)
    return use_kernel(request.param, monkeypatch)


def simulated(points, replicas=2**14, times=(T_MAX,), **keys):
    protocol = Protocol(1, np.array(times, float), times[-1], **keys)
    tasks = [Task(name, point, 0, replicas) for name, point in points.items()]
    driver.run_tasks(tasks, protocol, workspace := Workspace(1))
    return {name: workspace.load(name) for name in points}


@functools.cache
def answer(point, name):
    sizes = np.repeat(point.households.sizes, point.households.numbers)
    changes = point.programme
    if point.season:
        changes = with_season(point.season, changes, T_MAX)
    return solve(persons(sizes, POPULATIONS[name][2], *RATES), changes, T_MAX)


@pytest.mark.parametrize("name", POPULATIONS)
def test_every_plan_meets_the_master_equation(kernel, name):
    point, engine, _ = POPULATIONS[name]
    points = {key: point._replace(programme=programme(plan, T_MAX)) for key, plan in PLANS.items()}
    points["season"] = points["plain"]._replace(season=SEASON)
    assert {type(engine_for(points[key])) for key in points.keys() - {"detect"}} == {engine}
    found = simulated(points)
    missed = {key: meets(found[key], answer(points[key], name)) for key in points}
    assert missed == {key: [] for key in points}


@pytest.mark.parametrize("name", ["ring", "mixing", "network", "people", "leaps"])
def test_rounds_after_extinction_still_cost(kernel, name):
    point = POPULATIONS.get(name, POPULATIONS["ring"])[0]._replace(
        w=0, b=0, gamma=50, importation=0
    )
    if name == "leaps":
        point = point._replace(method="tau_leap", tau=0.25)
    rounds = {"at": 1, "every": 0.5, "treat": 1}
    plan = programme([rounds, rounds | {"screen": {"specificity": 0.75}}], T_MAX)
    found = simulated({"a": point._replace(programme=plan, tracks_people=name == "people")}, 1024)[
        "a"
    ]
    assert (found["tests"] == 24).all()
    assert fits(found["doses"].astype(int) - 24, binom.pmf(range(25), 24, 0.25))
    assert found["extinction_time"].max() < 0.51


def test_plans_agree_until_they_first_differ(kernel):
    point = POPULATIONS["ring"][0]._replace(season=SEASON)
    points = {key: point._replace(programme=programme(plan, T_MAX)) for key, plan in PLANS.items()}
    found = simulated(points, 1024, (0.39, T_MAX))
    for key in PLANS.keys() - {"none"}:
        is_same = found[key]["infected"] == found["none"]["infected"]
        assert is_same.all(0).tolist() == [True, False]


@pytest.mark.parametrize("layout", [RingLayout(25, 2), TorusLayout(25, 1)], ids=["ring", "torus"])
def test_distances_are_from_the_first_starting_household(kernel, layout):
    point = Point(Households((2,), (25,)), layout, 0.7, 2.5, 0.8)
    recording = Recording(households=True, spreading=True)
    keys = {"initial": Initial(households=(23, 4)), "recording": recording}
    found = simulated({"a": point}, 64, (0.0, 1.0, 3.0), **keys)["a"]
    np.testing.assert_array_equal(found["households"][:, 0], [2 * np.isin(range(25), (23, 4))] * 64)
    if isinstance(layout, RingLayout):
        squares = [min(abs(home - 23), 25 - abs(home - 23)) ** 2 for home in range(25)]
    else:
        squares = np.add.outer([1, 4, 4, 1, 0], [4, 4, 1, 0, 1]).ravel()
    np.testing.assert_array_equal(found["distance_squares"], found["households"] @ squares)
    assert found["distance_squares"][:, 2].max() > 50
