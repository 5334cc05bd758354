"""Mixed sizes and member types."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov
from support import reference

from hhjax import Model, scf

pytestmark = pytest.mark.usefixtures("x64")
SCF = reference("scf")
ROW = SCF["member_types"][0]
FAMILY = {"adult": 2, "child": 1}
FUNCTIONS = (
    scf.endemic_level,
    scf.threshold,
    scf.household_distribution,
    scf.growth_rate,
    scf.lna_variance_per_household,
)


def family(w=ROW["w"], b=ROW["b"], gamma=ROW["gamma"]):
    return Model(members=FAMILY, w=w, b=b, gamma=dict(zip(FAMILY, gamma, strict=True)))


@pytest.mark.parametrize("row", SCF["mixed_sizes"])
def test_sizes_reference(row):
    model = Model(sizes={int(n): s for n, s in row["sizes"].items()}, w=row["w"], b=row["b"])
    assert_allclose([scf.endemic_level(model), scf.threshold(model)], [row["f"], row["b_c"]], 1e-8)


def test_members_reference():
    assert_allclose(scf.member_levels(family()), ROW["f"], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("structure", [{"sizes": {1: 0, 3: 2}}, {"members": FAMILY}])
def test_one_size_and_identical_types_give_the_plain_model(structure):
    rates = {"w": [0, 0.4, 0.4, 0.4, 0, 1e5], "b": [2, 0, 0.2, 1, 0, 1e-9], "gamma": 0.7}
    for function in FUNCTIONS:
        expected = function(Model(n=3, **rates, exponent=0.5))
        assert_allclose(function(Model(**structure, **rates, exponent=0.5)), expected, rtol=1e-9)


def dense_theory(households, shares, w, b, gamma):
    """The level, growth rate and LNA from a list of reactions, with plain dense algebra."""
    people = np.array(shares) @ np.array(households)
    states = [(h, k) for h in households for k in itertools.product(*(range(n + 1) for n in h))]
    counts, unit = np.array([k for _, k in states]), np.eye(len(states))
    jumps, fixed, forced = [], [], []
    for (i, (h, k)), a in itertools.product(enumerate(states), range(len(people))):
        if k[a] < h[a]:
            j = states.index((h, (*k[:a], k[a] + 1, *k[a + 1 :])))
            jumps += [unit[j] - unit[i], unit[i] - unit[j]]
            fixed += [(h[a] - k[a]) * (w[a] @ k) * unit[i], (k[a] + 1) * gamma[a] * unit[j]]
            forced += [(h[a] - k[a]) * np.outer(unit[i], counts @ (b[a] / people)), 0 * unit]
    jumps, fixed, forced = np.array(jumps), np.array(fixed), np.array(forced)
    total = counts.sum(axis=1)
    block = np.array([[h == other for other, _ in states] for h in households])
    free = (unit - block.T @ (block * (total == 0))).T[:, total > 0]

    def drift(x):
        return (jumps.T @ (fixed + forced @ x + x @ forced) @ free)[total > 0]

    x = shares @ (block / block.sum(axis=1, keepdims=True))
    for _ in range(5000):
        x += 0.05 * jumps.T @ ((fixed + forced @ x) @ x)
    noise = (jumps.T * ((fixed + forced @ x) @ x) @ jumps)[total > 0][:, total > 0]
    covariance = solve_continuous_lyapunov(drift(x), -noise)
    growth = np.linalg.eigvals(drift(shares @ (block * (total == 0)))).real.max()
    return total @ x / people.sum(), growth, total[total > 0] @ covariance @ total[total > 0]


def theory(model):
    return scf.endemic_level(model), scf.growth_rate(model), scf.lna_variance_per_household(model)


@pytest.mark.slow
def test_member_types_match_dense_algebra():
    w, b = np.array([[0.2, 0.4], [0.3, 0.1]]), np.array([[0.1, 0.5], [0.2, 1.5]])
    assert_allclose(theory(family(w, b)), dense_theory([(2, 1)], [1.0], w, b, ROW["gamma"]), 1e-9)


@pytest.mark.slow
def test_mixed_sizes_match_dense_algebra():
    model = Model(sizes={1: 0.5, 2: 0.2, 4: 0.3}, w=0.3, b=0.9, gamma=0.7)
    expected = dense_theory([(1,), (2,), (4,)], [0.5, 0.2, 0.3], np.array([[0.3]]), [0.9], [0.7])
    assert_allclose(theory(model), expected, rtol=1e-9)
    infected = np.array([0.5, 0.4, 1.2]) @ scf.member_levels(model)
    assert_allclose([infected, scf.household_moment(model, 1)], 2.1 * expected[0], rtol=1e-9)


def test_the_threshold_of_a_matrix_is_a_factor_on_it():
    b = np.array([[0.1, 0.5], [0.2, 1.5]])
    factor = float(scf.threshold(family(b=b)))
    assert_allclose(scf.reproduction_number(family(b=b)), 1 / factor, rtol=1e-14)
    below, above = (theory(family(b=b * factor * (1 + tau))) for tau in (-1e-9, 1e-9))
    assert below[1] < 0 == below[0] == below[2]
    assert 0 < min(above) <= max(above[:2]) < 1e-8


def test_a_type_that_nothing_infects_stays_clear():
    levels = scf.member_levels(family(w=np.zeros((2, 2))))
    assert_allclose(levels, [0, 1 - 0.7 / 1.5], rtol=1e-13, atol=1e-16)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda x: family(w=[[0.2, x[0]], [0.3, 0]], b=[[0.1, 0.1], [0.1, x[1]]], gamma=[1, x[2]]),
        lambda x: Model(sizes={1: 0.5, 3: 0.5}, w=x[0], b=x[1], gamma=x[2]),
    ],
)
def test_gradients_below_and_above_threshold(build):
    def summary(x):
        model = build(x)
        return scf.endemic_level(model) + scf.threshold(model) + scf.growth_rate(model)

    both = jax.jit(jax.value_and_grad(summary))
    for point in np.array([[0.4, 0.05, 0.9], [0.4, 1.5, 0.7]]):
        expected = [(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
        assert_allclose(both(point)[1], expected, rtol=1e-6)


def test_noise_that_rounding_would_spoil_is_nan():
    b = np.array([[0.1, 0.5], [0.2, 1.5]])
    model = family(b=b * float(scf.threshold(family(b=b))) * (1 + 1e-13))
    assert scf.endemic_level(model) > 0
    assert np.isnan(scf.lna_variance_per_household(model))
