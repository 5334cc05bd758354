"""A leap has one form for a CPU and one that fuses for a GPU. Both must give the same integers."""

import functools

import jax
import numpy as np
import pytest

from hhjax.engines import engine_for, leap_placed, sampling
from hhjax.kernels import leap, linked, xla
from hhjax.kernels.streams import replica_streams
from hhjax.model import Ring
from hhjax.model.households import Households
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point

LANES = 5


def links_of(layout):
    places = np.indices(layout.shape).reshape(len(layout.shape), -1).T
    gaps = np.abs(places[:, None] - places[None])
    squares = (np.minimum(gaps, layout.shape[0] - gaps) ** 2).sum(-1)
    return ((squares > 0) & (squares <= layout.L**2)).astype(int)


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout",
    [
        Ring.layout(601, 300),
        TorusLayout(400, 5),
        *(
            pytest.param(layout, marks=pytest.mark.slow)
            for layout in (Ring.layout(64, 1), TorusLayout(9, 1), TorusLayout(64, 3))
        ),
    ],
    ids=str,
)
def test_both_forms_count_the_same_neighbours_and_make_the_same_step(x64, monkeypatch, layout):
    households, random = Households.from_shares({1: 1, 4: 2}, layout.m), np.random.default_rng(0)
    point = Point(households, layout, 0.3, 1.4, 0.9, method="tau_leap", tau=0.4)
    engine = engine_for(point)
    sizes = random.permuted(np.tile(np.repeat([1, 4], households.numbers), (LANES, 1)), axis=1)
    census = random.binomial(sizes.T, 0.6).astype(np.uint8)
    rates = {
        name: np.full(LANES, rate) for name, rate in (engine.rates(point) | {"point": 0}).items()
    }

    def step(census, stream, table):
        state = engine.start(census, np.zeros(LANES), stream, rates, table)
        after = engine.advance(state, rates, table, np.ones(LANES))
        by_size = engine.all_kind_totals(after.population)
        return linked.on_lattice(engine, rates, table, census.astype(np.int32)), after, by_size

    found, stream = [], replica_streams("forms", np.arange(LANES))
    for fuses in (False, True):
        for module in leap_placed, leap, linked, xla:
            monkeypatch.setattr(module, "by_platform", lambda work, *x, f=fuses: work(f, *x))
        table = engine.table(point) | engine.arrange_kinds({}, sizes // 4, None)
        found.append(jax.device_get(jax.jit(functools.partial(step))(census, stream, table)))
    np.testing.assert_equal(*map(jax.tree.leaves, found))
    neighbours, after, by_size = found[0]
    np.testing.assert_array_equal(neighbours, links_of(layout) @ census)
    counts = after.population.counts.T
    assert (counts != census.T).any()
    np.testing.assert_array_equal(by_size.T, [(counts * (sizes == k)).sum(1) for k in range(5)])


@pytest.mark.slow
def test_the_fused_multinomial_is_the_same_even_where_it_must_loop(x64, monkeypatch):
    random, lanes = np.random.default_rng(0), 20_000
    trials = (10 ** random.uniform(-1, 9, lanes)).astype(np.int32)
    chances = random.dirichlet([0.2] * 3, lanes).T
    chances[:, :3] = np.eye(3)
    given = replica_streams("forms", np.arange(lanes)).grid(2), trials, chances

    def both(*given):
        return sampling.multinomial(*given, loops=False), sampling.fused_multinomial(*given)

    wanted = jax.jit(sampling.multinomial)(*given)
    np.testing.assert_array_equal(jax.jit(both)(*given), [wanted] * 2)
    monkeypatch.setattr(sampling, "_TRIES", 1)
    monkeypatch.setattr(sampling, "_STEPS", 2)
    unsettled, found = jax.jit(lambda *given: both(*given))(*given)
    assert 0.05 < (unsettled < 0).any(0).mean() < 0.9
    np.testing.assert_array_equal(found, wanted)
