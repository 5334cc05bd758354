"""A fit shows progress, stops when asked, and runs again from its archive."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from group_simulator import study
from support import ROOT

import hhjax
from hhjax.archive.inputs import read_inputs
from hhjax.devices import own_settings
from hhjax.studies import plan
from hhjax.studies.fit.groups import threads
from hhjax.workspace import Stopped, Workspace

ESBL = ROOT / "configs" / "fit_esbl.csv"


class Watched(Workspace):
    def __init__(self, patience=np.inf):
        super().__init__()
        self.credits, self.patience = [], patience

    def credit(self, seconds):
        self.credits.append(seconds)
        if len(self.credits) >= self.patience:
            self.stop.set()


def test_progress_comes_in_small_steps_that_add_up(x64):
    fit, workspace = plan({"study": "fit", "fit": {"data": str(ESBL)}})[1], Watched()
    fit.compute(fit.units, workspace)
    *steps, last = np.array(workspace.credits) / fit.units[0].seconds
    assert sum(steps) + last == pytest.approx(1)
    assert 0 < min(steps) < max(steps) < 0.02
    assert last < 0.3


def test_a_fit_stops_at_its_next_step(x64):
    fit, workspace = plan({"study": "fit", "fit": {"data": str(ESBL)}})[1], Watched(patience=20)
    with pytest.raises(Stopped):
        fit.compute(fit.units, workspace)
    assert len(workspace.credits) == 20


def test_an_archive_runs_again_without_its_file(tmp_path):
    table = pd.read_csv(ESBL)
    pd.concat([table.assign(site="é"), table[:12].assign(site="b")]).to_csv(tmp_path / "data.csv")
    keys = {"data": str(tmp_path / "data.csv"), "group_by": "site"}
    with hhjax.run({"study": "fit", "fit": keys}, output=tmp_path / "old.nc") as old:
        (tmp_path / "data.csv").unlink()
        new = hhjax.run(tmp_path / "old.nc")
        xr.testing.assert_equal(new, old)
        assert (new.input_digest, new.data_summary) == (old.input_digest, old.data_summary)
    assert plan(tmp_path / "old.nc", ["fit.sensitivity=0.9"])[1].design.fixed["sensitivity"] == 0.9
    with pytest.raises(hhjax.InputError, match=r"data\.csv"):
        plan(tmp_path / "old.nc", ["fit.group_by=size"])
    assert read_inputs(tmp_path / "old.nc")["households"].sum() == new.observed.sum()


def test_people_are_held_without_their_names_or_dates():
    people = study([2, 3, 3], 0.1, 0.2, 0.3, [0, 3, 10], seed=1, lost=0.3)
    people.loc[people.household == 1, "result"] = np.nan
    named = people.assign(
        household="Banda " + people.household.astype(str),
        person="Chikondi " + people.person.astype(str),
        time=pd.Timestamp("2018-04-11") + pd.to_timedelta(people.time, "D"),
        site=people.household // 2,
    )
    config = {"study": "fit", "fit": {"group_by": "site"}}
    first = plan(config, frame=named)[1]
    again = plan(config, stored=dict(first.inputs))[1]
    assert not any(word in str(first.inputs) for word in ("Banda", "Chikondi"))
    assert first.inputs["time"].max() <= 10
    assert (again.digest, again.reading.times_are_dates) == (first.digest, True)
    homes = [home for group in again.reading.groups.values() for home in group.households]
    assert [home.size for home in homes] == [2, 3, 3]
    assert [(h.results == 1).sum() for h in homes] == people.groupby(
        "household"
    ).result.sum().tolist()


def test_a_series_is_held_whole():
    series = pd.DataFrame({"time": [5, 6.5], "tested": [9, 8], "positive": [1, 2], "size": 3})
    (held,) = plan({"study": "fit", "fit": {"free": ["gamma"]}}, frame=series)[
        1
    ].reading.groups.values()
    assert [np.asarray(column).tolist() for column in held] == [3, [5, 6.5], [9, 8], [1, 2]]


def test_threads_share_the_programs_of_their_caller():
    traces = []
    program = jax.jit(lambda x: traces.append(x) or x)
    with own_settings(), threads(2) as each:
        program(1.0)
        nested = list(each(lambda x: list(each(program, [x])), [2.0, 3.0, 4.0]))
    assert np.array(nested).tolist() == [[2], [3], [4]]
    assert len(traces) == 1
