"""Reference answers, and comparisons with them."""

import json
from pathlib import Path

ROOT = Path(__file__).parents[1]

# A normal estimate strays this far once in a million tries, so any seed should pass.
SIGMAS = 4.9


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def agrees(value, target, se, rounding=0.0):
    return abs(float(value) - float(target)) <= SIGMAS * float(se) + rounding
