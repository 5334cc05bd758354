"""Tau-leap for mixed sizes, the torus, importation and interventions, against exact answers."""

import math

import numpy as np
import pytest
from populations import MEMBERS, PLAN, fits, point_of
from scipy.integrate import simpson
from small_population import ring_links, totals
from support import agrees, reference

import hhjax
from hhjax import limits
from hhjax.engines import engine_for
from hhjax.engines.initial import Initial
from hhjax.engines.leap_steps import cut, round_step
from hhjax.ensemble import batch, driver, programs
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.errors import SettingError
from hhjax.model import Ring
from hhjax.model.households import Households
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.workspace import Stopped, Workspace

ROWS = [
    pytest.param(kind, row, id=f"{kind} {index}", marks=pytest.mark.slow)
    for kind, rows in reference("populations").items()
    if kind not in ("about", "scf")
    for index, row in enumerate(rows)
]
SIZES = [1, 2, 4]  # on a ring of three every arrangement is the same, and is random mixing
EIGHT_TYPES = {
    "households": Households((8,), (101,), (1,) * 8),
    "layout": Ring.layout(101, 50),
    "w": ((0.1,) * 8,) * 8,
    "b": tuple(map(tuple, np.eye(8))),
    "gamma": (1.0,) * 8,
}
BOTH = pytest.mark.parametrize("L", [1, pytest.param("all", marks=pytest.mark.slow)])


@pytest.fixture(autouse=True)
def _one_width(monkeypatch):
    monkeypatch.setattr(driver, "batch_width", lambda *_: 512)
    monkeypatch.setattr(batch, "_COMPILE_SECONDS", math.inf)


def small(L, tau, b=1.3, plan=PLAN):
    households, changes = Households.counted(np.array(SIZES)), programme(plan, 4)
    return Point(households, Ring.layout(3, L), 0.7, b, 0.8, 0.05, None, changes, "tau_leap", tau)


def exact(point, times, **keys):
    rates = point.w, point.b, point.gamma
    keys |= {"importation": point.importation, "programme": point.programme}
    return totals(SIZES, ring_links(3, 1), *rates, times, **keys)


def simulated(point, times, replicas, **keys):
    protocol = Protocol(1, np.array(times, float), float(times[-1]), **keys)
    driver.run_tasks([Task("a", point, 0, replicas)], protocol, workspace := Workspace(1))
    return workspace.load("a")


@pytest.mark.parametrize(("kind", "row"), ROWS)
def test_small_steps_give_the_reference_answers(kind, row):
    point = point_of(kind, row)._replace(method="tau_leap", tau=0.02)
    replicas = 2**11 if point.layout.is_mixing else 2**15
    assert fits(simulated(point, [row["t"]], replicas)["infected"][:, 0], row["infected"])
    if kind == "torus" and row["n"] == 2:  # it is the test that is on trial here
        wrong = point._replace(gamma=1.02 * point.gamma)
        assert not fits(simulated(wrong, [row["t"]], 2**16)["infected"][:, 0], row["infected"])


def test_a_programme_with_every_kind_of_change():
    point, times = small(1, 0.012), [0, 0.6, 1, 2, 2.7, 3.12, 4]
    found = simulated(point, times, 2**13)["infected"]
    assert [fits(*pair) for pair in zip(found.T, exact(point, times), strict=True)] == [True] * 7
    np.testing.assert_array_equal(found[:, 3], found[:, 4])  # every rate is 0 between them
    np.testing.assert_array_equal(simulated(point, [2, 4], 700)["infected"], found[:700, [3, 6]])


@BOTH
@pytest.mark.parametrize("tau", [0.35, 1, 7])
def test_with_no_contacts_outside_any_step_is_exact_at_each_change(L, tau):
    point, times = small(L, tau, b=0.0), [0, 0.25, 1, 1.5, 2, 2.5, 2.75, 3, 4]
    found = simulated(point, times, 2**12 if L == "all" else 2**14)["infected"]
    assert [fits(*pair) for pair in zip(found.T, exact(point, times), strict=True)] == [True] * 9


