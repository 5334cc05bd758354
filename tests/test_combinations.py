"""docs/combinations.md is true: each pair is planned, and a sample of those that work is run."""

import re

import key_pairs
import numpy as np
import pytest
from support import ROOT, SIGMAS

import hhjax
from hhjax.studies import plan

WORKS = "✓"
# What the refusal says, for each numbered reason.
REASONS = {
    "1": "`sequential` takes only",
    "2": "`method: tau_leap` (needs a table for each|only counts people)",
    "3": "no steady state|no extinction last|^interventions: has no effect in `study",
    "4": "`study: ensemble`",
    "5": "needs a `network`|^network: cannot go with|^network.edges: has no effect in `study",
    "6": "the search chooses|has no effect in `study: (critical|lifetime)`",
    "7": "households have no names|^initial.households: has no effect in `study: scf`",
    "8": "has no order|^simulation.order: has no effect in `study: scf`",
    "9": "survey|series|no results conflict",
    "10": "^fit.L: the simulations are of like people",
}


def stated():
    """The cell of each key and column."""
    cells = {}
    for line in (ROOT / "docs" / "combinations.md").read_text("utf-8").splitlines():
        first, *others = (cell.strip(" `") for cell in line.strip("|").split("|"))
        if first == "key":
            columns = others
        elif line.startswith("| `"):
            for key in first.split("`, `"):
                cells |= {(key, column): x for column, x in zip(columns, others, strict=True)}
    return cells


STATED = stated()


@pytest.fixture(autouse=True)
def _tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    key_pairs.write_tables()


def test_the_tables_have_every_pair():
    pairs = {(key, column) for key in key_pairs.KEYS for column in key_pairs.COLUMNS}
    pairs |= {(key, column) for key in key_pairs.FIT_KEYS for column in key_pairs.DATA}
    assert set(STATED) == pairs


@pytest.mark.slow
@pytest.mark.parametrize(("key", "column"), STATED)
def test_a_pair_is_planned_or_refused_as_stated(key, column):
    config = (key_pairs.config if key in key_pairs.KEYS else key_pairs.fit_config)(key, column)
    if STATED[key, column] == WORKS:
        assert plan(config)[1].units
    else:
        with pytest.raises(hhjax.InputError, match=re.compile(REASONS[STATED[key, column]])):
            plan(config)


def outcome(key, column, *, control):
    """An estimate that the key should move, and its error."""
    found = hhjax.run(key_pairs.config(key, column, control=control))
    name = {"critical": "b_peak", "lifetime": "log10_lifetime"}.get(column, "f")
    if column == "scf":
        return found.f_trajectory.values[-1], 1e-4
    return found[name].values.ravel()[0], found[f"{name}_se"].values.ravel()[0]


ADDED = {
    "model.draws": "draw",
    "record: [spreading]": "f_mean",
    "simulation.baseline": "burden_averted",
}


def check_effect(key, column):
    if key in ADDED:
        found = hhjax.run(key_pairs.config(key, column))
        assert np.isfinite(found[ADDED[key]]).all()
        assert np.ptp(found[ADDED[key]].values) > 0
        return
    value, error = outcome(key, column, control=False)
    control, control_error = outcome(key, column, control=True)
    assert abs(value - control) > SIGMAS * np.hypot(error, control_error)


# Every key and every column, at least once.
SAMPLE = [
    ("model.sizes", "tau_leap"),
    ("model.members", "torus"),
    ("model.people", "finite_size"),
    ("model.spread", "L: all"),
    ("model.season", "range"),
    ("model.imported", "scf"),
    ("model.draws", "tau_leap"),
    ("model.link_rate", "tau_leap"),
    ("network.columns", "exact"),
    ("network.repeats", "critical"),
    ("network.directed", "exact"),
    ("initial.households", "sequential"),
    ("record: [spreading]", "torus"),
    ("efficacy", "tau_leap"),
    ("never", "network"),
    ("who", "L: all"),
    ("screen", "tau_leap"),
    ("detect", "ring"),
    ("simulation.baseline", "network"),
    ("simulation.order", "range"),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hhjax.ResultWarning")
@pytest.mark.parametrize(("key", "column"), SAMPLE)
def test_a_key_that_works_has_its_effect(key, column):
    assert STATED[key, column] == WORKS
    check_effect(key, column)
