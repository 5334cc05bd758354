"""Seasons and every key of a plan, against the field written out person by person."""

import gc
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from person_population import with_season
from plain_field import TABLE, PlainField
from scipy.linalg import expm
from scipy.optimize import brentq
from support import reference

from hhjax import InputError, Model, scf
from hhjax.ensemble import prediction
from hhjax.model.field import Field
from hhjax.model.layouts.ring import Ring
from hhjax.model.programme import programme
from hhjax.model.season import Season
from hhjax.scf import sparse
from hhjax.scf.dynamics import follow

pytestmark = pytest.mark.usefixtures("x64")
RATES = {"w": 0.3, "b": 0.8, "gamma": 0.9}
SEASON = {"period": 1.5, "b": [2, 0.2, 0.8], "w": [0.5, 1.5], "gamma": [1.2, 1, 0.7]}
TIMES = np.array([0, 0.5, 0.7, 2, 4.1])
TYPES = ["adult", "child"]
PLANS = [row["interventions"] for row in reference("people")["plans"] if row["interventions"]]
EVERYTHING = [
    {"at": [0, 1], "treat": 0.8, "efficacy": 0.7, "never": 0.25, "by": "household"},
    {"at": 0.7, "treat": 0.7, "who": "child", "never": 0.1, "screen": {"then": "household"}},
    {"at": 0.3, "until": 3, "detect": 0.3, "by": "household", "efficacy": 0.8},
    {"at": 1.2, "until": 2.2, "scale": {"b": 3, "gamma": 0}},
]


def seasonal(changes, t_max, season=SEASON):
    return with_season(Season.of(season), changes, t_max)


@pytest.mark.parametrize("plan", PLANS)
def test_each_key_of_a_plan(plan):
    changes = programme(plan, 4.1, TYPES)
    field = PlainField(**RATES, importation=0.02, nevers=sorted({c.never for c in changes} - {0}))
    found = follow(Model(people=TABLE, **RATES, importation=0.02), TIMES, 0.6, changes)
    assert_allclose(found, field.course(TIMES, field.start(0.6), changes)[0], rtol=1e-6)


def test_a_plan_in_a_season_from_the_periodic_state():
    changes = programme(EVERYTHING, 4.1, TYPES)
    field = PlainField(**RATES, nevers=(0.1, 0.25))
    _, start = field.course([45], field.start(0.5), seasonal((), 45))
    found = follow(Model(people=TABLE, **RATES, season=SEASON), TIMES, None, changes)
    assert_allclose(found, field.course(TIMES, start, seasonal(changes, 4.1))[0], rtol=1e-6)


def test_a_spread_in_a_season():
    field = PlainField(**RATES, spread=0.5)
    found = scf.trajectory(Model(people=TABLE, **RATES, spread=0.5, season=SEASON), TIMES, 0.1)
    assert_allclose(found, field.course(TIMES, field.start(0.1), seasonal((), 4.1))[0], rtol=1e-6)


@pytest.mark.slow
def test_members_are_as_a_table_of_them():
    table = {"household": [0] * 3, "type": [TYPES[0], *TYPES], "recovery": [1, 1, 0.5]}
    gamma = {"adult": 0.9, "child": 0.45}
    changes = programme(EVERYTHING, 4.1, TYPES)
    for season in None, SEASON:
        members = Model(members={"adult": 2, "child": 1}, **RATES | {"gamma": gamma}, season=season)
        people = Model(people=table, **RATES, season=season)
        assert_allclose(*(follow(x, TIMES, None, changes) for x in (members, people)), rtol=1e-6)
    for function in scf.member_levels, scf.threshold, scf.household_distribution:
        assert_allclose(function(members), function(people), rtol=1e-6)


@pytest.mark.slow
def test_rates_by_pairs_in_a_season_are_as_a_plan_of_factors():
    pairs = {"w": [[0.2, 0.4], [0.3, 0]], "b": [[0, 0.2], [0.1, 1.5]], "importation": 0.01}
    keys = {"members": {"a": 2, "c": 1}, "gamma": {"a": 1, "c": 0.7}, **pairs}
    season = SEASON | {"importation": [0, 3]}
    expected = follow(Model(**keys), TIMES, 0.0, seasonal((), 4.1, season))
    assert_allclose(scf.trajectory(Model(**keys, season=season), TIMES, 0.0), expected, rtol=1e-6)


def test_the_periodic_state_and_its_means():
    model = Model(people=TABLE, **RATES, season=SEASON)
    plain = PlainField(**RATES)
    _, start = plain.course([45], plain.start(0.5), seasonal((), 45))
    nodes, weights = np.polynomial.legendre.leggauss(5)
    times = (np.arange(6)[:, None] + (nodes[None] + 1) / 2).ravel() / 4
    parts = plain.course(times, start, seasonal((), 1.5))[0].reshape(6, 5) @ weights / 2
    field = Field.of(model)
    assert_allclose(prediction.season_levels(field), parts, rtol=1e-6)
    assert_allclose(prediction.predict(field, 9)["f_scf"], parts.mean(), rtol=1e-6)
    assert_allclose(scf.member_levels(model).mean(), parts.mean(), rtol=1e-6)
    (force,) = prediction.steady_chances(field, field.point(Ring.layout(9, 1)))
    constant = Model(people=TABLE, **RATES | {"b": 0.0}, importation=force)
    assert_allclose(scf.endemic_level(constant), plain.reading @ start, rtol=1e-6)


