"""What a threshold search promises before it runs, and shows while it does."""

import re

import pytest

from hhjax.ensemble.critical.rounds import CriticalScales, Rounds
from hhjax.jobs.local import compute
from hhjax.model.households import Households
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.point import Point
from hhjax.studies import plan
from hhjax.workspace import Stopped, Workspace


def search(model):
    config = {"study": "critical", "model": model, "ring": {"L": 1}, "simulation": {"seed": 1}}
    return plan(config | {"critical": {"precision": 0.03}})[1]


def test_like_types_have_the_time_scale_of_one():
    layout, rows = RingLayout(9, 1), ((0.7, 0.7), (0.7, 0.7))
    typed = Point(Households((3,), (9,), (2, 1)), layout, rows, rows, (0.4, 0.4))
    assert CriticalScales(typed).time == pytest.approx(
        CriticalScales(Point.plain(3, 9, 1, 0.7, 1, 0.4)).time
    )


def test_the_slowest_type_sets_the_estimate():
    def seconds(slow):
        model = {"members": {"a": 1, "c": 1}, "w": 0.3, "gamma": {"a": 1, "c": slow}}
        return search(model).units[0].seconds

    assert 500 < seconds(0.001) / seconds(1) < 2000


@pytest.mark.slow
def test_the_bracket_so_far_holds_the_threshold(monkeypatch):
    study, workspace, report = search({"n": 1, "w": 0}), Workspace(1), Rounds.report

    def stop_after_a_stage(rounds, *bracket):
        report(rounds, *bracket)
        if rounds.count > 1:
            raise Stopped

    monkeypatch.setattr(Rounds, "report", stop_after_a_stage)
    with pytest.raises(Stopped):
        compute(study, study.units, workspace)
    low, high = map(float, re.search(r"L = 1 is about (\S+) to (\S+)", workspace.status).groups())
    assert 3 < low < 3.29785 + 0.05 and 3.29785 - 0.05 < high < 3.6
