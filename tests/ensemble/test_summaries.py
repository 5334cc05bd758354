import numpy as np
import pytest

import hhjax


@pytest.mark.parametrize("replicas", [1, 8])
def test_a_spread_needs_more_than_one_number(replicas):
    model, ring = hhjax.Model(n=3, w=0.2, b=1), hhjax.Ring(m=21, L=2)
    keys = {"times": [1.0], "burn_in": 0, "initial": {"fraction": 1}, "seed": 1}
    run = hhjax.simulate(model, ring, replicas=replicas, record=["infected", "households"], **keys)
    for name, counts in (("sigma_total", run.infected), ("sigma_household", run.households)):
        expected = counts.values.std() if counts.size > 1 else np.nan
        np.testing.assert_allclose(run[name], expected, rtol=1e-12)
