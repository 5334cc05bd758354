"""The steady state and the threshold with a table of people, and with a spread of exposures."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plain_field import TABLE, PlainField
from scipy.integrate import quad
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import brentq
from scipy.stats import norm
from support import reference

from hhjax import InputError, Model, scf
from hhjax.ensemble import prediction
from hhjax.household import Rates, States, steady_state
from hhjax.model.field import Field
from hhjax.model.layouts.ring import Ring
from hhjax.model.people import People
from hhjax.scf.summary import summarize

pytestmark = pytest.mark.usefixtures("x64")
RATES = {"w": 0.3, "b": 0.8, "gamma": 0.9}


@pytest.mark.parametrize("row", reference("people")["scf"])
def test_reference(row):
    model = Model(people=TABLE, **row["model"])
    assert_allclose(scf.endemic_level(model), row["f"], rtol=1e-8)
    expected = [row["f_member"][name] for name in model.people.type_names]
    assert_allclose(scf.member_levels(model), expected, rtol=1e-8)
    assert_allclose(scf.trajectory(model, [300], 0.5), row["f"], rtol=1e-6)


@pytest.mark.slow
def test_like_people_give_the_values_of_sizes():
    rates = {"w": 0.5, "b": [0, 0.2, 1.3], "exponent": 0.6, "importation": [[0], [0.02]]}
    table = Model(people=People.alike(np.array([4, 1, 4, 2, 1, 1])), **rates)
    sizes = Model(sizes={1: 3, 2: 1, 4: 2}, **rates)
    found = summarize(table) | {"lna_variance_per_household": scf.lna_variance_per_household(table)}
    for name, expected in summarize(sizes).items():
        assert_allclose(found[name], expected, rtol=1e-8, err_msg=name)
    for function in scf.threshold, scf.growth_rate:
        assert_allclose(function(table), function(sizes), rtol=1e-8)


@pytest.mark.parametrize("spread, b", [(0.4, 0.8), (3.0, 0.6), (5.0, 40.0)])
def test_a_spread_against_adaptive_quadrature(spread, b):
    def level(force):
        def at(z):
            rates = Rates(0.3, force * np.exp(spread * z - spread**2 / 2), 0.9)
            return norm.pdf(z) * steady_state(states, rates) @ states.cases / 3

        return quad(at, -9, 14, epsabs=0, epsrel=1e-10, limit=200)[0]

    states = States.of(3)
    f = float(scf.endemic_level(Model(3, 0.3, b, 0.9, spread=spread)))
    assert f > 0
    assert_allclose(level(b * f), f, rtol=1e-9)


def test_the_threshold_and_the_growth_rate_are_the_linearised_field_s():
    field = PlainField(**RATES)
    infected = field.reading > 0

    def growth(b):
        inside = (0.3 * field.parts[0] + 0.9 * field.parts[2])[infected][:, infected]
        starts = b * np.outer(field.reading, ~infected @ field.parts[1])[infected][:, infected]
        return np.linalg.eigvals(inside + starts).real.max()

    model = Model(people=TABLE, **RATES | {"b": [0.1, 0.8]}, spread=0.7)
    critical = brentq(growth, 0.01, 2, xtol=1e-14)
    assert_allclose(scf.threshold(model), critical, rtol=1e-10)
    assert_allclose(scf.reproduction_number(model), model.b / critical, rtol=1e-10)
    assert_allclose(scf.growth_rate(model), [growth(0.1), growth(0.8)], rtol=1e-10)
    assert scf.is_stable(model).tolist() == [True, False]


@pytest.mark.slow
def test_the_level_starts_at_the_threshold_and_has_derivatives():
    def level(rates):
        return scf.endemic_level(Model(people=TABLE, w=rates[0], b=rates[1], spread=rates[2]))

    critical = float(scf.threshold(Model(people=TABLE, w=0.3, b=1)))
    assert (
        level([0.3, critical * (1 - 1e-9), 1]) == 0 < level([0.3, critical * (1 + 1e-9), 1]) < 1e-8
    )
    slopes = jax.jit(jax.grad(level))
    for rates in np.array([[0.3, 0.8, 1.2], [0.3, 0.1, 1.2], [0, 0.9, 0]]):
        steps = 1e-5 * np.eye(3)
        ahead = [4 * level(rates + s) - level(rates + 2 * s) - 3 * level(rates) for s in steps]
        assert_allclose(slopes(rates), np.array(ahead) / 2e-5, atol=1e-7)


@pytest.mark.slow
def test_the_lna_of_people_who_live_alone():
    """Their exposures are drawn, which adds to the variance in time."""
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    exposure, weights = np.exp(0.6 * z - 0.18), weights / weights.sum()
    model = Model(1, 0, 1.7, 0.9, spread=0.6)
    force = 1.7 * float(scf.endemic_level(model)) * exposure
    p = force / (force + 0.9)
    jacobian = np.outer(1.7 * exposure * weights * (1 - p), p**0) - np.diag(force + 0.9)
    in_time = solve_continuous_lyapunov(jacobian, -np.diag(2 * 0.9 * p * weights)).sum()
    response = np.linalg.solve(-jacobian, np.diag(force)).sum(axis=0)
    drawn = weights @ (response - weights @ response) ** 2
    assert_allclose(scf.lna_variance_per_household(model), in_time + drawn, rtol=1e-6)


@pytest.mark.slow
def test_a_long_table_with_huge_and_immune_households():
    rng = np.random.default_rng(0)
    sizes = np.append(rng.integers(1, 6, 3000), [1000, 70])
    table = People.alike(sizes)
    table.exposure[:10] = 0
    s = np.exp(rng.normal(size=sizes.sum())) * (rng.random(sizes.sum()) > 0.1)
    table = People(
        table.sizes, table.exposure, s, table.recovery, (s > 1) * 1, np.array(["a", "b"])
    )
    model = Model(people=table, w=0, b=1.5, gamma=0.9)
    force = 1.5 * float(scf.endemic_level(model)) * s * table.exposure[table.homes]
    p = force / (force + 0.9)
    assert_allclose(scf.member_levels(model), [p[s <= 1].mean(), p[s > 1].mean()], rtol=1e-9)
    assert_allclose(scf.endemic_level(model), p.mean(), rtol=1e-9)
    # In the largest household an outbreak never ends.
    model = Model(people=table, w=0.5, b=1e-3, gamma=0.9)
    assert scf.threshold(model) == 0
    assert_allclose(scf.household_moment(model, 1) / sizes.mean(), scf.endemic_level(model), 1e-9)
    assert scf.endemic_level(model) > 0.08
    with pytest.raises(InputError, match=r"more than 200,000 states\. Use smaller households"):
        scf.trajectory(model, [1], 0.5)


def test_where_nobody_can_be_infected():
    model = Model(people=TABLE | {"exposure": [0] * 6}, w=0.1, b=0.2, importation=0.01)
    assert scf.endemic_level(model) < 1e-200
    assert scf.threshold(model) == np.inf


def test_predictions_compile_nothing_for_another_table(caplog):
    def field(factor):
        table = TABLE | {"recovery": np.power(TABLE["recovery"], factor)}
        return Field.of(Model(people=table, **RATES, spread=1.2))

    prediction.predict(field(2), 10)
    with jax.log_compiles():
        found = prediction.predict(field(1), 10)
    assert "Compiling" not in caplog.text
    row = reference("people")["scf"][1]
    assert_allclose(found["f_scf"], row["f"], rtol=1e-8)
    assert_allclose(prediction.group_levels(field(1)), list(row["f_member"].values()), rtol=1e-8)
    (force,) = prediction.steady_chances(field(1), field(1).point(Ring.layout(9, 1)))
    assert_allclose(force, 0.8 * row["f"], rtol=1e-8)


@pytest.mark.parametrize(
    "keys",
    [{"people": TABLE}, {"n": 2, "spread": 0.5}, {"n": 2, "season": {"period": 1, "b": [1, 2]}}],
)
def test_what_cannot_take_them_refuses(keys):
    model = Model(**RATES, **keys)
    for function in scf.action, scf.series_level, scf.series_coefficients:
        with pytest.raises(InputError, match=f"Leave out {[*keys][-1]}"):
            function(model)
    with pytest.raises(InputError, match=f"Leave out {[*keys][-1]}"):
        scf.matrices(model, 0.1)
    with pytest.raises(InputError, match="does not work under jit, vmap or grad"):
        jax.grad(lambda model: scf.trajectory(model, [1], 0.5)[0])(model)
