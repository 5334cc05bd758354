"""`hhjax show` and `hhjax plot`."""

from pathlib import Path
from typing import Annotated

import typer

from hhjax.cli.common import Archive, Force, report, tell_warnings
from hhjax.console import say, tell


def show(
    archive: Archive,
    csv: Annotated[bool, typer.Option("--csv", help="Print every summary value as CSV.")] = False,
) -> None:
    """Print an archive's summary."""
    from hhjax.archive.netcdf import open_archive
    from hhjax.archive.summary import csv_text
    from hhjax.studies import study_type

    with open_archive(archive) as dataset:
        if csv:
            say(csv_text(study_type(dataset.attrs["study"]).table(dataset)).rstrip("\n"))
            tell_warnings(dataset)
        else:
            report(dataset)


def plot(
    archive: Archive,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .png, .pdf or .svg; by default OUT.png, here."),
    ] = None,
    force: Force = False,
) -> None:
    """Draw the figure that suits an archive's study."""
    from hhjax.archive.netcdf import open_archive
    from hhjax.plots import save_figure

    figure = output or Path(f"{archive.stem}.png")
    with open_archive(archive) as dataset:
        save_figure(dataset, figure, force)
    tell(f"The figure is {figure}.")
