"""Run by its test: the likelihoods with one more transition, and one more row of parameters."""

import itertools
import sys
import types
from importlib.resources import files

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.linalg import expm, null_space
from whole_household import add_the_transition

ROW = """Parameter("clearance", "rate of a whole household's recovery", _POSITIVE, FROM_ZERO,
    "gamma", search=(0.0, 20.0), starts=(0.3,)),
"""
W, FORCE, GAMMA, CLEARANCE = 0.6, 0.3, 0.8, 0.5


def add_the_row():
    text = files("hhjax").joinpath("likelihood", "parameters.py").read_text("utf-8")
    name, place = "hhjax.likelihood.parameters", 'Parameter("f", '
    assert text.count(place) == 1
    sys.modules[name] = types.ModuleType(name)
    exec(text.replace(place, ROW + place), vars(sys.modules[name]))


def by_hand(n):
    """Every arrangement of infection, its generator and its steady state."""
    states = np.array(list(itertools.product((0, 1), repeat=n)))
    change = states[None] - states[:, None]
    rates = np.where(change.sum(axis=2) > 0, (W * states.sum(axis=1) + FORCE)[:, None], GAMMA)
    rates = rates * (np.abs(change).sum(axis=2) == 1)
    rates[1:, 0] += CLEARANCE
    generator = rates - np.diag(rates.sum(axis=1))
    steady = null_space(generator.T)[:, 0]
    return states, generator, steady / steady.sum()


def check_visits():
    _, generator, steady = by_hand(3)
    people = {"household": 1, "person": [1, 2, 3] * 2, "time": np.repeat([0, 0.7], 3)}
    function = hhjax.log_likelihood(
        pd.DataFrame(people | {"result": [1, 1, 0, 0, 0, 1]}), free="clearance"
    )
    found = function({"w": W, "outside_force": FORCE, "gamma": GAMMA, "clearance": CLEARANCE})
    assert_allclose(found, np.log(steady[0b110] * expm(0.7 * generator)[0b110, 0b001]), rtol=1e-6)


def check_a_fit():
    rows = []
    for n in (2, 5):
        states, _, steady = by_hand(n)
        counts = np.rint(1e7 * np.bincount(states.sum(axis=1), steady))
        rows += [(n, k, count) for k, count in enumerate(counts)]
    survey = pd.DataFrame(rows, columns=["size", "infected", "households"])
    fit = hhjax.fit(survey, free="clearance", fixed={"gamma": GAMMA})
    found = fit.estimate.sel(parameter=["w", "outside_force", "clearance"])
    assert_allclose(found, [W, FORCE, CLEARANCE], rtol=1e-3)


if __name__ == "__main__":
    add_the_transition()
    add_the_row()
    jax.config.update("jax_enable_x64", True)
    import hhjax

    check_visits()
    check_a_fit()
