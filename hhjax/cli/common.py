"""The options and the output that several commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from hhjax.errors import InputError, RunError
from hhjax.text import printable

if TYPE_CHECKING:
    import xarray as xr

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.")]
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


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def say(text: str) -> None:
    """A result."""
    _write(text, sys.stdout)


def tell(text: str) -> None:
    """Anything else."""
    sys.stdout.flush()
    _write(text, sys.stderr)


def output_path(source: Path, output: Path | None) -> Path:
    path = output or Path(f"{source.stem}.nc")
    if not path.name or path.resolve() == source.resolve():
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
