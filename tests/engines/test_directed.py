"""Both methods, on every kernel, against the master equation of a directed network."""

import itertools

import numpy as np
import pandas as pd
import pytest
from kernel_choices import WARP, use_kernel, without_guard
from leap_law import Case, by_leaps
from small_population import totals
from support import agrees, assert_same_data

import hhjax
from hhjax.engines import engine_for
from hhjax.engines.surroundings import exposure_bounds
from hhjax.studies import plan

REPLICAS = 2**14
RATES = {"w": 0.4, "b": 2.6, "gamma": 1.2}
TIME = 1.5
# A row infects its columns. One household infects nobody, and another is never infected.
WEIGHTED = np.array([[0, 4, 9, 0], [1, 0, 0.5, 0], [0, 0, 0, 0], [0, 2, 0, 0]])
FAN = np.array([[0, 1, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]], float)
KERNELS = ["native", pytest.param("jax", marks=pytest.mark.slow), WARP]


def config(links, model, sizes=None, **simulation):
    source, target = np.nonzero(links)
    edges = pd.DataFrame({"source": source, "target": target, "weight": links[source, target]})
    homes = pd.DataFrame({"household": range(len(links))} | ({"size": sizes} if sizes else {}))
    return {
        "model": RATES | model,
        "network": {"edges": edges, "households": homes, "directed": True},
        "simulation": {"replicas": REPLICAS, "times": [TIME], "seed": 5} | simulation,
    }


def assert_mean_follows(keys, law, links):
    """`law` takes links whose rows are the targets. With them turned round it must fail."""
    infected = hhjax.run(keys, workers=1).infected.sel(time=TIME)
    error = infected.std() / REPLICAS**0.5
    means = [chances @ np.arange(len(chances)) for chances in (law(links.T), law(links))]
    assert [agrees(infected.mean(), mean, error) for mean in means] == [True, False]


def exact(arrangements):
    return lambda links: np.mean(
        [totals(s, links, times=[TIME], **RATES)[0] for s in arrangements], 0
    )


@pytest.fixture(params=KERNELS)
def kernel(request, monkeypatch):
    without_guard(monkeypatch)
    use_kernel(request.param, monkeypatch)


def test_exact_events_along_weighted_links(kernel):
    sizes = [1, 3, 2, 1]
    assert_mean_follows(config(WEIGHTED, {}, sizes), exact([sizes]), WEIGHTED)


@pytest.mark.slow
@pytest.mark.parametrize("links", [FAN, FAN.T + np.eye(4, k=1) * (np.arange(4) == 1)])
def test_exact_events_along_even_links(links, monkeypatch):
    without_guard(monkeypatch)
    assert_mean_follows(config(links, {"n": 2}), exact([[2] * 4]), links)


@pytest.mark.slow
def test_exact_events_with_sizes_at_random_places(monkeypatch):
    without_guard(monkeypatch)
    arrangements = set(itertools.permutations([1, 1, 3, 3]))
    assert_mean_follows(config(FAN, {"sizes": {1: 1, 3: 1}}), exact(arrangements), FAN)


def test_leaps(kernel):
    keys = config(WEIGHTED, {"n": 2}, method="tau_leap", tau=0.5)
    assert_mean_follows(
        keys, lambda links: by_leaps(Case([(2,)] * 4, links, **RATES), TIME, 0.5, 2), WEIGHTED
    )


def test_there_is_room_for_a_large_household_that_all_others_infect():
    inward = np.zeros((40, 40))
    inward[1:, 0] = 1
    point = plan(config(inward, {"sizes": {1: 39, 30: 1}}))[1].grid_points[0]
    assert exposure_bounds(engine_for(point), point.layout).most_exposed >= 39 * 30


def test_an_archive_keeps_the_direction(tmp_path, monkeypatch):
    without_guard(monkeypatch)
    keys = config(WEIGHTED, {}, [1, 3, 2, 1])
    with hhjax.run(keys, output=tmp_path / "first.nc", workers=1) as first:
        assert_same_data(hhjax.run(tmp_path / "first.nc", workers=1), first.load())
    layout = plan(tmp_path / "first.nc")[1].grid_points[0].layout
    np.testing.assert_array_equal(layout.links.matrix().toarray(), WEIGHTED)
    assert layout.mean_link == WEIGHTED.sum() / 4
