"""Standard output and error, either of which may be closed or full. That must cost no result."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from hhjax.text import printable


def _write(text: str, stream: TextIO) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(printable(text).encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def say(text: str) -> None:
    """A result."""
    _write(text, sys.stdout)


def tell(text: str) -> None:
    """Anything else."""
    with contextlib.suppress(OSError, ValueError, AttributeError):  # full, closed, or None
        _write(text, sys.stderr)


def is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (ValueError, AttributeError):
        return False


class ForgivingStream:
    """A stream that keeps its first failure in `error`, and drops all that follows."""

    def __init__(self, stream: TextIO | None, spare: TextIO) -> None:
        self.stream = stream or spare
        self.is_closed = stream is None
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    @contextlib.contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error
            # Or Python fails again as it exits, on what is still in the buffer.
            with contextlib.suppress(OSError), open(os.devnull, "wb") as null:  # noqa: PTH123
                os.dup2(null.fileno(), self.stream.fileno())

    def write(self, text: str) -> int:
        with self._trying():
            self.stream.write(text)
            if self.is_closed and text:
                raise OSError(errno.EBADF, "it is closed")
        return len(text)

    def flush(self) -> None:
        with self._trying():
            self.stream.flush()


@contextlib.contextmanager
def forgiving_streams() -> Iterator[ForgivingStream]:
    """For a process that hhjax owns. Yields standard output."""
    # A closed stream's number would go to the next file opened, and a library might print into it.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        continue
    with open(descriptor, "w", encoding="utf-8") as spare:  # noqa: PTH123
        out: Any = ForgivingStream(sys.stdout, spare)
        err: Any = ForgivingStream(sys.stderr, spare)
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                yield out
            finally:
                out.flush()
                err.flush()


def hide_false_alarms_of_xla() -> None:
    """On some CPUs, XLA logs two long errors for each sound program that it loads from a cache.

    It takes its own tuning options for instructions that the processor lacks. Only its whole log
    can be hidden. Real faults arrive as exceptions.
    """
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR") or "JAX_LOGGING_LEVEL" in os.environ:
        return
    level = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if "jax" in sys.modules and level == "1":  # which JAX set, and XLA has read
        with contextlib.suppress(ImportError, AttributeError):
            from jaxlib import utils

            utils.absl_set_min_log_level(3)
