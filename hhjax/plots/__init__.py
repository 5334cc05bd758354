"""One module for each study, whose `draw(dataset)` returns a Matplotlib figure."""

import hashlib
import importlib
import warnings
from pathlib import Path

import xarray as xr

from hhjax.errors import InputError
from hhjax.files import atomic, check_writable, target

_FORMATS = ("png", "pdf", "svg")


def save_figure(dataset: xr.Dataset, path: Path, force: bool = False) -> None:
    """Without `force`, only a figure of the same run is replaced."""
    if (kind := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in .png, .pdf or .svg.")
    check_writable(path := target(path))
    run = dataset.attrs["config"] + dataset.attrs.get("input_digest", "")
    mark = f"hhjax-{hashlib.sha256(run.encode()).hexdigest()[:16]}"
    if path.exists() and not force and mark.encode() not in path.read_bytes():
        raise InputError(
            f"{path} exists, and is not this run's figure. Give `hhjax plot` another name with -o, "
            "or --force."
        )
    figure = importlib.import_module(f"{__name__}.{dataset.attrs['study']}").draw(dataset)
    with atomic(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # it is drawn as a box
        figure.savefig(draft, format=kind, dpi=150, metadata={"Creator": mark})
