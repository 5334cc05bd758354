"""Households of one size: the steady state, its derivatives and the linear theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_continuous_lyapunov
from support import reference

from hhjax import InputError, Model, scf

pytestmark = pytest.mark.usefixtures("x64")
SCF = reference("scf")


def model_of(row):
    return Model(row["n"], row["w"], row["b"], row["gamma"])


@jax.jit
def steady(model):
    f, slopes = jax.value_and_grad(scf.endemic_level)(model)
    return f, scf.threshold(model), scf.sigma_household(model), slopes.w, slopes.b


@pytest.mark.parametrize("row", SCF["steady"])
def test_steady_reference(row):
    expected = [row[key] for key in ("f", "b_c", "sigma_household", "df_dw", "df_db")]
    assert_allclose(steady(model_of(row)), expected, rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    "row", [r for r in SCF["steady"] if r["n"] <= 20 and not 0 < r["f"] < 1e-6]
)
def test_levels_in_32_bits(row):
    with jax.enable_x64(False):
        f = scf.endemic_level(model_of(row))
    assert f.dtype == jnp.float32
    assert_allclose(f, row["f"], rtol=1e-4)


@pytest.mark.parametrize("row", SCF["linear"])
def test_linear_reference(row):
    assert_allclose(scf.growth_rate(model_of(row)), row["growth_rate"], rtol=1e-8)
    variance = scf.lna_variance_per_household(model_of(row))
    assert_allclose(variance, row["lna_variance_per_household"], rtol=1e-8)


def test_closed_forms():
    w, b, gamma = 0.7, 1.9, 0.6
    assert_allclose(steady(Model(1, w, b, gamma))[:2], [1 - gamma / b, gamma], rtol=1e-14)
    pair = (b - w - 2 * gamma + np.sqrt((b + w) ** 2 + 4 * w * gamma)) / (2 * b)
    assert_allclose(steady(Model(2, w, b, gamma))[:2], [pair, gamma**2 / (gamma + w)], rtol=1e-14)


def test_40000_vmapped_points_solve_the_cubic():
    w, b = np.random.default_rng(0).uniform(0.01, 2, (2, 40_000))
    f = jax.vmap(lambda w, b: scf.endemic_level(Model(3, w, b)))(w, b)
    companion = np.tile(np.eye(3, k=-1), (len(w), 1, 1))  # of the cubic in the force b f
    companion[:, 0, 0] = b - 3 * w - 3
    companion[:, 0, 1] = 2 * b + 3 * b * w - 2 * w**2 - 3 - 3 * w
    companion[:, 0, 2] = b * (1 + 2 * w + 2 * w**2) - 1
    force = np.maximum(np.linalg.eigvals(companion).real.max(axis=1), 0)
    assert_allclose(f, force / b, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_point_does_not_depend_on_its_batch():
    w, b = np.random.default_rng(1).uniform(0.01, 2, (2, 67))
    for function in (scf.endemic_level, scf.growth_rate, scf.lna_variance_per_household):
        assert_array_equal(
            function(Model(3, w, b)), [function(Model(3, *p)) for p in zip(w, b, strict=True)]
        )


def differences(function, point, step):
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])


@pytest.mark.parametrize(
    "function",
    [scf.sigma_household, scf.reproduction_number, scf.growth_rate, scf.lna_variance_per_household],
)
def test_gradients_below_near_and_above_threshold(function):
    both = jax.jit(jax.value_and_grad(lambda x: function(Model(3, *x[:3], exponent=x[3]))))
    for b in (0.2, 0.5045, 1.3):
        point = np.array([0.3, b, 0.8, 0.5])
        expected = differences(lambda x: both(x)[0], point, 1e-7)
        assert_allclose(both(point)[1], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_second_derivatives_in_both_modes():
    def level(x):
        return scf.endemic_level(Model(3, *x))

    gradient = jax.jit(jax.jacfwd(level))
    for hessian in (jax.jit(jax.hessian(level)), jax.jit(jax.jacrev(jax.grad(level)))):
        for point in np.array([[0.2, 0.3, 0.8], [0.2, 0.5, 0.8], [0.2, 1.3, 0.8]]):
            assert_allclose(hessian(point), differences(gradient, point, 1e-6), rtol=1e-6)


def test_the_level_leaves_0_at_the_threshold():
    tau = np.array([-1e-3, -1e-13, 0, 1e-13, 1e-9, 1e-3])
    model = Model(3, 0.2, float(scf.threshold(Model(3, 0.2, 1))) * (1 + tau))
    assert_array_equal(scf.endemic_level(model) > 0, tau > 0)
    assert_array_equal(scf.is_stable(model), tau <= 0)
    assert_array_equal(np.sign(scf.growth_rate(model))[tau != 0], np.sign(tau[tau != 0]))
    variance = scf.lna_variance_per_household(model)
    assert_array_equal(variance[:3], 0)
    assert_allclose(variance[3], variance[4], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 1000])
def test_extreme_rates_give_no_nan(n):
    w, b, gamma = np.ix_([0, 1e-3, 0.5, 1e12], [0, 1e-9, 2, 1e12], [1e-9, 1, 1e12])
    model = Model(n, *np.broadcast_arrays(w, b, gamma))
    f, pull_back = jax.vjp(scf.endemic_level, model)
    assert np.all((f >= 0) & (f <= 1))
    assert np.isfinite(jax.tree.leaves(pull_back(jnp.ones_like(f)))).all()
    assert np.all(scf.reproduction_number(model) >= 0)
    growth, variance = scf.growth_rate(model), scf.lna_variance_per_household(model)
    assert np.isfinite([growth, variance]).all()
    # With w = 0 people are independent, whatever their households.
    assert_allclose(growth[0], (b - gamma)[0], rtol=1e-12, atol=1e-20)
    assert_allclose(variance[0], np.where(b > gamma, n * gamma / np.maximum(b, gamma), 0)[0], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "w", "b", "gamma"), [(8, 3, 1e-3, 1), (60, 0.02, 0.05, 0.7)])
def test_linear_theory_matches_dense_algebra(n, w, b, gamma):
    model, k = Model(n, w, b, gamma), np.arange(1, n + 1)
    f, chances = scf.endemic_level(model), np.asarray(scf.household_distribution(model))
    M, W, B = map(np.asarray, scf.matrices(model, f))
    assert_allclose(M @ chances, 0, atol=1e-13)
    first = np.eye(n)[0]
    growth = np.linalg.eigvals(W + b * np.outer(first, k)).real.max()
    assert_allclose(scf.growth_rate(model), growth, rtol=1e-9)
    drift = W + float(f) * b * B + b * np.outer(B @ chances[1:] + n * first, k / n)
    noise = -(M * chances + (M * chances).T)[1:, 1:]
    variance = k @ solve_continuous_lyapunov(drift, -noise) @ k
    assert_allclose(scf.lna_variance_per_household(model), variance, rtol=1e-8)


def test_the_papers_matrices():
    _, W, B = scf.matrices(Model(3, 0.25, 1), 0.5)
    assert_array_equal(W, [[-1.5, 2, 0], [0.5, -2.5, 3], [0, 0.5, -3]])
    assert_array_equal(B, [[-5, -3, -3], [2, -1, 0], [0, 1, 0]])


def test_the_series_error_falls_as_the_fourth_power():
    critical = float(scf.threshold(Model(3, 0.3, 1, 0.7)))
    model = Model(3, 0.3, critical * (1 + np.array([-0.1, 0.008, 0.004, 0.002])), 0.7)
    errors = np.abs(scf.series_level(model) - scf.endemic_level(model))
    assert errors[0] == 0
    assert_allclose(np.log2(errors[1:-1] / errors[2:]), 4, atol=0.05)


def test_series_coefficients_follow_from_the_matrices():
    model = Model(3, 0.3, 0.5, 0.7)
    _, W, B = map(np.asarray, scf.matrices(model, 0.0))
    step, v = np.linalg.solve(W, B), np.linalg.inv(W)[:, 0]
    a1, a2, a3 = (np.arange(1, 4) @ np.linalg.matrix_power(step, j) @ v for j in (1, 2, 3))
    b = model.b
    expected = 1 / (b**2 * a1), a2 / (b**3 * a1**3), (2 * a2**2 - a1 * a3) / (b**4 * a1**5)
    assert_allclose(scf.series_coefficients(model), expected, rtol=1e-11)


RATES = st.floats(0, 50, allow_subnormal=False)


@given(n=st.sampled_from([1, 3, 20]), w=RATES, b=RATES, more=RATES, gamma=st.floats(0.01, 100))
def test_bounds_monotonicity_and_scaling(n, w, b, more, gamma):
    model = Model(n, [w, w + more, w, w * gamma], [b, b, b + more, b * gamma], [1, 1, 1, gamma])
    f, higher_w, higher_b, scaled = np.asarray(scf.endemic_level(model))
    assert 0 <= f < 1
    assert min(higher_w, higher_b) >= f - 1e-13
    assert scaled == pytest.approx(f, abs=1e-13)


def test_moments_and_logs_agree_with_the_distribution():
    model = Model(5, 0.2, 0.6, 0.9)
    f, chances = scf.endemic_level(model), scf.household_distribution(model)
    assert_allclose(scf.household_moment(model, 1), 5 * f, rtol=1e-13)
    assert_allclose(scf.household_moment(model, 3), chances @ np.arange(6) ** 3, rtol=1e-13)
    k = np.arange(5)
    ratios = (5 - k) * (k * 0.2 + 0.6 * f) / ((k + 1) * 0.9)
    assert_allclose(chances[1:] / chances[:-1], ratios, rtol=1e-13)


def test_an_invalid_traced_rate_gives_nan():
    levels = jax.jit(lambda b: scf.endemic_level(Model(3, 0.2, b)))(np.array([-1, np.nan, np.inf]))
    assert np.isnan(levels).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scf.endemic_level(Model(3, [1, 2], [1, 2, 3])), "broadcast"),
        (lambda: scf.endemic_level({"n": 3}), "Model"),
        (lambda: scf.household_moment(Model(3, 1, 1), -1), "order"),
        (lambda: scf.matrices(Model(3, 1, 1), 2.0), "from 0 to 1"),
        (lambda: scf.matrices(Model(sizes={2: 1}, w=1, b=1), 0.5), "one size"),
        (lambda: scf.series_level(Model(members={"a": 2}, w=1, b=1)), "one size"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