def test_like_people_start_from_the_periodic_chances():
    model = Model(sizes={1: 0.5, 2: 0.0, 3: 0.5}, **RATES, season=SEASON)
    field = Field.of(model)
    chances = prediction.steady_chances(field, field.point(Ring.layout(10, 1)))
    assert_allclose(
        np.dot(chances, [0, 1, 0, 1, 2, 3]) / 4, scf.trajectory(model, [300], 1.0), 1e-6
    )
    assert np.all(np.diff(scf.member_levels(model)) > 0)


def test_the_threshold_is_floquet_s():
    field = PlainField(**RATES)
    infected = field.reading > 0
    starts = np.outer(field.reading, ~infected @ field.parts[1])

    def growth(b):
        whole = np.eye(infected.sum())
        for x in Season.of(SEASON).parts:
            rates = 0.3 * x.w * field.parts[0] + 0.9 * x.gamma * field.parts[2] + b * x.b * starts
            whole = whole @ expm(0.25 * rates[infected][:, infected])
        return np.log(np.abs(np.linalg.eigvals(whole)).max()) / 1.5

    critical = brentq(growth, 0.01, 2, xtol=1e-14)
    b = critical * np.array([0, 0.99, 1.01])
    model = Model(people=TABLE, **RATES | {"b": b}, season=SEASON)
    assert_allclose(scf.threshold(model), critical, rtol=1e-6)
    assert_allclose(scf.growth_rate(model), list(map(growth, b)), atol=1e-7)
    assert scf.is_stable(model).tolist() == [True, True, False]
    *below, above = scf.endemic_level(model)
    assert below == [0, 0]
    late = scf.trajectory(Model(people=TABLE, **RATES | {"b": b[2]}, season=SEASON), [0], 0.5)
    assert 1e-3 < above < 1e-2 < late


@pytest.mark.parametrize("period", [0.01, 3.0, 200.0])
def test_people_who_live_alone_have_a_closed_form(period):
    """1 / f obeys a linear equation."""
    model = Model(1, 0, 1.0, 0.9, season={"period": period, "b": [1.9, 0.1]})
    inverse, slope = 0.0, 1.0
    for b in 1.9, 0.1:
        fading = np.exp(-(b - 0.9) * period / 2)
        inverse, slope = inverse * fading + b / (b - 0.9) * (1 - fading), slope * fading
    times = period * np.array([0, 1, 1e9])
    assert_allclose(follow(model, times, None), (1 - slope) / inverse, rtol=1e-5)
    assert_allclose(scf.threshold(model), 0.9, rtol=1e-6)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_periods():
    def peak(periods):
        model = Model(1, 0, 0.9, 0.9, season={"period": 1, "b": [1.5, 0.5]})  # it never repeats
        gc.collect()  # which empties Python's list of free tuples; 300 periods fill it again
        tracemalloc.start()
        scf.trajectory(model, [periods], 0.5)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)
    assert peak(1200) < 1.2 * peak(300)


@pytest.mark.slow
def test_a_level_too_low_for_a_float_comes_back_and_a_fading_one_ends():
    plan = [{"at": 0, "until": 1000, "scale": {"b": 0}, "detect": 0.1}]
    times = np.array([1, 100, 1000, 1500, 1e12])
    levels = follow(Model(1, 0, 2.7, 0.7), times, 0.5, programme(plan, 1e12))
    assert_allclose(levels[:3], 0.5 * np.exp(-0.8 * times[:3]), rtol=1e-5)
    assert_allclose(levels[3:], 1 - 0.7 / 2.7, rtol=1e-6)
    for keys in {"spread": 0.1}, {"season": {"period": 50, "b": [1, 2]}}:
        assert scf.trajectory(Model(1, 0, 0.1, **keys), [1e12], 0.5) == 0


def test_a_treatment_of_everyone_ends_it():
    changes = programme([{"at": 0.5, "treat": 1}], 4.1)
    assert not follow(Model(2, **RATES, spread=0.3), TIMES, 0.5, changes)[1:].any()


def test_too_many_states_are_withheld_with_the_cause():
    field = Field.of(Model(200, **RATES))
    changes = programme([{"at": 1, "treat": 0.5, "never": 0.2}], 2)
    assert np.isnan(prediction.trajectory(field, (0.0, 2.0), 0.5, changes)).all()
    assert "fewer values of never" in prediction.why_no_course(field, changes)
    table = {"household": [0] * 20, "recovery": np.linspace(1, 2, 20)}
    field = Field.of(Model(people=table, **RATES, season=SEASON))
    assert np.isnan(list(prediction.predict(field, 9).values())).all()
    with pytest.raises(InputError, match="no periodic state to start from"):
        prediction.steady_chances(field, field.point(Ring.layout(9, 1)))
    with pytest.raises(InputError, match="a season leaves none"):
        scf.lna_variance_per_household(Model(2, **RATES, season=SEASON))


@pytest.mark.parametrize("season", [None, SEASON])
def test_fields_solved_together_have_their_own_courses(season):
    def field(x, **keys):
        table = TABLE | {"recovery": np.power(TABLE["recovery"], x)}
        own = season and season | {"b": np.power(season["b"], x)}
        return Field.of(Model(people=table, **RATES | {"w": 0.3 * x} | keys, season=own))

    fields = [field(1), field(1.3, importation=0.1), field(0.7, spread=0.1), field(2, b=0.01)]
    fields += [field(1, gamma=100.0), field(1, w=1e5)]  # near underflow, and stiff
    changes = programme([EVERYTHING[1] | {"at": [0, 2, 4.1]}, *EVERYTHING[2:]], 4.1, TYPES)
    expected = [sparse.course(TIMES, changes, each, 0.5) for each in fields]
    assert_allclose(sparse.courses(fields[:4], TIMES, 0.5, changes), expected[:4], rtol=1e-6)
    assert_allclose(prediction.trajectories(fields, tuple(TIMES), 0.5, changes), expected, 1e-6)
