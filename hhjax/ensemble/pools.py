"""The sizes of quasi-stationary sampling: replicas in a pool, and restarts in a generation.

A pool's replicas restart from the states that any of them stored in the generation before. That is
a power iteration with a finite sample. With `n` independent states in a generation its bias is of
order `1 / n`, and it forgets its start at a rate for each generation. So generations are kept just
long enough for that bias to stay below the noise.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np

from hhjax.engines import Engine
from hhjax.model.links import Graph

FEWEST_POOLS = 16  # whose scatter gives the errors
AMPLE_POOL = 16  # replicas; a smaller pool often loses the hub at which the infection lasts longest
_POOL_PEOPLE = 2**23  # in a pool that is more than ample, since one batch must hold it
_MOST_POOL_PEOPLE = 2**26
_FEWEST_NETWORK_STATES = 128  # in a generation, so that chance seldom wipes out a hub
_LONGEST_GENERATION = 0.5  # over the time that has passed


def largest_pool(engine: Engine) -> int:
    """The most replicas that may share their states. It depends on no machine."""
    if engine.is_arranged:  # a census fits only its own arrangement of the sizes
        return 1
    people = engine.people if engine.has_positions else 4 * engine.census_shape[0]
    fitting = max(_POOL_PEOPLE // people, AMPLE_POOL)
    return max(min(fitting, _MOST_POOL_PEOPLE // people), 1)


def pool_size(engine: Engine, replicas: int) -> int:
    """A power of 2. It grows as the noise of all the replicas falls."""
    size = min(replicas // FEWEST_POOLS, 2 * math.isqrt(replicas), largest_pool(engine))
    return 1 << (max(size, 1).bit_length() - 1)


def generation_share(engine: Engine, pool: int, deaths: Any, xp: ModuleType = np) -> Any:
    """A generation's length over the time so far, in which its pool has had these restarts.

    A generation has about as many independent states as replicas plus restarts. The relative noise
    of a run is about the inverse root of the restarts in all its pools.
    """
    pools = max(FEWEST_POOLS, pool / 4)
    states = xp.sqrt(2.0 * pools * deaths)
    if engine.links is Graph:
        states = xp.maximum(states, _FEWEST_NETWORK_STATES)
    restarts = xp.maximum(states - pool, pool / 4)
    return xp.minimum(restarts / xp.maximum(deaths, 0.25), _LONGEST_GENERATION)


def turnovers(engine: Engine, pool: int, deaths: float) -> float:
    """How many times these restarts have replaced all of a pool's independent states."""
    steps = (np.arange(256) + 0.5) / 256
    so_far = deaths * steps**2  # closer together early on, when the generations are small
    states = pool + so_far * generation_share(engine, pool, so_far)
    return float(np.mean(2 * deaths * steps / states))
