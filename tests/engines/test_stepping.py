"""Tau-leap and the sequential rule: their known biases, and their limits."""

import math

import jax
import numpy as np
import pytest
from leap_law import Case, household_generator
from populations import MEMBERS
from scipy.linalg import expm
from small_population import ring_links, totals
from support import agrees

import hhjax
from hhjax.engines import Point, engine_for, leap_tables
from hhjax.engines.leap_chances import propagators
from hhjax.engines.leap_steps import Step
from hhjax.kernels.leap import force_row, invert
from hhjax.model.households import Households
from hhjax.model.layouts.mixing import MixingLayout
from hhjax.model.programme import Factors

MODEL = hhjax.Model(n=3, w=0.2, b=1)


def leap(ring, model=MODEL, **keys):
    usual = {"method": "tau_leap", "replicas": 128, "t_max": 450, "burn_in": 50, "seed": 4}
    return hhjax.simulate(model, ring, **usual | keys)


def test_at_long_range_the_level_is_right():
    run = leap(hhjax.Ring(m=501, L=150), tau=0.5, order=1, replicas=256, t_max=850)
    assert float(run.f) == pytest.approx(0.2606, abs=0.001)
    assert float(run.sigma_total) == pytest.approx(31.4, rel=0.02)


@pytest.mark.slow
def test_at_short_range_the_bias_falls_with_tau_and_extrapolates_away():
    run = leap(
        hhjax.Ring(m=501, L=10),
        tau=[1, 0.5, 0.25, 0.125],
        order=1,
        replicas=512,
        t_max=850,
        record=[],
    )
    assert (run.f.diff("tau") < 0).all()
    assert float(run.f_extrapolated) == pytest.approx(0.2313, abs=0.002)
    assert float(run.f_extrapolated) == pytest.approx(float(2 * run.f[3] - run.f[2]))
    bias = (run.f[2] - run.f[3]) / 4  # the step that the line takes, times tau (gamma + b) / 2
    assert np.hypot(2 * run.f_se[3], bias) < run.f_extrapolated_se < np.hypot(0.0004, 1.5 * bias)


@pytest.mark.slow
def test_at_order_2_the_default_step_is_within_1_percent():
    run = leap(hhjax.Ring(m=501, L=10), replicas=1024, t_max=850, record=[])
    assert float(run.tau) == 0.25
    assert float(run.f) == pytest.approx(0.2313, rel=0.005)
    assert float(run.sigma_total) == pytest.approx(37.7, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        hhjax.Model(
            members={"adult": 1, "child": 1},
            w=[[0, 0.3], [0.15, 0]],
            b=[[0.9, 0.2], [0.6, 0.7]],
            gamma={"adult": 1, "child": 0.8},
        ),
    ],
    ids=["like people", "members"],
)
def test_at_order_2_a_whole_unit_of_time_gives_the_linear_noise(model):
    run = leap(hhjax.Ring(m=10**7, L="all"), model, tau=1, t_max=1100, sample_every=1, record=[])
    assert agrees(run.f, run.f_scf, run.f_se, 1e-7)
    assert agrees(run.sigma_total, run.sigma_total_lna, run.sigma_total_se)
    assert run.sigma_total_se < 0.005 * run.sigma_total


@pytest.mark.slow
def test_a_billion_households_give_the_scf_and_tend_to_the_lna():
    run = leap(
        hhjax.Ring(m=10**9, L="all"), tau=[1, 0.05], order=1, t_max=500, burn_in=100, record=[]
    )
    for tau in run.tau:
        point = run.sel(tau=tau)
        assert agrees(point.f, point.f_scf, point.f_se)
        assert point.f_se < 1e-6
    coarse, fine = (run.sigma_total / run.sigma_total_lna).values
    assert coarse < 0.9
    assert fine == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("L", [2, "all"])
def test_a_huge_step_keeps_counts_in_range(L):
    record = ["infected"] + ["households"] * (L != "all")
    model = hhjax.Model(n=3, w=2, b=50)
    run = leap(
        hhjax.Ring(m=5, L=L),
        model,
        tau=1e4,
        t_max=3e4,
        sample_every=1e4,
        replicas=10_000,
        record=record,
    )
    assert 0 <= run.infected.min() < run.infected.max() == 15
    assert L == "all" or 0 <= run.households.min() < run.households.max() == 3


def test_a_sample_between_steps_shows_the_last_whole_step():
    run = leap(
        hhjax.Ring(m=501, L=150), tau=0.3, t_max=1, burn_in=0, sample_every=0.1, replicas=256
    )
    moved = (run.infected.diff("time") != 0).any("replica")
    assert run.time[1:][moved].values.tolist() == [0.3, 0.6, 0.9]


