"""How the draws of `model.draws` fall within a fit's profile intervals. About 95% should.

python scripts/validate_draws.py FIT.nc [--group NAME] [--draws 1000] [--seed 1]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import xarray as xr

from hhjax.archive.inputs import read_inputs
from hhjax.studies.fit.draws import drawn
from hhjax.studies.fit.model import FittedModel


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", type=Path)
    parser.add_argument("--group", default="")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    dataset, stored = xr.load_dataset(given.fit), read_inputs(given.fit)
    model = FittedModel.of(dataset, given.group, stored)
    start = time.process_time()
    found = drawn(dataset, stored, given.group, model, given.draws, given.seed)
    print(f"{given.draws} draws in {time.process_time() - start:.1f} s of CPU time")
    fit = dataset.sel(group=given.group) if given.group else dataset
    table = fit[["estimate", "lower", "upper", "status"]].to_dataframe()
    table["2.5%"], table["97.5%"] = np.quantile(found.values, [0.025, 0.975], axis=0)
    table["inside"] = (
        (fit["lower"].values <= found.values) & (found.values <= fit["upper"].values)
    ).mean(0)
    print(table[table["status"] != "fixed"].to_string(float_format="{:.4g}".format))
    print(*found.warnings, sep="\n")


if __name__ == "__main__":
    main()
