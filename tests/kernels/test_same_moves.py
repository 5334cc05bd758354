"""From one seed, each compiled kernel makes the reference's moves."""

import functools

import jax
import numpy as np
import pytest
from kernel_choices import COMPILED, NATIVE, use_kernel, without_guard
from populations import MEMBERS, hub, network, with_people

from hhjax.devices import own_settings
from hhjax.engines import engine_for
from hhjax.engines.persons import ExactPersons
from hhjax.ensemble import driver, guard
from hhjax.ensemble.task import Protocol, Recording, Task
from hhjax.kernels import tokens
from hhjax.model.households import Households
from hhjax.model.layouts.mixing import MixingLayout
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.model.season import Season
from hhjax.workspace import Workspace

RATES = 0.3, 1.4, 0.9
SEED = 2**63 + 5
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

EVEN = network(9, [(home, (home + step) % 8, 1) for home in range(8) for step in (1, 3)])
STAR = network(300, [(0, other, 1) for other in range(1, 300)])

# The points of one batch, and its width.
BATCHES = {
    "ranges": ([Point.plain(3, 41, L, *RATES) for L in (1, 7, 20)], 19),
    "one lane": ([Point.plain(3, 41, 2, *RATES)], 1),
    "large households": ([Point.plain(300, 5, 2, 0.002, 0.7, 0.9)], 7),
    "long ring": ([Point.plain(2, 70_001, 300, *RATES)], 5),
    "mixing": ([Point.plain(3, 40, "all", *RATES)], 13),
    "large mixing": ([Point.plain(300, 70_001, "all", 0.002, 0.7, 0.9)], 3),
    "sizes on a torus": (
        [Point(Households((1, 2, 5), (9, 20, 20)), TorusLayout(49, 3), *RATES)],
        9,
    ),
    "long torus": ([Point(Households((1,), (259**2,)), TorusLayout(259**2, 12), *RATES)], 3),
    "one large household": ([Point(Households((2, 300), (59, 1)), RingLayout(60, 4), *RATES)], 11),
    "hub": ([Point(Households((2,), (300,)), hub(300), *RATES, 0.01)], 11),
    "even network": ([Point(Households((3, 4), (3, 6)), EVEN, *RATES, 0.01)], 11),
    "even hub": ([Point(Households((2,), (300,)), STAR, *RATES, 0.01)], 1),
    "members": ([Point(Households((3,), (25,), (2, 1)), TorusLayout(25, 1), *MEMBERS, 0.01)], 5),
    "people": ([with_people(RingLayout(41, L), 0.0, 0.8) for L in (1, 20)], 19),
    "people on a torus": ([with_people(TorusLayout(49, 2), 0.01, 0.8)], 5),
    "people on a hub": ([with_people(hub(300), 0.01)], 11),
    "people who mix": ([with_people(MixingLayout(30))], 1),
    "followed members": (
        [
            Point(
                Households((3,), (9,), (2, 1)), RingLayout(9, 2), *MEMBERS, 0.01, tracks_people=True
            )
        ],
        5,
    ),
    "mixed members": ([Point(Households((3,), (9,), (2, 1)), MixingLayout(9), *MEMBERS)], 5),
}
QUICK = "ranges", "large households", "long ring", "mixing", "hub", "people"


def after_attempts(kernel, name):
    points, width = BATCHES[name]
    protocol, engine = Protocol(SEED, np.array([1e9]), 1e9), engine_for(points[0])
    with own_settings():
        lanes = [points[lane % len(points)] for lane in range(width)]
        state = guard.run_once(kernel, lanes, protocol, 40, jax.devices()[0]).state
        if kernel == "jax":
            census = np.asarray(engine.take_census(state.population)).T
        elif isinstance(engine, ExactPersons):
            census = state.population.held.array % 2
        elif (cells := state.population.held.array).size:
            census = cells % 2**tokens.COUNT_BITS
        else:
            census = state.population.counts.array
    if isinstance(engine, ExactPersons):
        return state, census[:, -engine.people :]
    # Under random mixing a compiled kernel updates its census only when it needs it.
    return state, census if engine.has_positions else None