def test_infections_are_those_of_the_master_equation():
    point = small(1, 0.025, plan=[{"at": 1.01, "scale": {"gamma": 2}}, {"at": 4, "treat": 0.5}])
    untreated, wanted = point._replace(programme=point.programme[:1]), -7.0
    for times, gamma in ((np.linspace(0, 1.01, 11), 0.8), (np.linspace(1.01, 4, 21), 1.6)):
        level = exact(untreated, times) @ np.arange(8)
        wanted += gamma * simpson(level, x=times)
    found = simulated(point, [4], 2**14)["infections"]
    se = found.std() / math.sqrt(found.size)
    assert agrees(found.mean(), wanted + level[-1], se)
    assert not agrees(found.mean(), 1.05 * (wanted + level[-1]), se)


def test_without_transmission_the_mean_of_infections_is_0_at_a_long_step():
    point = small(1, 1.3, b=0.0, plan=[{"at": 0, "scale": {"w": 0, "importation": 0}}])
    found = simulated(point, [4], 2**15)["infections"]
    assert agrees(found.mean(), 0, found.std() / math.sqrt(found.size))


class Stopping(Workspace):
    durable, calls = True, 0

    def credit(self, seconds):
        self.calls += 1
        if self.calls % 3 == 0:
            self.stop.set()


@pytest.mark.slow
@pytest.mark.parametrize("L", [1, "all"])
def test_a_narrow_batch_that_stops_in_mid_programme_ends_the_same(L, monkeypatch):
    point, times = small(L, 0.07), np.arange(5.0)
    straight, stopping, stops = simulated(point, times, 20), Stopping(1), 0
    monkeypatch.setattr(driver, "batch_width", lambda *_: 7)
    while stopping.load("a") is None:
        stopping.stop.clear()
        try:
            driver.run_tasks([Task("a", point, 0, 20)], Protocol(1, times, 4.0), stopping)
        except Stopped:
            stops += 1
    assert stops > 3
    np.testing.assert_equal(stopping.load("a"), straight)


@pytest.mark.slow
def test_ten_thousand_treatments_share_their_tables_and_a_sweep_its_program():
    def treated(share):
        plan = [{"at": 4e-4, "every": 4e-4, "treat": share}]
        return small(1, 0.001, b=0.0, plan=plan)._replace(w=0.0, gamma=1e-9, importation=1e-12)

    assert len(treated(0).programme) == 10_000
    assert len(cut(treated(0).programme, 0.001).steps) == 3
    found = simulated(treated(1e-4), [4], 512)["infected"]
    assert agrees(found.mean(), 7 * (1 - 1e-4) ** 10_000, found.std() / math.sqrt(512))
    compiled = programs._slot.cache_info().misses
    cured = simulated(treated(1), [3e-4, 4e-4], 512)["infected"]
    assert cured.tolist() == [[7, 0]] * 512
    assert programs._slot.cache_info().misses == compiled


@pytest.mark.slow
def test_a_treatment_of_everyone_ends_it_at_its_own_time():
    plan = programme([{"at": 0.3, "treat": 1}], 1)
    point = Point.plain(3, 5, 1, 0.7, 1.3, 0.8, "tau_leap", 0.25)._replace(programme=plan)
    found = simulated(point, [0.29, 0.3, 1], 512, recording=Recording(infections=True))
    np.testing.assert_allclose(found["extinction_time"], 0.3, rtol=1e-15)
    assert found["infected"][:, 0].all()
    assert not found["infected"][:, 1:].any()


def test_a_change_on_the_grid_splits_nothing():
    steps, epochs = cut(programme([{"at": 0.1, "every": 0.1, "treat": 0.5}], 1000), 0.1)
    assert [step.ticks for step in steps] == [1]
    np.testing.assert_array_equal(epochs["ends"][:10_000], np.arange(1, 10_001))
    assert round_step(np.array([0.25, 0.2, 0.0999, 7e-13])).tolist() == [0.25, 0.2, 0.05, 5e-13]


