"""A transition that is added in `household/` alone reaches the whole theory and the fits."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("name", ["whole_household.py", "fitted_transition.py"])
def test_a_whole_household_recovers_at_once(name):
    script = Path(__file__).with_name(name)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
