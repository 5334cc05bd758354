"""The level through factors and treatments, against the reference and a plain integration."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import binom
from support import reference

from hhjax import Model, scf
from hhjax.model.programme import Factors, programme
from hhjax.scf.dynamics import follow

pytestmark = pytest.mark.usefixtures("x64")
TIMES = np.array([0, 1, 1.75, 2, 10])
PLAN = [
    {"at": [0, 1, 10], "treat": 0.3},
    {"at": 1, "treat": 0.5, "by": "household"},
    {"at": 0.5, "until": 1.5, "scale": {"b": 0.3, "gamma": 1.5, "importation": 0}},
    {"at": 1.2, "until": 4, "scale": {"b": 5, "w": 0.5}},
    {"at": 1.8, "until": 3, "scale": dict.fromkeys(Factors._fields, 0)},
]


def three(plan, *, w=0.7, b=1.3, importation=0.0, fraction=None, times=TIMES):
    model = Model(3, w, b, 0.8, importation=importation)
    return follow(model, times, fraction, programme(plan, times.max()))


@pytest.mark.parametrize("row", reference("populations")["scf"])
def test_reference(row):
    model = Model(row["n"], row["w"], row["b"], row["gamma"], importation=row["importation"])
    plan = programme(row["interventions"], max(row["time"]))
    assert_allclose(follow(model, row["time"], None, plan), row["f"], rtol=1e-7)


def plainly(homes, shares, w, b, gamma, importation, fraction):
    """Each row of `homes` counts the people of each type in one kind of household."""
    states = [(h, k) for h in homes for k in itertools.product(*(range(n + 1) for n in h))]
    present, k = np.array(states).transpose(1, 0, 2)
    weights = np.array([shares[homes.index(h)] for h, _ in states])
    alike = (present[:, None] == present[None]).all(axis=2)
    steps = k[None] - k[:, None]
    up = alike[..., None] * (steps == 1) * (np.abs(steps).sum(axis=2) == 1)[..., None]

    def drift(_, chances, by):
        levels = (weights * chances) @ k / (shares @ np.array(homes))
        force = by.w * k @ w.T + by.b * b @ levels + by.importation * importation
        rates = np.einsum("ijc,ic->ij", up, (present - k) * force)
        rates += np.einsum("jic,ic->ij", up, k * gamma * by.gamma)
        return chances @ rates - chances * rates.sum(axis=1)

    chances, now, by, found = binom.pmf(k, present, fraction).prod(axis=1), 0, Factors(), []
    stops = [(c.time, c) for c in programme(PLAN, 10)] + [(time, None) for time in TIMES]
    for time, change in sorted(stops, key=lambda stop: stop[0]):
        solved = solve_ivp(
            drift, (now, time), chances, "DOP853", args=(by,), rtol=1e-10, atol=1e-13
        )
        chances, now = solved.y[:, -1], time
        if change is None:
            found.append((weights * chances) @ k.sum(axis=1) / (shares @ np.sum(homes, axis=1)))
            continue
        by, kept = change.factors, 1 - change.treat
        people = binom.pmf(k[None], k[:, None], kept).prod(axis=2)
        whole = kept * np.eye(len(k)) + (1 - kept) * ~k.any(axis=1)
        chances = chances @ (alike * (whole if change.by_household else people))
    return found


@pytest.mark.slow
def test_sizes_through_every_kind_of_change():
    model = Model(sizes={1: 0.6, 3: 0.4}, w=0.5, b=0.9, gamma=0.7, importation=0.03)
    for fraction in 0.0, 0.4:
        rates = np.array([[0.5]]), np.array([[0.9]]), 0.7, 0.03
        expected = plainly([(1,), (3,)], np.array([0.6, 0.4]), *rates, fraction)
        assert_allclose(follow(model, TIMES, fraction, programme(PLAN, 10)), expected, rtol=1e-6)


@pytest.mark.slow
def test_members_through_every_kind_of_change():
    w, b = np.array([[0.2, 0.4], [0.3, 0]]), np.array([[0, 0.2], [0, 1.5]])
    model = Model(members={"a": 2, "c": 1}, w=w, b=b, gamma={"a": 1, "c": 0.7})
    expected = plainly([(2, 1)], np.ones(1), w, b, np.array([1, 0.7]), 0, 0.4)
    assert_allclose(follow(model, TIMES, 0.4, programme(PLAN, 10)), expected, rtol=1e-6)


def test_treating_everyone_ends_it_unless_it_is_imported():
    for by in "person", "household":
        assert not three([{"at": 1, "treat": 1, "by": by}])[1:].any()
    again = three([{"at": 0, "treat": 1}], w=0, b=0, importation=1e-20)
    assert_allclose(again, 1e-20 / 0.8 * -np.expm1(-0.8 * TIMES), rtol=1e-6)


def test_a_steady_start_below_the_threshold_has_nobody():
    assert not three([{"at": 1, "scale": {"b": 100}}], b=0.1).any()


def test_a_level_too_low_for_a_float_comes_back():
    plan, times = [{"at": 0, "until": 2000, "scale": {"b": 0}}], np.array([0, 1, 100, 2000, 1e4])
    levels = three(plan, w=0, times=times)
    assert_allclose(levels, (1 - 0.8 / 1.3) * np.exp(-0.8 * times * (times < 1e4)), rtol=1e-6)


def test_times_may_come_in_any_order_and_do_not_move_each_other():
    plan = PLAN[:3]
    assert_allclose(
        three(plan, times=np.array([10, 2, 0.1, 2, 7.7]))[1], three(plan)[3], rtol=1e-12
    )


@pytest.mark.slow
def test_ten_thousand_treatments_act_as_faster_recovery():
    plan = [{"at": 0.001, "every": 0.001, "treat": -np.expm1(-0.0003)}]
    faster = scf.trajectory(Model(3, 0.7, 1.3, 1.1), TIMES, 0.5)
    assert_allclose(three(plan, fraction=0.5), faster, rtol=3e-4)


def test_other_rates_and_plans_compile_nothing(caplog):
    three(PLAN[:1])
    with jax.log_compiles():
        three([{"at": 1, "every": 2, "treat": 0.1, "by": "household"}], b=2.0)
    assert "Compiling" not in caplog.text
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(0)
    assert "Compiling" in caplog.text
