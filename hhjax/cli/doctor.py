"""`hhjax doctor`."""

import typer

from hhjax.console import say


def doctor() -> None:
    """Show the versions, devices and kernels, and check and time each kernel."""
    from hhjax.jobs.cache import compilation_cache
    from hhjax.jobs.diagnosis import Diagnosis

    diagnosis = Diagnosis()
    with compilation_cache():
        for line in diagnosis.lines():
            say(line)
    raise typer.Exit(int(diagnosis.has_failed))
