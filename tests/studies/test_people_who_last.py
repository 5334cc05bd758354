"""Lifetimes and quasi-stationary levels of people who differ, against the master equation."""

import math

import numpy as np
import pandas as pd
import pytest
from person_population import persons, quasi_stationary
from small_population import ring_links
from support import reference

import hhjax

COLUMNS = reference("people")["people"]
RATES = {"w": 1.5, "b": 4.0, "gamma": 0.8}


@pytest.mark.slow
def test_the_lifetime_and_the_level():
    """Three households on a ring are all linked, so their arrangement does not matter."""
    factors = {"s": np.array(COLUMNS["susceptibility"]), "r": np.array(COLUMNS["recovery"])}
    people = persons([3, 1, 2], ring_links(3, 1), *RATES.values(), e=[1, 3, 0.4], **factors)
    lifetime, infected = quasi_stationary(people)
    config = {"model": RATES | {"people": pd.DataFrame(COLUMNS)}, "ring": {"m": 3, "L": "all"}}
    found = hhjax.run(config | {"study": "lifetime", "simulation": {"seed": 1}})
    assert abs(found.log10_lifetime - math.log10(lifetime)) < 4 * found.log10_lifetime_se < 0.2
    keys = {"seed": 1, "quasi_stationary": True, "t_max": 200, "replicas": 256}
    level = hhjax.run(config | {"simulation": keys, "ring": {"m": 3, "L": 1}})
    assert abs(level.f - infected / 6) < 4 * level.f_se < 0.01
