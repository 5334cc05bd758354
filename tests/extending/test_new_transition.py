"""A transition that is added in `household/` alone reaches the whole theory."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_whole_household_recovers_at_once():
    script = Path(__file__).with_name("whole_household.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
