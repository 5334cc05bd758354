"""Redraws the paper's six result figures, and prints each number that it states beside ours.

usage: scripts/python scripts/paper.py [FOLDER]

Figures 1 and 2 are scf_vs_w.png, 3 and 4 are scf_vs_n.png, the time series is quickstart.png, and
the level against the range is the first panel of range.png. A stopped run resumes.
"""

import sys
import warnings
from pathlib import Path

import xarray as xr

import hhjax
from hhjax.archive.summary import with_error
from hhjax.plots import save_figure
from hhjax.studies.crossing import crossing_text

CONFIGS = Path(__file__).parents[1] / "configs"


def run(name: str, folder: Path) -> xr.Dataset:
    print(f"{name} ...", file=sys.stderr)
    result = hhjax.run(CONFIGS / f"{name}.yaml", output=folder / f"{name}.nc")
    save_figure(result, folder / f"{name}.png")
    return result


def estimate(result: xr.Dataset, name: str) -> str:
    return with_error(float(result[name]), float(result[f"{name}_se"]))


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", hhjax.ResultWarning)  # short ranges are meant to die out
    names = "scf_vs_w", "scf_vs_n", "quickstart", "finite_size", "range"
    theory, _, ring, sizes, ranges = (run(name, folder) for name in names)
    excess = sizes.sigma_total / sizes.sigma_total_scf
    weak, strong, both = (ranges.isel(case=index) for index in range(3))
    rows = [
        ("n = 3, w = 0.2, b = 1 unless stated", "the paper", "hhjax"),
        ("b_c in the SCF", "0.67", f"{theory.b_c.sel(w=0.2, b=1):.4f}"),
        ("b_c in the SCF, w = 1", "0.2", f"{theory.b_c.sel(w=1, b=1):.4f}"),
        ("f at m = 501, L = 150", "the SCF's", f"{estimate(ring, 'f')}; SCF {ring.f_scf:.4f}"),
        ("sigma of a household, SCF", "0.84", f"{ring.sigma_household_scf:.4f}"),
        ("sigma of a household, simulated", "0.82", estimate(ring, "sigma_household")),
        ("sigma_total / (sigma sqrt(m)), m = 301", "nearly 2", f"{excess.sel(m=301):.3f}"),
        ("the same, m = 5001", "tends to 1", f"{excess.sel(m=5001):.3f}"),
        ("change of f with m", "none seen", f"({estimate(sizes, 'f_shift')}) / m"),
        ("lifetime near m = 50", "too short", f"{estimate(sizes.sel(m=51), 'lifetime')} at m = 51"),
        ("least L that persists", "5", crossing_text("L_c", weak)),
        ("the same, w = 1, b = 0.3", "10", crossing_text("L_c", strong)),
        ("f / f_scf at L = 1, w = b = 1", "close to 1", f"{(both.f / both.f_scf).sel(L=1):.3f}"),
        (
            "correlation length at L = 5",
            "perhaps 10",
            estimate(weak.sel(L=5), "correlation_length"),
        ),
    ]
    for quantity, theirs, ours in rows:
        print(f"{quantity:40} {theirs:12} {ours}")
    print(f"The figures are in {folder}.", file=sys.stderr)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "paper"))
