"""From one seed, each compiled kernel makes the reference's leaps, and keeps its records."""

import functools

import numpy as np
import pytest
from kernel_choices import COMPILED, use_kernel, without_guard
from leap_cases import DETECT, ROUNDS, SEASON, SIX_PEOPLE, of_people, untyped
from populations import MEMBERS, PLAN, hub, network

from hhjax.engines.initial import Initial
from hhjax.ensemble import driver
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.model.households import Households
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.workspace import Workspace

RATES = 0.3, 1.4, 0.9
DRIVEN = {"importation": 0.02, "programme": programme(PLAN, 4)}
EVERYTHING = {"recording": Recording(households=True, covariance=True)}
CENSUSES = {"recording": Recording(households=True), "initial": Initial(0.4)}
TYPES = (3,), (49,), (2, 1)
FIXED = network(5, [(0, 1, 1), (1, 2, 1), (1, 3, 1)], [1, 30, 2, 2, 5])
TYPED = {"programme": programme([*ROUNDS, *DETECT], 4, ("adult", "child")), "season": SEASON}
UNTYPED = {"programme": programme([x for x in ROUNDS + DETECT if "who" not in x], 4)}
SEEDED = {"recording": Recording(spreading=True), "initial": Initial(households=(40, 3))}

# A point, its protocol's keys, and the width of its batch.
RUNS = {
    "ring": (Point.plain(3, 41, 7, *RATES), CENSUSES, 7),
    "first order": (Point.plain(3, 41, 20, *RATES)._replace(order=1), EVERYTHING, 1),
    "restarts": (
        Point.plain(2, 5, 2, 0.3, 0.5, 0.9),
        CENSUSES | {"quasi_stationary": True, "replicas": 64},
        12,
    ),
    "large households": (Point.plain(30, 75, 20, 0.01, 1.4, 0.9)._replace(**DRIVEN), CENSUSES, 3),
    "large block": (Point.plain(1, 1501, 700, *RATES)._replace(**DRIVEN), CENSUSES, 3),
    "sizes on a torus": (
        Point(Households((1, 2, 6), (41, 40, 40)), TorusLayout(121, 3), *RATES, **DRIVEN),
        EVERYTHING,
        5,
    ),
    "members": (Point(Households(*TYPES), TorusLayout(49, 1), *MEMBERS, **DRIVEN), EVERYTHING, 5),
    "members on a hub": (Point(Households(*TYPES), hub(49), *MEMBERS), CENSUSES, 3),
    "fixed sizes": (Point(Households.counted(FIXED.sizes), FIXED, *RATES, **DRIVEN), CENSUSES, 3),
    "plans and a season": (
        Point(Households(*TYPES), TorusLayout(49, 1), *MEMBERS, **TYPED),
        CENSUSES,
        5,
    ),
    "detection by size": (
        Point(Households((1, 4), (30, 31)), RingLayout(61, 3), *RATES, **UNTYPED),
        SEEDED,
        5,
    ),
    "people": (of_people(SIX_PEOPLE, RingLayout(1501, 4), *RATES)._replace(**TYPED), CENSUSES, 3),
    "people by size": (of_people(untyped(SIX_PEOPLE), hub(49), *RATES), CENSUSES, 5),
    "long ring": (Point.plain(2, 70_001, 3000, *RATES)._replace(**DRIVEN), CENSUSES, 3),
    "long torus": (Point(Households((1,), (259**2,)), TorusLayout(259**2, 2), *RATES), CENSUSES, 3),
    "large network": (Point(Households((1,), (66_000,)), hub(66_000), *RATES), CENSUSES, 3),
}
NAMES = ["ring", *(pytest.param(name, marks=pytest.mark.slow) for name in list(RUNS)[1:])]


@functools.cache
def arrays(name, choice):
    point, keys, width = RUNS[name]
    point = point._replace(method="tau_leap", tau=0.7 if point.m > 2**16 else 0.3)
    protocol = Protocol(2**63 + 5, np.arange(0, 4.1, 0.5), 4.0, 1.0, **keys)
    with pytest.MonkeyPatch.context() as patch:
        without_guard(patch)
        use_kernel(choice, patch)
        patch.setattr(driver, "batch_width", lambda *_: width)
        replicas = 2 if point.m > 1000 else 11
        driver.run_tasks([Task("a", point, 0, replicas)], protocol, workspace := Workspace(1))
    return workspace.load("a")


@pytest.mark.parametrize("choice", COMPILED)
@pytest.mark.parametrize("name", NAMES)
def test_the_same_leaps(name, choice):
    found, wanted = arrays(name, choice), arrays(name, "jax")
    assert np.diff(wanted["infected"].astype(int)).any()
    assert wanted["restarts"].any() == (name == "restarts")
    np.testing.assert_equal(found, wanted)