@pytest.mark.slow
def test_mixed_sizes_start_from_a_count_of_random_people():
    found = simulated(small("all", 1, plan=[]), [0], 2**13, initial=Initial(None, 3))
    assert (found["infected"] == 3).all()
    by_size = found["group_totals"]
    for column, size in zip(by_size.T, SIZES, strict=True):
        assert agrees(column.mean(), 3 * size / 7, column.std() / math.sqrt(column.size))


@pytest.mark.slow
@pytest.mark.parametrize("ring", [Ring(m=10**9, L="all"), Ring(m=20_001, L=5000)])
def test_a_large_population_follows_the_scf_from_its_steady_state(ring, monkeypatch):
    monkeypatch.setattr(driver, "batch_width", lambda *_: 32)
    sizes = {1: 0.3, 2: 0.35, 5: 0.35}
    model = hhjax.Model(sizes=sizes, w=0.6, b=1.1, gamma=0.9, exponent=0.7, importation=0.01)
    keys = {"initial": {"steady": True}, "replicas": 32, "seed": 2, "burn_in": 0, "workers": 1}
    run = hhjax.simulate(model, ring, method="tau_leap", tau=0.5, t_max=100, **keys)
    shift = 1 / ring.m
    assert agrees(run.f, run.f_scf, run.f_se, shift)
    for size in sizes:
        one = run.sel(size=size)
        assert agrees(one.f_size, one.f_size_scf, one.f_size_se, shift)
    plan = [{"at": 0.5, "treat": 0.6, "by": "household"}, {"at": 1, "scale": {"b": 0.5}}]
    keys |= {"t_max": 3, "sample_every": 0.5, "interventions": plan}
    run = hhjax.simulate(model, ring, method="tau_leap", tau=0.01, **keys)
    step_error = 0.01 * 0.05  # the force changes by less than 0.1 in a unit of time
    assert (abs(run.f_mean - run.f_trajectory) < 4.9 * run.f_mean_se + step_error).all()


@pytest.mark.slow
@pytest.mark.parametrize("by", ["person", "household"])
def test_member_types_under_random_mixing_have_the_law_of_a_ring_of_three(by):
    plan = programme([{"at": 0.5, "treat": 0.4, "by": by}, {"at": 0.3, "scale": {"b": 2}}], 1)
    point = Point(Households((3,), (3,), (2, 1)), Ring.layout(3, 1), *MEMBERS, 0.05, None, plan)
    keys = {"times": [1], "initial": Initial(None, 4)}
    wanted = simulated(point, replicas=2**17, **keys)["group_totals"]
    leaps = point._replace(layout=Ring.layout(3, "all"), method="tau_leap", tau=0.05)
    found = simulated(leaps, replicas=2**12, **keys)["group_totals"]
    for ours, theirs in zip(found.T.astype(int), wanted.T.astype(int), strict=True):
        assert fits(ours, np.bincount(theirs, minlength=7) / len(theirs))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (EIGHT_TYPES, "model.members: so many types .* 1,000 MB. Merge"),
        (
            {"households": Households((3,), (3,), (2, 1)), "layout": Ring.layout(3, "all")}
            | {"w": MEMBERS[0], "b": MEMBERS[1], "gamma": (1e6, 1.0)},
            "simulation.tau: a household could have .* Lower tau to 0.00",
        ),
        ({"households": Households((1, 101), (2, 1))}, "model.sizes: .* up to 100"),
        (
            {
                "households": Households(tuple(range(1, 101)), (1,) * 100),
                "layout": Ring.layout(100, 20),
            },
            "so many large sizes",
        ),
        ({"b": 1e5, "programme": programme([{"at": 1, "scale": {"b": 1e6}}], 4)}, "factor of 1e"),
        (
            {"programme": programme([{"at": 0, "every": math.e, "treat": 0.1}], 9000)},
            f"room for {limits.LEAP_STEPS:,}. .* such as 0.25,",
        ),
    ],
)
def test_what_it_cannot_run_is_refused_with_the_remedy(change, message):
    point = small(1, 0.25)._replace(**change)
    with pytest.raises(SettingError, match=message):
        engine_for(point).check(point)
