"""Large simulations meet the SCF, with people, spread, a season and each key of a plan."""

import numpy as np
import pandas as pd
import pytest
from plain_field import TABLE

import hhjax

pytestmark = pytest.mark.slow
RATES = {"w": 0.3, "b": 0.8, "gamma": 0.9}
SEASON = {"period": 1.5, "b": [2, 0.2, 0.8], "w": [0.5, 1.5], "gamma": [1.2, 1, 0.7]}
ROUNDS = {"at": [0.5, 1, 2], "treat": 0.7}
SCREEN = {"sensitivity": 0.8, "specificity": 0.7}
PLANS = {
    "efficacy": ROUNDS | {"efficacy": 0.6, "by": "household"},
    "never": ROUNDS | {"never": 0.3},
    "who": ROUNDS | {"who": "child"},
    "screen": ROUNDS | {"screen": SCREEN},
    "then": ROUNDS | {"who": "child", "never": 0.2, "screen": SCREEN | {"then": "household"}},
    "detect": {"at": 0.4, "until": 2, "detect": 0.6, "efficacy": 0.8},
    "contacts": {"at": 0.4, "detect": 0.3, "by": "household", "efficacy": 0.8},
}
CASES = {name: {"interventions": [plan]} for name, plan in PLANS.items()}


@pytest.fixture
def people(tmp_path):
    pd.DataFrame(TABLE).to_csv(tmp_path / "people.csv", index=False)
    return {"people": str(tmp_path / "people.csv")}


def run(model, initial, **keys):
    simulation = {"seed": 1, "replicas": 64, "t_max": 3, "sample_every": 0.5, "burn_in": 0}
    config = {"model": RATES | model, "ring": {"m": 3000, "L": "all"}, "initial": initial}
    return hhjax.run(config | {"simulation": simulation} | keys)


def assert_meets(found, name, expected):
    error = found[f"{name}_se"]
    assert (error < 0.003).all()
    assert (np.abs(found[name] - found[expected]) < 5 * error).all()


def test_the_steady_state_of_people_with_a_spread(people):
    found = run(people | {"spread": [0, 1.2]}, {"steady": True})
    assert_meets(found, "f", "f_scf")
    assert_meets(found, "f_member", "f_member_scf")


def test_the_variance_with_a_spread():
    simulation = {"seed": 1, "replicas": 1000, "t_max": 9, "burn_in": 4, "sample_every": 1}
    keys = {"ring": {"m": 300, "L": "all"}, "simulation": simulation}
    found = run({"n": 2, "b": 3, "spread": 1.2}, {"steady": True}, **keys)
    assert_meets(
        found[["sigma_total", "sigma_total_se", "sigma_total_lna"]] / 600,
        "sigma_total",
        "sigma_total_lna",
    )


def test_each_key_of_a_plan_for_people_with_a_spread(people):
    found = run(people | {"spread": 0.6}, {"steady": True}, cases=CASES)
    assert_meets(found, "f_mean", "f_trajectory")


def test_each_key_of_a_plan_for_members_in_a_season():
    model = {"members": {"adult": 2, "child": 1}, "gamma": {"adult": 1, "child": 0.5}}
    found = run(model | {"season": SEASON}, {"steady": True}, cases=CASES)
    assert_meets(found, "f_mean", "f_trajectory")


def test_the_periodic_state_of_mixed_sizes():
    found = run({"sizes": {1: 0.4, 4: 0.6}, "season": SEASON}, {"steady": True})
    assert_meets(found, "f_mean", "f_trajectory")


def test_people_in_a_season(people):
    found = run(people | {"season": SEASON}, {"fraction": 0.1})
    assert_meets(found.isel(time=slice(1, None)), "f_mean", "f_trajectory")