@pytest.mark.slow
def test_the_default_step_follows_the_faster_of_gamma_and_b():
    model = hhjax.Model(n=3, w=0.2, b=[1, 5], gamma=2)
    run = leap(hhjax.Ring(m=501, L=150), model, t_max=1, burn_in=0, replicas=64)
    assert run.tau.values.tolist() == [0.1, 0.05]


@pytest.mark.parametrize("n", [1, 4, 5, 24, 25, 100])
def test_a_tree_of_thresholds_inverts_its_distribution_to_31_bits(n):
    point = Point.plain(n, 9, 2, 0.3 / n, 1, 0.8, "tau_leap", 0.4)
    shape = leap_tables.table_shape(point)
    chances = propagators(point, Step(1, Factors()), np.array([[0], [1e-5], [2]]))[
        :, [0, n // 2, n]
    ]
    table = {"points": {"thresholds": leap_tables.as_thresholds(chances, shape)[None]}}
    below = chances.reshape(9, -1).cumsum(1) * 2**31
    draws = np.clip(np.hstack([below - 1.5, below + 1.5]), 0, 2**31 - 1).astype(np.uint32)
    roots = np.broadcast_to(shape.nodes * np.arange(9, dtype=np.int32)[:, None], draws.shape)
    inverse = jax.jit(invert, static_argnums=3)
    found = inverse({"point": np.zeros(1, int)}, table, roots, shape.member_types[0], 2 * draws)
    np.testing.assert_array_equal(found, (draws[..., None] >= np.rint(below)[:, None]).sum(-1))


@pytest.mark.parametrize("people", [(3,), (2, 1)])
def test_under_random_mixing_a_half_step_is_the_households_propagator(x64, people):
    rates = MEMBERS if len(people) > 1 else (0.3, 1.4, 0.9)
    households = Households((3,), (50,), people if len(people) > 1 else ())
    point = Point(households, MixingLayout(50), *rates, 0.02, method="tau_leap", tau=0.8)
    engine = engine_for(point)
    cases = np.array([31.5, 7.0])[: len(people)]
    outside = np.broadcast_to(cases[:, None, None], (len(people), engine.states.total, 1))
    first = np.zeros(1, np.int32)
    found = jax.jit(engine.chances)(outside, {"point": first}, engine.table(point), first)
    force = np.atleast_2d(point.b) @ (cases / people) / 49
    wanted = expm(0.4 * household_generator(Case([], None, *rates, 0.02), people, force))
    np.testing.assert_allclose(found[..., 0].T, wanted, rtol=0, atol=1e-9)


def test_the_papers_rule_tends_to_the_master_equation():
    keys = {"method": "sequential", "tau": 0.01, "times": [1], "seed": 1, "workers": 1}
    model = hhjax.Model(n=2, w=0.7, b=1.3, gamma=2)
    infected = hhjax.simulate(model, hhjax.Ring(m=3, L=1), replicas=2**16, **keys).infected

    def mean(gamma):
        return totals([2] * 3, ring_links(3, 1), 0.7, 1.3, gamma, [1])[0] @ np.arange(7)

    error = infected.std() / 2**8
    assert agrees(infected.mean(), mean(2), error)
    assert not agrees(infected.mean(), mean(2 * 1.02), error)


def test_dithered_rows_average_to_the_linked_cases():
    values, dither = leap_tables.dithered_values(10**7), np.arange(2**16, dtype=np.uint32) << 16
    for cases in (0, 2**-9, 1, 7.25, 255, 255.5, 256, 257, 1001, 123_457, 10**7):
        rows = force_row(np.full(dither.size, cases, np.float32), dither)
        assert values[np.asarray(rows)].mean() == cases


def test_types_that_are_alike_to_other_households_are_one_source():
    def sources(b):
        plain = Point.plain(4, 9, 2, ((0.1,) * 3,) * 3, b, (1.0,) * 3)
        point = plain._replace(households=Households((4,), (9,), (2, 1, 1)))
        return leap_tables.sources(point).of_type

    assert sources(((0.6, 0.3, 0.3), (0.2, 0.1, 0.1), (0, 0, 0))) == (0, 0, 0)
    assert sources(((0.6, 0, 0.3), (0.2, 0, 0.2), (0, 0, 0))) == (0, -1, 1)


@pytest.mark.slow
def test_the_papers_rule_has_too_little_noise_unless_its_step_is_small():
    ring, keys = hhjax.Ring(m=501, L=150), {"replicas": 256, "burn_in": 25, "record": [], "seed": 1}
    for tau, t_max, sigma in ((1, 225, 23.7), (0.5, 125, 29.1)):
        run = hhjax.simulate(MODEL, ring, method="sequential", tau=tau, t_max=t_max, **keys)
        assert agrees(run.sigma_total, sigma, math.hypot(run.sigma_total_se, 0.1))
