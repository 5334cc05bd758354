import threading

import pytest

from hhjax.jobs import progress
from hhjax.workspace import Workspace


@pytest.mark.parametrize(("more", "text"), [(10, "s left"), (200, "longer than estimated")])
def test_time_left_is_promised_only_within_the_estimate(monkeypatch, more, text):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    workspace = Workspace()
    readings = progress._readings(workspace, 100, threading.Event())
    workspace.credit(40)
    assert next(readings) == (0.4, "working")
    workspace.credit(more)
    assert text in next(readings)[1]
    workspace.status = "so far, 2"
    assert next(readings)[1].endswith("; so far, 2")