reference = functools.cache(functools.partial(after_attempts, "jax"))


@pytest.mark.parametrize("choice", COMPILED)
@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in BATCHES])
def test_the_same_state_after_the_same_attempts(name, choice, monkeypatch):
    state, census = after_attempts(use_kernel(choice, monkeypatch), name)
    wanted, wanted_census = reference(name)
    assert wanted.events.min() > 50
    np.testing.assert_array_equal(census, wanted_census)
    for field in ("infected", "squares", "events", "stream"):
        np.testing.assert_array_equal(getattr(state, field), getattr(wanted, field), field)
    np.testing.assert_allclose(state.clock, wanted.clock, rtol=1e-6)


def arrays(point, replicas=37, **keys):
    protocol = Protocol(SEED, np.arange(0, 12.5, 0.5), 12.2, 3.0, replicas=64, **keys)
    driver.run_tasks([Task("a", point, 0, replicas)], protocol, workspace := Workspace(1))
    return workspace.load("a")


EVERYTHING = {"recording": Recording(households=True, covariance=True)}
PLAN = programme([{"at": 2, "every": 3, "treat": 0.3}, {"at": 1, "scale": {"b": 2}}], 12)
ALONE = programme([{"at": 0, "detect": 0.2, "efficacy": 0.7}], 12)
DETECT = programme(
    [
        {"at": 0, "detect": 0.2, "efficacy": 0.7, "by": "household"},
        {"at": 0, "detect": 0.1, "efficacy": 0.5},
    ],
    12,
)
SEASON = Season.of({"period": 5, "b": [2, 0.5], "w": [1, 1, 3]})
RUNS = {
    "restarts": (Point.plain(2, 9, 2, 0.3, 0.8, 0.9), EVERYTHING | {"quasi_stationary": True}),
    "sizes": (Point(Households((1, 3), (10, 15)), TorusLayout(25, 1), *RATES), EVERYTHING),
    "members": (Point(Households((3,), (9,), (2, 1)), RingLayout(9, 2), *MEMBERS), EVERYTHING),
    "people": (
        with_people(RingLayout(12, 2), 0.01, 0.5)._replace(programme=DETECT, season=SEASON),
        EVERYTHING,
    ),
    "detection": (Point.plain(3, 21, 2, *RATES)._replace(programme=ALONE, season=SEASON), {}),
    "restarts of people": (with_people(MixingLayout(3)), {"quasi_stationary": True}),
    "mixed restarts": (Point.plain(2, 9, "all", 0.3, 0.8, 0.9), {"quasi_stationary": True}),
    "treatments": (Point.plain(3, 21, 2, *RATES)._replace(programme=PLAN, importation=0.01), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["native", COMPILED[-1]])
@pytest.mark.parametrize("name", [name for name in RUNS if name != "treatments"])
def test_the_same_records(name, choice, monkeypatch):
    """A sample differs only if it falls between two clocks, at a chance near 1e-6."""
    point, keys = RUNS[name]
    without_guard(monkeypatch)
    use_kernel(choice, monkeypatch)
    found = arrays(point, **keys)
    use_kernel("jax", monkeypatch)
    wanted = arrays(point, **keys)
    assert found.keys() == wanted.keys()
    assert wanted["restarts"].any() == ("restarts" in name)
    for key, values in wanted.items():
        np.testing.assert_allclose(
            found[key], values, rtol=1e-6 * (key in ("extinction_time", "burden")), err_msg=key
        )


@pytest.mark.parametrize("choice", [*NATIVE[:-1], COMPILED[-1]])
@pytest.mark.parametrize(
    "name", ["restarts", "treatments", slow("members"), slow("mixed restarts"), slow("people")]
)
def test_every_path_gives_the_same_bits(name, choice, monkeypatch):
    point, keys = RUNS[name]
    without_guard(monkeypatch)
    use_kernel(choice, monkeypatch)
    found = arrays(point, **keys)
    use_kernel(NATIVE[-1], monkeypatch)
    np.testing.assert_equal(found, arrays(point, **keys))
