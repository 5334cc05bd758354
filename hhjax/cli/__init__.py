"""The `hhjax` command. Each command imports what it needs itself, so that `--help` is instant."""

import os
import sys
import warnings
from typing import Annotated, Any

import typer

import hhjax
from hhjax.cli import cluster, doctor, fit, results, running, starting
from hhjax.console import forgiving_streams, tell
from hhjax.errors import InputError, ResultWarning, RunError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    starting.init,
    running.run,
    results.show,
    results.plot,
    running.scf,
    fit.fit,
    fit.compare,
    cluster.submit,
    cluster.status,
    cluster.merge,
    starting.schema,
    doctor.doctor,
):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hhjax {hhjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Stochastic SIS epidemics in households on a ring. Start with `hhjax init`."""


def _status(arguments: list[str] | None) -> int | str | None:
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is not ResultWarning:
            return usual(message, category, *place, **more)
        return tell(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            app(arguments, prog_name="hhjax")
    except SystemExit as ended:
        return ended.code
    except (InputError, RunError) as error:
        tell(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    return 0


def main(arguments: list[str] | None = None) -> None:
    # hhjax gives each core its own thread, and BLAS's idle threads would spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # On some CPUs XLA logs a false alarm of illegal instructions for each cached program, though
    # the cache is kept by processor. Real faults arrive as exceptions.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    with forgiving_streams() as out:
        status = _status(arguments)
        out.flush()
        if isinstance(out.error, BrokenPipeError):  # as after `| head`, which is no news
            status = status or 141
        elif out.error:
            tell(
                f"error: cannot write to standard output: {out.error.strerror}. Any archive is "
                "whole, and `hhjax show` prints its summary."
            )
            status = status or 1
    sys.exit(status)
