"""Leaps with a season, plans and people who differ, against exact answers."""

import dataclasses
import math

import numpy as np
import pytest
from kernel_choices import use_kernel, without_guard
from leap_cases import DETECT, ROUNDS, SEASON, SIX_PEOPLE, TYPE_NAMES, leaps, of_people, untyped
from person_population import with_season
from populations import MEMBERS, PLAN, fits
from small_population import ring_links, totals
from support import agrees, reference

from hhjax.engines import engine_for
from hhjax.engines.initial import Initial
from hhjax.ensemble import batch, driver
from hhjax.errors import SettingError
from hhjax.model import Ring
from hhjax.model.households import Households
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.model.season import Season

RATES = 0.7, 1.3, 0.8
SIZES = [1, 2, 4]
ROWS = [
    row
    for row in reference("people")["plans"]
    if not any("never" in entry for entry in row["interventions"])
]
BOTH = pytest.mark.parametrize("L", [1, pytest.param("all", marks=pytest.mark.slow)])


@pytest.fixture(autouse=True)
def _one_width(monkeypatch):
    monkeypatch.setattr(driver, "batch_width", lambda *_: 512)
    monkeypatch.setattr(batch, "_COMPILE_SECONDS", math.inf)
    without_guard(monkeypatch)


def mean_and_error(values):
    return values.mean(), values.std() / math.sqrt(values.size)


def mean_agrees(values, target, bias=0.0):
    mean, error = mean_and_error(values)
    return agrees(mean, target, error, bias)


def small(L, b=RATES[1], plan=(), season=None):
    point = Point(Households.counted(np.array(SIZES)), Ring.layout(3, L), RATES[0], b, RATES[2])
    return point._replace(importation=0.05, programme=programme(plan, 4), season=season)


def reference_point(row):
    source, target, weight = np.transpose(row["edges"])
    links = source.astype(np.int32), target.astype(np.int32), weight
    layout = NetworkLayout.of(3, *links, sizes=SIX_PEOPLE.sizes, directed=row["directed"])
    rates = (row["model"][name] for name in ("w", "b", "gamma", "importation"))
    plan = programme(row["interventions"], row["t_max"], TYPE_NAMES)
    return of_people(SIX_PEOPLE, layout, *rates)._replace(programme=plan)


@pytest.mark.parametrize(
    ("kernel", "index"),
    [
        ("native", -1),
        pytest.param("jax", -1, marks=pytest.mark.slow),
        pytest.param("warp", -1, marks=pytest.mark.slow),
        *(pytest.param("native", i, marks=pytest.mark.slow) for i in range(len(ROWS) - 1)),
    ],
)
def test_small_steps_meet_the_reference_plans(kernel, index, monkeypatch):
    row = ROWS[index]
    use_kernel(kernel, monkeypatch)
    found = leaps(reference_point(row), 0.1, [row["t_max"]], 2**14)
    assert fits(found["infected"][:, 0], row["infected"])
    assert mean_agrees(found["doses"], row["doses_mean"])
    assert mean_agrees(found["burden"], row["burden_mean"])
    assert not mean_agrees(found["burden"], 1.03 * row["burden_mean"])


@BOTH
@pytest.mark.parametrize(("b", "tau"), [(0, 0.6), (0, 0.2), (1.3, 0.05)])
def test_a_season_multiplies_with_a_plan(L, b, tau):
    point = small(L, b, PLAN, SEASON)
    times = [0.25, 0.6, 1, 1.8, 2.4, 3, 3.6, 4]
    found = leaps(point, tau, times, 2**12)["infected"]

    def fitting(season):
        keys = {"importation": 0.05, "programme": with_season(season, point.programme, 4)}
        wanted = totals(SIZES, ring_links(3, 1), RATES[0], b, RATES[2], times, **keys)
        return all(fits(*pair) for pair in zip(found.T, wanted, strict=True))

    assert fitting(SEASON)
    assert not fitting(SEASON._replace(parts=SEASON.parts[1:] + SEASON.parts[:1]))


def test_every_period_has_the_same_tables():
    plan = programme([{"at": 1.8, "every": 1.8, "treat": 0.1}], 18_000)
    point = small(1, season=SEASON)._replace(programme=plan, method="tau_leap", tau=0.2)
    assert len(engine_for(point).cut(point).steps) == len(SEASON.parts)


@pytest.mark.parametrize("by", ["person", "household"])
def test_with_no_spread_the_tallies_of_detection_are_exact_at_a_long_step(by):
    plan = programme([{"at": 0, "detect": 0.5, "efficacy": 0.6, "by": by}], 4)
    sizes = np.array([1, 1, 1] if by == "household" else SIZES)
    point = Point(Households.counted(sizes), Ring.layout(3, 1), 0.0, 0.0, 0.4, programme=plan)
    found = leaps(point, 2.0, [4], 2**14)
    burden = sizes.sum() * -math.expm1(-0.7 * 4) / 0.7
    assert mean_agrees(found["burden"], burden)
    assert mean_agrees(found["doses"], 0.5 * burden)
    assert mean_agrees(found["infections"], 0)


