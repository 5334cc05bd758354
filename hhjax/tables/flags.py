"""Flags for messages, filled in with the user's own text and safe to paste into a shell."""

import shlex

from hhjax.text import printable


def flags(name: str, *values: str) -> str:
    """As in `--code positive=1 --code 'negative=not found'`, with the backticks."""
    quoted = (shlex.quote(printable(value[:250]).replace("\n", " ")) for value in values)
    return f"`{' '.join(f'--{name} {value}' for value in quoted)}`"
