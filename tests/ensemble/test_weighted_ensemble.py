"""The parts of the lifetime's sampler that need no kernel."""

import math

import numpy as np
import pytest
from populations import MEMBERS

from hhjax.ensemble.lifetime.coordinate import Coordinate
from hhjax.ensemble.lifetime.resample import resample
from hhjax.ensemble.lifetime.window import RateWindow
from hhjax.model.households import Households
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point


@pytest.mark.parametrize("steepness", [-3, 0, 0.1, 30])
def test_each_walker_keeps_its_weight_on_average_whatever_the_coordinate(steepness):
    rng, tries = np.random.default_rng(0), 400
    places = rng.integers(1, 100, 50).astype(float)
    logs = steepness * np.round(places, -1) + rng.normal(size=50) - 5000
    kept = np.zeros(50)
    for uniform in (np.arange(tries) + 0.5) / tries:
        parents, after = resample(places, logs, np.full(128, uniform))
        assert np.logaddexp.reduce(after) == pytest.approx(np.logaddexp.reduce(logs), abs=1e-9)
        kept += np.bincount(parents, np.exp(after - logs[parents]), 50) / tries
    # A walker far lighter than its bin is kept too seldom for so few tries.
    is_seen = kept > 0
    assert np.median(np.abs(kept[is_seen] - 1)) < 0.01
    weights = np.exp(logs - logs.max())
    assert np.abs(kept - 1) @ weights < 0.01 * weights.sum()


def test_walkers_crowd_toward_extinction_however_light():
    places = np.arange(1.0, 401)
    parents, logs = resample(places, 10 * places, np.full(1024, 0.5))
    assert np.mean(places[parents] <= 100) == pytest.approx(0.5, abs=0.06)
    assert logs.min() < logs.max() - 3900


def test_the_log_of_a_noisy_rate_has_no_bias_and_the_error_that_it_states():
    deaths = np.log(np.random.default_rng(1).exponential(size=(8000, 1, 16))) - 2000
    logs, errors, _ = np.array([RateWindow.of(each, np.zeros((1, 16))) for each in deaths]).T
    assert abs(logs.mean() + 2000) < 0.012  # it is 0.03 without the correction
    assert logs.std() == pytest.approx(math.sqrt(np.square(errors).mean()), rel=0.08)


def test_one_repeat_with_all_the_weight_shows():
    deaths = np.append(0.0, np.full(15, -20.0))[None]
    assert RateWindow.of(deaths, np.zeros((1, 16))).effective == pytest.approx(1)
    unseen = RateWindow.of(np.full((1, 16), -np.inf), np.zeros((1, 16)))
    assert not unseen.agrees_with(unseen, 3)


@pytest.mark.parametrize(
    ("point", "sizes"),
    [
        (Point.plain(3, 400, 2, 0.2, 1.0, 1.0), np.full(400, 3)),
        (Point(Households((3,), (400,)), TorusLayout(400, 1), 0.2, 1.0, 1.0), np.full(400, 3)),
        (
            Point(Households((2, 4), (200, 200)), RingLayout(400, 2), 0.2, 1, 1),
            np.tile([4, 2], 200),
        ),
        (
            Point(Households((3,), (400,), (2, 1)), RingLayout(400, 2), *MEMBERS),
            np.tile([2, 1], 400),
        ),
    ],
)
def test_cases_that_stand_together_are_nearer_extinction(point, sizes):
    censuses = np.zeros((4, len(sizes)), np.uint8)
    censuses[1, 0], censuses[2, [0, 2]], censuses[3, [0, 210]] = 2, 1, 1
    places = Coordinate(point, sizes, np.full(len(sizes), 0.2))(censuses)
    assert 0 == places[0] < places[1] <= places[2] < places[3]