def same_mean(ours, theirs):
    (mean, error), (target, other_error) = map(mean_and_error, (ours, theirs))
    return agrees(mean, target, math.hypot(error, other_error))


@pytest.mark.slow
@pytest.mark.parametrize("population", ["members", "people"])
def test_random_mixing_has_the_law_of_a_ring_of_three(population):
    def run(L, replicas):
        layout = Ring.layout(3, L)
        point = Point(Households((3,), (3,), (2, 1)), layout, *MEMBERS)
        if population == "people":
            point = of_people(SIX_PEOPLE, layout, *RATES)
        plan = programme(ROUNDS[1::2] + DETECT, 3, TYPE_NAMES)
        point = point._replace(programme=plan, season=SEASON, importation=0.2)
        return leaps(point, 0.1, [1.5, 3], replicas, initial=Initial(None, 4))

    found, wanted = run("all", 1024), run(1, 2**14)
    for name in ("doses", "tests", "burden", "infections"):
        assert same_mean(found[name], wanted[name]), name
    for column in (0, 1):
        assert same_mean(found["group_totals"][:, column], wanted["group_totals"][:, column])


def product_form(people, force):
    """Each person's steady chance to be infected."""
    w, _, gamma = RATES
    found = []
    for home, size in enumerate(people.sizes):
        odds = (people.susceptibility / people.recovery / gamma)[people.homes == home]
        states = np.array(list(np.ndindex(*[2] * size)))
        by_count = np.cumprod([1, *(people.exposure[home] * force + w * np.arange(size))])
        weights = (odds[None] ** states).prod(1) * by_count[states.sum(1)]
        found += list(weights @ states / weights.sum())
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize("L", [300, "all"])
@pytest.mark.parametrize("table", ["types", "sizes", "exposures"])
def test_people_start_in_their_steady_state_and_keep_it(table, L, monkeypatch):
    monkeypatch.setattr(driver, "batch_width", lambda *_: 64)
    people = {
        "types": SIX_PEOPLE,
        "sizes": untyped(SIX_PEOPLE),
        "exposures": dataclasses.replace(
            People.alike(np.array([2, 3, 2])), exposure=SIX_PEOPLE.exposure
        ),
    }[table]
    force = 1.0
    for _ in range(200):
        force = RATES[1] * product_form(people, force).mean()
    group = people.type if table == "types" else people.sizes[people.homes]
    wanted = np.bincount(np.unique(group, return_inverse=True)[1], product_form(people, force))
    point = of_people(people, Ring.layout(3003, L), *RATES)
    for time in (0, 4):
        found = leaps(point, 0.25, [time], 64, (force,), initial=Initial(steady=True))
        by_group = zip(found["group_totals"].T, 1001 * wanted, strict=True)
        assert [mean_agrees(*pair) for pair in by_group] == [True] * len(wanted)


def test_a_table_of_like_people_is_its_sizes():
    sized = small(1)._replace(method="tau_leap", tau=0.3)
    listed = sized._replace(people=People.alike(np.array(SIZES)))
    np.testing.assert_equal(*(engine_for(point).table(point) for point in (listed, sized)))


def table(households, **columns):
    people = dataclasses.replace(People.alike(np.array(households)), **columns)
    return {"people": people, "households": people.households}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spread": 0.5}, "model.spread: .* Use `method: exact`"),
        ({"programme": programme([{"at": 1, "treat": 1, "never": 0.1}], 4)}, "`never` .* exact"),
        ({"season": SEASON, "tau": 0.25}, "simulation.tau: must divide .* Lower it to 0.2\\."),
        ({"season": Season.of({"period": 900, "b": [1, 2] * 1500})}, "model.season: .* 3,000"),
        (table([3] * 3, recovery=np.arange(1.0, 10)), "model.people: has 9 classes .* up to 8"),
        (table([1] * 2000, exposure=np.arange(2000.0)), "has 2,000 kinds .* Round the factors"),
        (table([20] * 3, recovery=np.arange(60) % 3 + 1.0), "has 512 states .* up to 256"),
        ({"method": "sequential", "importation": 0, "spread": 1.0}, "`sequential` takes only"),
    ],
)
def test_what_counts_cannot_carry_is_refused_with_the_remedy(change, message):
    point = Point.plain(2, 3, 1, *RATES, "tau_leap", 0.3)._replace(**change)
    with pytest.raises(SettingError, match=message):
        engine_for(point).check(point)
