"""Importation in the steady state, its derivatives, the noise and the trajectory."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov

from hhjax import InputError, Model, scf
from hhjax.scf.steady import state_chances
from hhjax.scf.summary import summarize

pytestmark = pytest.mark.usefixtures("x64")


def test_single_people_solve_a_quadratic():
    b, rate = np.meshgrid([0, 0.3, 0.7, 2, 1e6], [0, 1e-30, 1e-9, 0.05, 1e6])
    gap = b - 0.7 - rate
    root = np.sqrt(gap**2 + 4 * b * rate)
    with np.errstate(all="ignore"):
        expected = np.where(gap < 0, 2 * rate / (root - gap), (gap + root) / (2 * b))
    found = scf.endemic_level(Model(1, 0, b, 0.7, importation=rate))
    assert_allclose(found, expected, rtol=1e-10, atol=1e-15)
    assert_allclose(found[1, :2], expected[1, :2], rtol=1e-12)


def test_the_steady_state_and_its_noise_against_the_matrices():
    k = np.arange(4.0)
    for b, rate in (0.0, 0.1), (0.3, 0.02), (1.3, 0.05):
        model = Model(3, 0.4, b, 0.8, importation=rate)
        found = summarize(model)
        chances, M = np.array(found["household_distribution"]), scf.matrices(model, found["f"]).M
        assert_allclose(M @ chances, 0, atol=1e-14)
        assert_allclose(chances @ k / 3, found["f"], rtol=1e-12)
        assert_allclose(chances[1] / chances[0], 3 * (b * found["f"] + rate) / 0.8, rtol=1e-12)
        edges = np.diff(np.eye(4), axis=0).T
        drift = M + np.outer(edges @ ((3 - k) * chances)[:-1], b * k / 3)
        noise = edges @ np.diag(2 * 0.8 * (k * chances)[1:]) @ edges.T
        covariance = solve_continuous_lyapunov(drift[1:, 1:] - drift[1:, :1], -noise[1:, 1:])
        assert_allclose(found["lna_variance_per_household"], k[1:] @ covariance @ k[1:], rtol=1e-9)


@pytest.mark.slow
def test_like_members_are_the_plain_model():
    b, rate = np.array([0, 0.3, 0.3, 0.3, 1.3, 1.3]), np.array([0.1, 0, 1e-20, 0.02, 0, 0.05])
    rates = {"w": 0.4, "b": b, "gamma": 0.8, "importation": rate}
    plain, typed = summarize(Model(3, **rates)), summarize(Model(members={"a": 2, "c": 1}, **rates))
    for name in plain.keys() - {"f_member"}:
        assert_allclose(typed[name], plain[name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("function", "homes"),
    [
        (scf.endemic_level, {"sizes": {1: 0.5, 3: 0.5}}),
        pytest.param(scf.endemic_level, {"members": {"a": 1, "c": 1}}, marks=pytest.mark.slow),
        pytest.param(scf.lna_variance_per_household, {"n": 2}, marks=pytest.mark.slow),
    ],
)
def test_derivatives_match_differences_even_at_no_importation(function, homes):
    both = jax.jit(
        jax.value_and_grad(lambda x: function(Model(w=0.4, b=x[0], importation=x[1], **homes)))
    )
    for point in np.array([[0.3, 0.02], [1.5, 0.02], [0.3, 0], [1.5, 0]]):
        values = np.array([[both(point + i * s)[0] for s in 1e-6 * np.eye(2)] for i in range(3)])
        assert_allclose(both(point)[1], [-1.5e6, 2e6, -0.5e6] @ values, rtol=1e-6, atol=1e-9)


def test_spread_alone_sets_the_threshold_but_no_clear_state_is_stable():
    closed, model = Model(3, 0.2, 0.3), Model(3, 0.2, 0.3, importation=[0, 0.1])
    for function in scf.threshold, scf.growth_rate:
        assert_allclose(function(model), [function(closed)] * 2, rtol=1e-14)
    assert scf.is_stable(model).tolist() == [True, False]


@pytest.mark.parametrize("function", [scf.series_level, scf.series_coefficients])
def test_the_series_refuses_it(function):
    with pytest.raises(InputError, match="importation smooths"):
        function(Model(3, 0.2, 1, importation=0.1))


@pytest.mark.slow
def test_a_trajectory_from_nobody_and_its_derivative():
    times = np.array([0, 0.5, 3, 50])

    def levels(rate):
        return scf.trajectory(Model(2, 0, 0, 0.7, importation=rate), times, 0.0)

    def expected(rate):
        return rate / (rate + 0.7) * -jax.numpy.expm1(-(rate + 0.7) * times)

    slopes = jax.jit(jax.jacrev(levels))
    assert_allclose(slopes(0.1), jax.jacfwd(expected)(0.1), rtol=1e-6)
    assert np.isnan(slopes(0.0)).all()


@pytest.mark.slow
def test_the_chances_of_each_state_give_the_levels():
    mixed = Model(sizes={1: 0.5, 2: 0, 3: 0.5}, w=0.4, b=0.3, importation=0.02)
    levels = [chances @ np.arange(n + 1) / n for n, chances in state_chances(mixed).items()]
    assert_allclose(levels, scf.member_levels(mixed), rtol=1e-12)
    assert state_chances(Model(2, 0.1, 0.1))[2].tolist() == [1, 0, 0]
    typed = Model(members={"a": 2, "c": 1}, w=0.3, b=1.5, gamma={"a": 1, "c": 0.5})
    joint = state_chances(typed)
    levels = joint.sum(axis=1) @ [0, 0.5, 1], joint[:, 1].sum()
    assert_allclose(levels, scf.member_levels(typed), rtol=1e-12)
