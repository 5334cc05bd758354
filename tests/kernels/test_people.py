"""People who are followed one by one, against the master equation."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from kernel_choices import WARP, use_kernel, without_guard
from person_population import Answer, Persons, meets, mixture, persons, solve, with_season
from populations import MEMBERS, fits
from small_population import ring_links
from support import reference

from hhjax.devices import own_settings
from hhjax.engines import engine_for
from hhjax.engines.initial import Initial
from hhjax.engines.persons import ExactPersons
from hhjax.ensemble import driver, guard
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.model.households import Households
from hhjax.model.layouts.mixing import MixingLayout
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.model.season import Season
from hhjax.workspace import Workspace

REFERENCE = reference("people")
TYPES = "adult", "child"
RATES = 0.7, 1.5, 0.8, 0.02
T_MAX = 2.5


def table(sizes, e, s, r, types=0, names=()):
    ones = np.ones(sum(sizes))
    factors = np.array(e, float), s * ones, r * ones
    return People(np.int32(sizes), *factors, np.int32(types * ones), np.array(names, str))


COLUMNS = REFERENCE["people"]
SIX = table(
    [3, 1, 2],
    [1, 3, 0.4],
    np.array(COLUMNS["susceptibility"]),
    np.array(COLUMNS["recovery"]),
    np.array([TYPES.index(name) for name in COLUMNS["type"]]),
    TYPES,
)


def as_persons(people, links, rates=RATES, factors=1.0):
    keys = {"s": people.susceptibility, "r": people.recovery, "types": people.type}
    return persons(people.sizes, links, *rates, e=people.exposure * factors, **keys)


def point_of(people, layout, rates=RATES, **keys):
    return Point(people.households, layout, *rates, people=people, has_outcomes=True, **keys)


def on_network(row):
    source, target, weight = np.array(row["edges"]).T
    ends = source.astype(np.int32), target.astype(np.int32)
    layout = NetworkLayout.of(3, *ends, weight, sizes=SIX.sizes, directed=row["directed"])
    plan = programme(row["interventions"], row["t_max"], TYPES)
    return point_of(SIX, layout, programme=plan)


@pytest.fixture(params=["native", pytest.param("jax", marks=pytest.mark.slow), WARP])
def kernel(request, monkeypatch):
    monkeypatch.setattr(driver, "batch_width", lambda *_: 1024)
    without_guard(monkeypatch)
    return use_kernel(request.param, monkeypatch)


@pytest.fixture
def native(monkeypatch):
    """For tables and starts, which every kernel shares."""
    without_guard(monkeypatch)
    use_kernel("native", monkeypatch)


def simulated(points, replicas=2**15, times=(T_MAX,), chances=(), **keys):
    assert {type(engine_for(point)) for point in points} == {ExactPersons}
    protocol = Protocol(1, np.array(times, float), times[-1], **keys)
    tasks = [Task(str(i), point, 0, replicas, chances) for i, point in enumerate(points)]
    driver.run_tasks(tasks, protocol, workspace := Workspace(1))
    return [workspace.load(task.name) for task in tasks]


@pytest.mark.parametrize("directed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_reference_plans(kernel, directed):
    rows = [row for row in REFERENCE["plans"] if row["directed"] == directed]
    points = list(map(on_network, rows))
    for row, point, found in zip(rows, points, simulated(points), strict=True):
        own = solve(as_persons(SIX, point.layout.links.matrix().toarray()), point.programme, T_MAX)
        wanted = Answer(row["infected"], row["burden_mean"], row["doses_mean"], own.tests, own.each)
        np.testing.assert_allclose(own.infected, wanted.infected, atol=1e-9)
        assert meets(found, wanted) == []
        by_type = found["group_totals"].mean(0)
        np.testing.assert_allclose(by_type, np.bincount(SIX.type, own.each), atol=0.025)


def test_the_test_can_fail(native):
    row = REFERENCE["plans"][0]
    slower = dataclasses.replace(SIX, recovery=SIX.recovery * [1, 1, 0.8, 1, 1, 1])
    found = simulated([on_network(row)._replace(people=slower)], 2**17)[0]
    assert not fits(found["infected"][:, 0], row["infected"])


@pytest.mark.slow
def test_places_at_random_on_a_ring(kernel):
    people = table([1, 1, 2, 2, 1], [4, 0.2, 1, 0, 2], np.array([1, 2, 0, 1.5, 1, 1, 0.3]), 1.0)
    orders = [(0, *rest) for rest in itertools.permutations(range(1, 5))]
    answers = [
        solve(as_persons(people.taken(np.array(x)), ring_links(5, 1)), (), T_MAX) for x in orders
    ]
    keys = {"recording": Recording(households=True), "times": (0.0, T_MAX)}
    found = simulated([point_of(people, RingLayout(5, 1))], **keys)[0]
    assert meets(found, mixture(np.full(24, 1 / 24), answers)) == []
    np.testing.assert_array_equal(found["households"][:, 0], found["household_sizes"])
    np.testing.assert_array_equal(found["households"].sum(2), found["infected"])
    squares = (found["households"].astype(int) ** 2).sum((1, 2))
    np.testing.assert_array_equal(found["household_squares"], squares)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ring", "mixing", "network"])
def test_spread_with_a_season(kernel, kind):
    people = table([1, 2, 1], [1, 3, 0.4], np.array([1, 2, 0.5, 1]), np.array([1, 0.6, 1.4, 1]))
    path = NetworkLayout.of(3, *np.int32([[0, 1], [1, 2]]), np.array([1, 2.5]), sizes=people.sizes)
    layout = {"ring": RingLayout(3, 1), "mixing": MixingLayout(3), "network": path}[kind]
    links = path.links.matrix().toarray() if kind == "network" else ring_links(3, 1)
    season = Season.of({"period": 3, "b": [0.2, 2], "importation": [10, 1]})
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    grid = np.array(list(itertools.product(range(9), repeat=3)))
    changes = with_season(season, (), T_MAX)
    factors = np.exp(1.2 * nodes[grid] - 0.72)
    answers = [solve(as_persons(people, links, factors=x), changes, T_MAX) for x in factors]
    wanted = mixture((weights / weights.sum())[grid].prod(1), answers)
    assert meets(simulated([point_of(people, layout, spread=1.2, season=season)])[0], wanted) == []


@pytest.mark.slow
def test_a_torus(kernel):
    """All but one household are alike, so every arrangement has one law."""
    people = table([1] * 9, [5] + [0.5] * 8, 1.0, np.array([2] + [1] * 8))
    links = np.kron(ring_links(3, 1), np.eye(3)) + np.kron(np.eye(3), ring_links(3, 1))
    found = simulated([point_of(people, TorusLayout(9, 1))])[0]
    assert meets(found, solve(as_persons(people, links), (), T_MAX)) == []


@pytest.mark.slow
def test_member_types_with_people_who_never_take_part(kernel):
    w, b, gamma = map(np.array, MEMBERS)
    home, kind = np.repeat([0, 1], 3), np.tile([0, 0, 1], 2)
    together = home[:, None] == home
    outside = (b / [2, 1])[kind][:, kind] * ~together
    people = Persons(
        home, kind, w[kind][:, kind] * together, outside, gamma[kind], np.full(6, 0.05)
    )
    entries = [{"at": [0.5, 2], "treat": 0.8, "never": 0.3, "who": "adult"}]
    plan = programme([*entries, {"at": 1, "detect": 0.3, "by": "household"}], T_MAX, TYPES)
    point = Point(Households((3,), (2,), (2, 1)), MixingLayout(2), *MEMBERS, 0.05, programme=plan)
    assert meets(simulated([point])[0], solve(people, plan, T_MAX)) == []


@pytest.mark.slow
@pytest.mark.parametrize("w", [0.7, 0.0])
def test_a_steady_start_has_each_households_law(native, w):
    force = 0.3
    rates = (w, 0.0, 0.8, force)
    point = point_of(SIX, MixingLayout(3), rates)
    found = simulated([point], times=(0.0,), chances=(force,), initial=Initial(steady=True))[0]
    wanted = solve(as_persons(SIX, ring_links(3, 1), rates), (), 400.0)
    assert fits(found["infected"][:, 0], wanted.infected)
    by_type = np.bincount(SIX.type, wanted.each)
    np.testing.assert_allclose(found["group_totals"].mean(0), by_type, atol=0.02)


@pytest.mark.slow
def test_the_other_starts(native):
    point = point_of(SIX, RingLayout(3, 1))
    keys = {"replicas": 4096, "times": (0.0,), "recording": Recording(households=True)}
    counted = simulated([point], initial=Initial(None, 2), **keys)[0]
    assert (counted["infected"] == 2).all()
    assert fits(counted["group_totals"][:, 1].astype(int), [0.2, 0.6, 0.2])
    chosen = simulated([point], initial=Initial(households=(2,)), **keys)[0]
    np.testing.assert_array_equal(chosen["households"][:, 0], chosen["household_sizes"] * [0, 0, 1])
    followed = Point(Households((1, 2), (1, 1)), RingLayout(2, 1), *RATES, tracks_people=True)
    chances = 0.75, 0.25, 0.5, 0.1, 0.4
    steady = simulated([followed], chances=chances, initial=Initial(steady=True), **keys)[0]
    assert fits(steady["infected"][:, 0], np.convolve(chances[:2], chances[2:]))


@pytest.mark.slow
def test_the_cost_of_an_event_does_not_grow_with_the_largest_factor(native):
    """It counts the events in a fixed number of attempts."""

    def events(largest):
        factors = np.r_[largest, np.ones(7999)]
        people = table([4] * 2000, factors[:2000], factors[::-1], np.roll(factors, 4000))
        point = point_of(people, RingLayout(2000, 10), (0.3, 1.0, 1.0, 0.0))
        with own_settings():
            protocol = Protocol(1, np.array([1e9]), 1e9)
            return guard.run_once(
                "native", [point] * 4, protocol, 4000, jax.devices()[0]
            ).state.events.mean()

    assert events(100.0) > 0.85 * events(3.0)
