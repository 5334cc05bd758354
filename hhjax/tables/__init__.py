"""Data tables as people save them, read into the data that `hhjax.likelihood` takes."""

from hhjax.tables.reader import Reading, read

__all__ = ["Reading", "read"]
