"""The pieces of the fit at finite range, each against an answer that takes no simulation."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import hhjax
from hhjax.ensemble.exposure import cases_within_range
from hhjax.likelihood.ranged.corrected import corrected, mix_of
from hhjax.likelihood.ranged.correction import POWERS, Correction, Mix, state
from hhjax.likelihood.ranged.nodes import population
from hhjax.likelihood.ranged.patches import Patch
from hhjax.limits import FIT_REACH
from hhjax.studies import plan

SHARES = np.array([0.3, 0.0, 0.5, 0.2])


def constant(log_factors):
    coefficients = np.zeros((len(POWERS), *log_factors.shape))
    coefficients[0] = log_factors
    return Correction(np.zeros(2), np.ones(2), coefficients)


def test_no_correction_is_the_scf():
    found = state(np, Mix.of(SHARES, 0.7), constant(np.zeros((4, 4))), 0.4, 0.3)
    with jax.enable_x64(True):
        model = hhjax.Model(sizes={1: 0.3, 3: 0.5, 4: 0.2}, w=0.4, b=float(found.b), exponent=0.7)
        assert found.level == pytest.approx(float(hhjax.scf.endemic_level(model)), rel=1e-9)
    home = Mix.of(SHARES, 0.7).share_home(0.4, found.chances)
    assert home == pytest.approx(1 - found.b * (1 - found.level))


def test_the_corrected_likelihood_of_pairs_has_its_closed_form(x64):
    survey = pd.DataFrame({"size": 2, "infected": [0, 1, 2], "households": [5, 3, 2]})
    keys = {"fixed": {"gamma": 0.5}, "sensitivity": 0.8}
    fit = plan({"study": "fit", "fit": keys}, frame=survey)[1]
    mixing = fit.design.problem(fit.reading.groups[""])
    logs = np.zeros((len(mix_of(mixing).shares),) * 2)
    logs[1, :2] = np.log([0.9, 1.4])
    problem = corrected(mixing, constant(logs))
    found = problem.objective().at(problem.coordinates({"w": 0.2, "outside_force": 0.1}))
    one = 2 * 0.9 * 0.1 / 0.5
    chances = np.array([1, one, one * (1.4 * 0.1 + 0.2) / (2 * 0.5)])
    seen = chances / chances.sum() @ [[1, 0, 0], [0.2, 0.8, 0], [0.04, 0.32, 0.64]]
    assert found.log_likelihood == pytest.approx(np.log(seen) @ [5, 3, 2])


def test_the_mean_force_at_each_count_gives_a_rings_exact_chances():
    """Four households of 2 with L = 1, kept alive by a force from outside."""
    w, b, outside = 0.7, 1.3, 0.05
    states = np.array(list(itertools.product(range(3), repeat=4)))
    forces = outside + b * (np.roll(states, 1, 1) + np.roll(states, -1, 1)) / 4
    generator = np.zeros((81, 81))
    for (i, home), k in np.ndenumerate(states):
        step = 3 ** (3 - home)
        generator[i, (i + step) % 81] += (2 - k) * (k * w + forces[i, home])
        generator[i, i - step] += k
    steady = null_space((generator - np.diag(generator.sum(1))).T)[:, 0]
    chances = np.bincount(states[:, 0], steady / steady.sum())
    means = np.bincount(states[:, 0], forces[:, 0] * steady / steady.sum()) / chances
    found = Mix.of(np.array([0.0, 1.0]), 0.0).chances(np, w, means[None, :2])
    np.testing.assert_allclose(found[1], chances, rtol=1e-10)


@pytest.mark.parametrize(("layout", "L"), [("ring", 1), ("ring", 7), ("torus", 1), ("torus", 3)])
def test_cases_within_range_are_those_of_the_simulators_links(layout, L):
    point = population(SHARES, layout, L)
    counts = np.random.default_rng(0).integers(0, 5, (2, point.m), dtype=np.uint8)
    grid, links = counts.reshape(2, *point.layout.shape).astype(int), point.layout.links
    if layout == "ring":
        expected = sum(np.roll(grid, step, 1) for step in range(-L, L + 1) if step)
    else:
        expected = sum(
            np.roll(grid, step, (1, 2)) for step in zip(links.rows, links.columns, strict=True)
        )
    np.testing.assert_array_equal(cases_within_range(point, counts), expected.reshape(2, -1))


@pytest.mark.parametrize("layout", FIT_REACH)
def test_the_population_holds_the_longest_range_and_the_rarest_size(layout):
    point = population(np.array([1 - 2e-6, 1e-6, 1e-6]), layout, FIT_REACH[layout])
    assert 2 * FIT_REACH[layout] + 1 <= point.layout.shape[0]
    assert point.households.sizes == (1, 2, 3)


def test_a_patch_holds_what_it_is_asked_to():
    generator = np.random.default_rng(0)
    for _ in range(200):
        low = generator.uniform([0, -5], [3, 5])
        high = low + 10 ** generator.uniform(-4, 0.5, 2)
        patch = Patch.around(low, high)
        assert (patch.low <= low).all()
        assert (high <= patch.high).all()
        assert (patch.high - patch.low <= np.maximum(1.5 * (high - low), high - low + 0.25)).all()
