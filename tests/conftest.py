import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_numpy_rank_promotion", "raise")

# Tests share compiled programs with each other and with the commands they start, not with the user.
os.environ.setdefault("HHJAX_CACHE", str(Path(__file__).parents[1] / ".test_cache"))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
