"""Each key of a run has the outcome that the manual gives it, against exact answers.

A result that merely changes proves nothing, since any change of a rate also changes the streams.
"""

from pathlib import Path

import numpy as np
import pytest
from kernel_choices import without_guard
from leap_law import Case, by_leaps
from small_population import ring_links, totals
from support import agrees, config_keys

import hhjax
from hhjax.studies import plan

REPLICAS = 2**14
T_MAX = 1.5
RATES = {"w": 0.6, "b": 1.6, "gamma": 1.2}
BASE = {
    "model": {"n": 3, **RATES},
    "ring": {"m": 5, "L": 1},
    "simulation": {"replicas": REPLICAS, "t_max": T_MAX, "sample_every": 0.5, "seed": 3},
}
FILES = {
    "links.csv": "source,target,weight,hours\na,b,30,1\nb,c,1,30\nc,d,1,1\n",
    "twice.csv": "source,target\n" + "b,c\n" * 30 + "a,b\nc,d\n",
    "homes.csv": "household,size\na,1\nb,3\nc,3\nd,1\n",
}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    without_guard(monkeypatch)
    for name, text in FILES.items():
        Path(name).write_text(text, "utf-8")


def changed(changes):
    """The base config with these dotted keys set. None takes a key out."""
    config = {section: dict(keys) for section, keys in BASE.items()}
    for key, value in changes.items():
        section, _, name = key.partition(".")
        config[section] = config.get(section, {}) | {name: value} if name else value
    return config


def run(changes):
    return hhjax.run(changed(changes), workers=1)


def exact_mean(sizes=None, links=None, time=T_MAX, **changes):
    sizes = sizes or [3] * (5 if links is None else len(links))
    links = ring_links(len(sizes), 1) if links is None else links
    (chances,) = totals(sizes, links, times=[time], **RATES | changes)
    return chances @ np.arange(len(chances))


def path(*weights):
    return np.diag(weights, 1) + np.diag(weights, -1)


def torus(side):
    ring = ring_links(side, 1)
    return np.kron(ring, np.eye(side)) + np.kron(np.eye(side), ring)


def on_network(**keys):
    return {"ring": None, "network": keys}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# The keys, the changes to the config, and the same changes to the master equation.
LAWS = {
    "model.w": ({"model.w": 1.0}, {"w": 1.0}),
    "model.b": ({"model.b": 1.1}, {"b": 1.1}),
    "model.gamma": ({"model.gamma": 0.9}, {"gamma": 0.9}),
    "model.exponent": ({"model.exponent": 2}, {"w": 0.15}),
    "initial.fraction": ({"initial.fraction": 0.3}, {"fraction": 0.3}),
    "simulation.t_max": ({"simulation.t_max": 1}, {"time": 1}),
}
# Each of these compiles a program of its own.
SLOW_LAWS = {
    "model.n": ({"model.n": 2}, {"sizes": [2] * 5}),
    "ring.m": ({"ring.m": 4}, {"sizes": [3] * 4}),
    "model.importation": ({"model.importation": 0.3}, {"importation": 0.3}),
    "model.sizes": (
        {"model.n": None, "model.sizes": {1: 0.8, 4: 0.2}},
        {"sizes": [1, 1, 1, 1, 4]},
    ),
    "model.members": (
        {"model.n": None, "model.members": {"a": 1, "c": 1}},
        {"sizes": [2] * 5},
    ),
    "torus.m": (
        {"ring": None, "torus": {"m": 9, "L": 1}, "model.n": 1},
        {"sizes": [1] * 9, "links": torus(3)},
    ),
    "network.edges": (on_network(edges="links.csv"), {"links": path(30, 1, 1)}),
    "network.households": (
        on_network(edges="links.csv", households="homes.csv"),
        {"links": path(30, 1, 1), "sizes": [1, 3, 3, 1]},
    ),
    "network.columns": (
        on_network(edges="links.csv", columns={"weight": "hours"}),
        {"links": path(1, 30, 1)},
    ),
    "network.repeats": (
        on_network(edges="twice.csv", repeats="sum"),
        {"links": path(1, 30, 1)},
    ),
    "simulation.method simulation.tau": (  # a sample shows the last whole step
        {"simulation.method": "tau_leap", "simulation.tau": 0.4, "model.w": 0, "model.b": 0},
        {"w": 0, "b": 0, "time": 1.2},
    ),
}


@pytest.mark.parametrize("keys", [*LAWS, *map(slow, SLOW_LAWS)])
def test_the_number_infected_follows_the_master_equation(keys):
    changes, law = (LAWS | SLOW_LAWS)[keys]
    infected = run(changes).infected.isel(time=-1)
    error = infected.std() / REPLICAS**0.5
    assert agrees(infected.mean(), exact_mean(**law), error)
    *others, _ = law.items()
    assert not agrees(infected.mean(), exact_mean(**dict(others)), error), "it could not fail"


def test_the_range_sets_how_far_one_case_reaches():
    keys = {"model.gamma": 1e-9, "model.w": 0, "model.b": 0.02, "ring.L": [1, 2]}
    keys |= {"initial.count": 1, "simulation.record": ["households"]}
    counts = run(keys).households
    first = counts.sel(time=0)
    # One infection in a household two steps from the first case. At range 1 it takes two events.
    is_far = (first.roll(household=2) + first.roll(household=-2)) * counts.sel(time=T_MAX)
    single = counts.sel(time=T_MAX).sum("household") == 2
    far = is_far.sum("household").where(single).mean("replica")
    assert far.sel(L=1) == 0
    assert agrees(far.sel(L=2), 0.5, 0.5 / single.sel(L=2).sum() ** 0.5)


