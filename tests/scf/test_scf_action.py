"""The exponent of the lifetime, against closed forms and exact lifetimes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import reference

from hhjax import InputError, Model, master, scf

pytestmark = pytest.mark.usefixtures("x64")
NUMBERS = np.array([1.01, 2, 20])


def single(number):
    return np.log(number) - 1 + 1 / number


@pytest.mark.parametrize("row", reference("lifetimes")["random_mixing"])
def test_reference(row):
    digits = len(str(row["action"])) - 2
    assert round(float(scf.action(Model(row["n"], row["w"], row["b"]))), digits) == row["action"]


@pytest.mark.parametrize("n", [1, 10])
def test_independent_people_have_a_closed_form(n):
    found = scf.action(Model(n, 0.0, 0.7 * NUMBERS, 0.7))
    assert_allclose(found, n * single(NUMBERS), rtol=1e-8)


@pytest.mark.parametrize("w", [3.0, 1000.0])
def test_a_household_that_is_all_or_nothing_acts_as_one_person(w):
    critical = float(scf.threshold(Model(10, w, 1.0)))
    assert_allclose(scf.action(Model(10, w, critical * NUMBERS)), single(NUMBERS), rtol=1e-7)


def test_it_is_the_limit_of_exact_slopes():
    m = np.array([40, 60, 80, 100])
    logs = np.log([master.solve(2, size, "all", 0.8, 1.5, 0.7).lifetime for size in m])
    slope = np.linalg.solve(np.stack([m, m**0, 1 / m, 1 / m**2], 1), logs + np.log(m) / 2)[0]
    assert_allclose(scf.action(Model(2, 0.8, 1.5, 0.7)), slope, rtol=1e-5)


def mixed_time(half, w, b):
    """To extinction from everyone, in `half` single people and as many pairs."""
    grid = np.indices((half + 1,) * 3).reshape(3, -1)
    alone, one, two = states = grid[:, grid[1] + grid[2] <= half]
    index = np.zeros((half + 1,) * 3, int)
    index[tuple(states)] = np.arange(len(one))
    force = b * (alone + one + 2 * two) / (3 * half)
    moves = {
        (1, 0, 0): (half - alone) * force,
        (-1, 0, 0): alone,
        (0, 1, 0): 2 * (half - one - two) * force,
        (0, -1, 0): one,
        (0, -1, 1): one * (w + force),
        (0, 1, -1): 2 * two,
    }
    leaving = sparse.diags(sum(moves.values())).tocsr()
    for move, rates in moves.items():
        source = np.flatnonzero(rates)
        target = index[tuple(states[:, source] + np.array(move)[:, None])]
        leaving -= sparse.csr_matrix((rates[source], (source, target)), leaving.shape)
    return spsolve(leaving[1:, 1:], np.ones(len(one) - 1))[-1]


def test_mixed_sizes_give_the_limit_of_exact_slopes():
    m = np.array([20, 28, 36])
    logs = np.log([mixed_time(size // 2, 1.0, 2.0) for size in m])
    slope = np.linalg.solve(np.stack([m, m**0, 1 / m], 1), logs + np.log(m) / 2)[0]
    model = Model(sizes={1: 0.5, 2: 0.5, 7: 0}, w=1.0, b=2.0)
    assert_allclose(scf.action(model), slope, rtol=3e-3)


def test_the_gradient_matches_differences_under_jit_and_vmap():
    def action(x):
        return scf.action(Model(sizes={1: 0.4, 4: 0.6}, w=x[0], b=x[1], gamma=x[2], exponent=x[3]))

    points = np.array([[0.5, 1.2, 0.8, 0.5], [2, 9, 1.3, 1], [0.1, 0.1, 1, 1]])
    slopes = jax.jit(jax.vmap(jax.grad(action)))(points)
    ahead, behind = (action(points.T[..., None] + s * np.eye(4)[:, None]) for s in (1e-5, -1e-5))
    assert_allclose(slopes, (ahead - behind) / 2e-5, rtol=1e-6)
    assert not slopes[2].any()


def test_it_is_exactly_0_up_to_the_threshold():
    assert not scf.action(Model(1, 0.0, np.array([0, 0.35, 0.7]), 0.7)).any()


def test_32_bits_lose_only_rounding():
    with jax.enable_x64(False):
        found, slopes = jax.value_and_grad(scf.action)(Model(1, 0.0, 1.0078125))
    assert found.dtype == np.float32
    assert_allclose([found, slopes.b], [single(1.0078125), 0.0078125 / 1.0078125**2], rtol=1e-6)


def test_a_failed_solve_or_a_bad_traced_rate_gives_nan():
    assert np.isnan(scf.action(Model(1, 0.0, 1 + 1e-9)))
    assert np.isnan(jax.jit(lambda b: scf.action(Model(1, 0.0, b)))(-1.0))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Model(3, 0.2, 1, importation=0.1), "no extinction lasts"),
        (Model(members={"a": 2}, w=0.2, b=1), "not members"),
        (Model(101, 0.2, 1), "at most 100"),
    ],
)
def test_what_has_no_action_is_refused(model, cause):
    with pytest.raises(InputError, match=cause):
        scf.action(model)


def test_a_second_derivative_is_refused():
    with pytest.raises(InputError, match="first derivatives only"):
        jax.hessian(lambda b: scf.action(Model(1, 0.0, b)))(2.0)
