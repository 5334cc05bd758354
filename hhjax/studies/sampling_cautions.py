"""The warnings of quasi-stationary sampling."""

from collections.abc import Sequence

import xarray as xr

from hhjax.config.grid import Grid
from hhjax.ensemble.convergence import Convergence
from hhjax.ensemble.pools import AMPLE_POOL, FEWEST_POOLS
from hhjax.studies.cautions import at_points, ensemble_cautions
from hhjax.studies.variables import on_grid


def sampling_cautions(dataset: xr.Dataset, grid: Grid, points: Sequence[Convergence]) -> list[str]:
    found = on_grid(grid, [point._asdict() for point in points], {})
    is_biased, may_be_trapped, can_pool = (
        found[name] > 0 for name in ("is_biased", "may_be_trapped", "can_pool")
    )
    return [
        *ensemble_cautions(dataset, found.pools),
        *at_points(
            dataset.chi.isnull() & dataset.sigma_total.notnull(),
            "Each replica has its own households, and runs too briefly to show their fluctuations, "
            "so chi and moment_ratio are withheld. Raise t_max, and take 20 samples or more.",
        ),
        *at_points(
            found.remembers_start > 0,
            "The run is too short for quasi-stationary sampling to forget its start, so f and "
            "lifetime may be off by more than their errors. Raise t_max and burn_in.",
        ),
        *at_points(
            (found.is_undecided > 0) & (can_pool | ~may_be_trapped),
            "The infection may last longer in one part of the population than in another, and the "
            "run is too short to tell, so f and lifetime may be too low. Raise t_max and replicas, "
            "or use `study: lifetime`.",
        ),
        *at_points(
            may_be_trapped & can_pool,
            "So few replicas can miss the part of the network where the infection lasts longest, "
            f"and then f and lifetime are too low. Raise replicas to {AMPLE_POOL * FEWEST_POOLS} "
            "or more, and t_max with them.",
        ),
        *at_points(
            is_biased & ~may_be_trapped & can_pool,
            "Quasi-stationary sampling has a bias here that outweighs its noise. The errors "
            "include an estimate of it. Raise replicas and t_max.",
        ),
        *at_points(
            (is_biased | may_be_trapped) & ~can_pool,
            "These replicas cannot share enough states, as each has its own arrangement of the "
            "sizes or is very large. One that restarts may stay in a part of the population that "
            "is not the one to last longest, so f and lifetime may be too low. Compare with a "
            "longer t_max, or with `study: lifetime`.",
        ),
    ]
