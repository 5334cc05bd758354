"""Progress and time left, on standard error: a bar on a terminal, and plain lines in a log."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Iterator

from hhjax.console import is_terminal, tell
from hhjax.workspace import Workspace

_QUIET_SECONDS = 2.0  # shorter work shows nothing
_FIRST_LINE_SECONDS = 10.0  # the gap between lines then doubles
_LONGEST_GAP = 600.0


def duration(seconds: float) -> str:
    for size, name in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {name}"
    return f"{max(seconds, 1):.0f} s"


def _readings(
    workspace: Workspace, total: float, finished: threading.Event
) -> Iterator[tuple[float, str]]:
    """The share done and the time left. The pace is the last minutes', so start-up drops out."""
    recent: deque[tuple[float, float]] = deque(maxlen=1200)
    finished.wait(_QUIET_SECONDS)
    while not finished.wait(0.25):
        now = time.monotonic()
        done = min(workspace.seconds_done / max(total, 1e-30), 0.99)
        if done:
            recent.append((now, done))
        then, before = recent[0] if recent else (now, done)
        pace = (done - before) / (now - then) if done > before else 0
        if workspace.seconds_done > 1.01 * total:  # a search learns its length as it goes
            left = "taking longer than estimated"
        else:
            left = f"about {duration((1 - done) / pace)} left" if pace else "working"
        yield done, f"{left}; {workspace.status}" if workspace.status else left


def _show_bar(readings: Iterator[tuple[float, str]]) -> None:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = BarColumn(), TaskProgressColumn(), "{task.description}"
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("", total=1)
    with contextlib.ExitStack() as shown:
        for done, left in readings:
            bar.update(task, completed=done, description=left)
            if not bar.live.is_started:
                shown.enter_context(bar)


def _show_lines(readings: Iterator[tuple[float, str]]) -> None:
    gap = _FIRST_LINE_SECONDS
    last = time.monotonic()
    for done, left in readings:
        if time.monotonic() - last >= gap:
            tell(f"{done:.0%} done, {left}")
            gap = min(2 * gap, _LONGEST_GAP)
            last = time.monotonic()


@contextlib.contextmanager
def showing_progress(workspace: Workspace, total: float) -> Iterator[None]:
    finished = threading.Event()
    show = _show_bar if is_terminal() else _show_lines
    thread = threading.Thread(
        target=show, args=[_readings(workspace, total, finished)], daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
