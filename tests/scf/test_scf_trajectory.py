import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import reference

from hhjax import InputError, Model, scf

pytestmark = pytest.mark.usefixtures("x64")
TIMES = np.array([0, 5, 0.3, 2, 40, 1e9])


@pytest.mark.parametrize("row", reference("scf")["trajectory"])
def test_reference(row):
    model = Model(row["n"], row["w"], row["b"], row["gamma"])
    assert_allclose(scf.trajectory(model, row["time"], row["fraction"]), row["f"], rtol=1e-6)


def logistic(b, gamma, fraction, times=TIMES):
    decay = jax.numpy.exp(-(b - gamma) * times)
    return fraction / (decay + b * fraction * (1 - decay) / (b - gamma))


@pytest.mark.parametrize(("b", "fraction"), [(2.0, 1e-15), (2.0, 1.0), (0.1, 0.5), (1e6, 0.01)])
def test_independent_people_grow_logistically(b, fraction):
    times = np.minimum(TIMES, 500 if b < 1 else np.inf)
    levels = scf.trajectory(Model(3, 0, b, 0.7), times, fraction)
    assert_allclose(levels, logistic(b, 0.7, fraction, times), rtol=1e-6)


def test_stiff_households_reach_the_steady_state():
    model = Model(3, 1e4, 1e-3)
    assert_allclose(scf.trajectory(model, TIMES, 0.01)[-1], scf.endemic_level(model), rtol=1e-6)


def test_nobody_infected_stays_so():
    assert not scf.trajectory(Model(3, 0.2, 2), TIMES, 0.0).any()


@pytest.mark.slow
def test_gradients_even_from_a_steady_or_empty_start():
    times = TIMES[:4]
    slopes = jax.jit(jax.jacrev(lambda x: scf.trajectory(Model(1, 0, *x[:2]), times, x[2])))
    for point in np.array([[2, 0.7, 0.01], [2, 1, 0.5], [0.5, 0.7, 1], [2, 0.7, 0]]):
        expected = jax.jacfwd(lambda x: logistic(*x, times))(point)
        assert_allclose(slopes(point), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        Model(sizes={1: 0.6, 3: 0.4}, w=0.5, b=0.9, gamma=0.7, exponent=1.0),
        Model(members={"a": 2, "c": 1}, w=[[0.2, 0.4], [0.3, 0]], b=1, gamma={"a": 1, "c": 0.7}),
    ],
)
def test_sizes_and_types_grow_at_the_growth_rate_to_the_level(model):
    start, early, later, end = scf.trajectory(model, [0, 20, 21, 1000], 1e-20)
    expected = 1e-20, scf.growth_rate(model), scf.endemic_level(model)
    assert_allclose([start, np.log(later / early), end], expected, rtol=1e-6)


def test_a_failed_solve_gives_nan():
    assert np.isnan(scf.trajectory(Model(3, 1e12, 1e12, 1e-300), TIMES * 1000, 0.01)).all()


@pytest.mark.parametrize(
    ("times", "fraction", "problem"),
    [
        ([-1], 0.1, "times must hold numbers from 0"),
        ([np.nan], 0.1, "times must hold numbers from 0"),
        ([], 0.1, "at least one time"),
        (1.0, 0.1, "one-dimensional"),
        ([1], 1.1, "fraction must hold numbers from 0 to 1"),
    ],
)
def test_bad_times_and_fractions_are_refused(times, fraction, problem):
    with pytest.raises(InputError, match=problem):
        scf.trajectory(Model(3, 0.2, 1), times, fraction)


def test_a_derivative_in_time_is_refused():
    with pytest.raises(InputError, match="no derivative in times"):
        jax.jacfwd(lambda times: scf.trajectory(Model(3, 0.2, 1), times, 0.1))(TIMES)


def test_a_trajectory_has_no_host_callback_to_keep_it_out_of_the_cache():
    program = jax.jit(lambda b: scf.trajectory(Model(3, 0.2, b), TIMES, 0.1)).lower(1.0)
    assert "callback" not in program.as_text()
