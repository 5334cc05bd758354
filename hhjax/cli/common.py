"""The options and the output that several commands share."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hhjax.console import say, tell
from hhjax.errors import InputError, RunError
from hhjax.files import target

if TYPE_CHECKING:
    import xarray as xr

ConfigPath = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="A YAML config, or an archive to run again.")
]
Archive = Annotated[Path, typer.Argument(metavar="OUT.nc", help="A run's archive.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="The archive; by default the input's name with .nc, here."),
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", help="Change a key, as in model.b=1.2. Repeatable.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace what the output already holds.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show what would be done, and stop.")]


def output_path(source: Path, output: Path | None) -> Path:
    path = target(output or Path(f"{source.stem}.nc"))
    if not path.name or os.path.realpath(path) == os.path.realpath(target(source)):
        raise InputError(f"{path} cannot be the output. Give a file name such as out.nc with -o.")
    return path


def tell_warnings(dataset: "xr.Dataset") -> None:
    for warning in dataset.attrs.get("warnings", "").splitlines():
        tell(f"warning: {warning}")


def report(dataset: "xr.Dataset") -> None:
    from hhjax.studies import study_type

    say(study_type(dataset.attrs["study"]).report(dataset))
    tell_warnings(dataset)


def present(archive: Path, force: bool = False) -> None:
    """End a run: print its report, draw its figure, and fail if it did."""
    from hhjax.archive.netcdf import open_archive
    from hhjax.plots import save_figure

    figure = archive.with_name(f"{archive.name.removesuffix('.nc')}.png")
    with open_archive(archive) as dataset:
        report(dataset)
        tell(f"The archive is {archive}.")
        try:
            save_figure(dataset, figure, force)
            tell(f"The figure is {figure}.")
        except (InputError, RunError) as error:
            tell(f"warning: no figure was drawn: {error}")
        if failure := dataset.attrs.get("failure"):
            raise RunError(failure)
