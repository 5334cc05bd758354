import math

import numpy as np
import pytest
from support import agrees, assert_same_data, reference

import hhjax
from hhjax.ensemble import driver

FINITE = reference("finite")


def sample(row, **keys):
    model = hhjax.Model(n=row["n"], w=row["w"], b=row["b"], gamma=row.get("gamma", 1))
    usual = {"replicas": 256, "t_max": 900, "burn_in": 200, "record": [], "seed": 9, "workers": 1}
    ring = hhjax.Ring(m=row["m"], L=row.get("L", "all"))
    return hhjax.simulate(model, ring, quasi_stationary=True, **usual | keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", FINITE["ring"] + FINITE["random_mixing"], ids=lambda r: f"{r['n']}x{r['m']}"
)
def test_it_converges_to_the_quasi_stationary_distribution(row):
    run = sample(row, t_max=200 + max(700, 2.5 * row["lifetime"]))
    for name, most in (("f", 0.01), ("sigma_total", 0.01), ("lifetime", 0.05)):
        assert agrees(run[name], row[name], run[f"{name}_se"]), name
        assert run[f"{name}_se"] < most * row[name]
    assert "survival" not in run
    assert "extinction_time" not in run


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [FINITE["ring"][2], FINITE["random_mixing"][1]], ids=["ring", "all"]
)
def test_leaps_tend_to_it(row):
    run = sample(row, method="tau_leap", tau=0.02, replicas=64, t_max=300, burn_in=100)
    assert agrees(run.f, row["f"], run.f_se)
    assert agrees(run.lifetime, row["lifetime"], run.lifetime_se)


def test_a_path_depends_on_neither_the_grid_nor_the_batch(monkeypatch):
    row, keys = FINITE["ring"][2], {"record": ["infected"], "t_max": 60, "burn_in": 10}
    fine = sample(row, **keys, sample_every=0.5)
    coarse = sample(row, **keys | {"t_max": 100, "burn_in": 70}, sample_every=4)
    np.testing.assert_array_equal(fine.infected[:, ::8], coarse.infected[:, :16])
    assert fine.infected.min() == 1
    monkeypatch.setattr(driver, "batch_width", lambda *_: 40)
    assert_same_data(sample(row, **keys, sample_every=0.5), fine)


def test_a_lifetime_out_of_reach_gets_a_bound():
    run = sample(FINITE["random_mixing"][3] | {"b": 3}, t_max=30, burn_in=10)
    assert np.isnan(run.lifetime)
    assert float(run.lifetime_lower_bound) == pytest.approx(256 * 20 / -math.log(0.05))