def test_the_range_of_a_torus_sets_its_links():
    study = plan(changed({"ring": None, "torus": {"m": 49, "L": [1, 2, 3]}}))[1]
    assert [point.neighbours for point in study.grid_points] == [4, 12, 28]


def test_a_start_from_a_count():
    assert (run({"initial.count": 3}).infected.sel(time=0) == 3).all()


@pytest.mark.slow
def test_a_steady_start():
    start = run({"initial.steady": True}).infected.sel(time=0)
    level = hhjax.scf.endemic_level(hhjax.Model(3, **RATES))
    assert agrees(start.mean(), 15 * level, start.std() / REPLICAS**0.5)


def test_what_is_sampled_and_kept():
    whole = run({})
    assert whole.time.values.tolist() == [0, 0.5, 1, 1.5]
    assert whole.sizes["replica"] == REPLICAS
    listed = run({"simulation.sample_every": None, "simulation.times": [0, 0.25, 0.5, 1.5]})
    assert listed.time.values.tolist() == [0, 0.25, 0.5, 1.5]
    assert listed.infected.sel(time=1.5).equals(whole.infected.sel(time=1.5))
    late = whole.infected.sel(time=1.5)
    summary = run({"simulation.burn_in": 1.5, "simulation.record": []})
    assert summary.f == pytest.approx(late.where(late > 0).mean().item() / 15, rel=1e-6)
    assert "infected" not in summary
    assert run({}).infected.equals(whole.infected)
    assert (run({"simulation.seed": 4}).infected.sel(time=1.5) != late).mean() > 0.5


@pytest.mark.slow
def test_a_quasi_stationary_replica_never_dies():
    assert run({}).infected.min() == 0
    assert run({"simulation.quasi_stationary": True}).infected.min() == 1


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_leaps_have_the_law_of_their_order(order):
    keys = {"ring.m": 3, "simulation.method": "tau_leap", "simulation.tau": 0.75}
    infected = run(keys | {"simulation.order": order}).infected.sel(time=T_MAX)
    case = Case([(3,)] * 3, ring_links(3, 1), **RATES)
    means = {k: by_leaps(case, T_MAX, 0.75, k) @ np.arange(10) for k in (1, 2)}
    error = infected.std() / REPLICAS**0.5
    assert [k for k in means if agrees(infected.mean(), means[k], error)] == [order]


@pytest.mark.slow
def test_the_rates_of_one_group_of_a_fit():
    """People who live alone have the level `1 - gamma / b`."""
    rows = "site,size,infected,households\nx,1,0,50\nx,1,1,50\ny,1,0,25\ny,1,1,75\n"
    Path("survey.csv").write_text(rows, "utf-8")
    keys = {"data": "survey.csv", "group_by": "site", "fixed": {"w": 0}}
    hhjax.run({"study": "fit", "fit": keys}, output="fit.nc").close()
    for group, b in (("x", 2), ("y", 4)):
        model = plan(changed({"model": {"from": "fit.nc", "group": group}}))[0].model
        assert (model.n, model.w, model.b) == pytest.approx((1, 0, b), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"model.sizes": {2: 1}}, "model.sizes: cannot go with n"),
        ({"model.members": {"a": 2}}, "model.members: cannot go with n"),
        ({"model.from": "fit.nc"}, "model.from: .*there is no such archive"),
        ({"model.group": "a"}, "model.group: has no effect without model.from"),
        ({"torus.m": 25}, "torus: cannot go with `ring`"),
        ({"network.edges": "links.csv"}, "network: cannot go with `ring`"),
        ({"simulation.tau": 0.1}, "simulation.tau: `method: exact` has no step"),
        ({"simulation.order": 1}, "simulation.order: `method: exact` has no order"),
        ({"simulation.times": [1]}, "simulation.times: cannot go with sample_every"),
        ({"critical.precision": 0.01}, "critical.precision: has no effect in `study: ensemble`"),
        ({"critical.exponents": True}, "critical.exponents: has no effect in `study: ensemble`"),
        ({"lifetime.precision": 0.2}, "lifetime.precision: has no effect in `study: ensemble`"),
    ],
)
def test_a_key_is_refused_where_it_cannot_act(changes, problem):
    with pytest.raises(hhjax.InputError, match=problem):
        plan(changed(changes))


def test_no_key_is_left_out():
    """The keys of `fit`, `critical`, `lifetime` and `cluster` act in their own studies' tests."""
    in_laws = " ".join(LAWS | SLOW_LAWS).split()
    in_own_tests = ["ring.L", "torus.L", "initial.count", "initial.steady"]
    in_own_tests += [f"simulation.{key}" for key in ("replicas", "sample_every", "times", "seed")]
    in_own_tests += [f"simulation.{key}" for key in ("burn_in", "record", "quasi_stationary")]
    in_own_tests += ["model.from", "model.group", "simulation.order"]
    in_own_tests += ["network.directed", "initial.households", "simulation.baseline"]
    in_own_tests += [f"model.{key}" for key in ("people", "spread", "season", "link_rate")]
    in_own_tests += ["model.imported", "model.draws"]
    sections = ("model.", "ring.", "torus.", "network.", "initial.", "simulation.")
    keys = {key for key in config_keys() if key.startswith(sections)}
    assert keys == {*in_laws, *in_own_tests}
