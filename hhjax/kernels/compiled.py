"""The contract of a compiled kernel. Each is a module with these names, listed in `hhjax.names`."""

import importlib
from collections.abc import Mapping
from typing import Any, Protocol, cast

from hhjax.kernels.buffers import Changed, Form, Given

BLOCK_HOUSEHOLDS = 2**16  # the most that one block of a GPU's threads takes through a leap


class KernelMissing(Exception):
    """A kernel cannot be used. The message says why, and how to get it."""


class Kernel(Protocol):
    def load(self, device: Any) -> str:
        """Get ready to run on the device, and say how it will. Raises `KernelMissing`."""

    def call(self, changed: Changed, given: Given, plan: Mapping[str, int]) -> Changed:
        """Trace one call, in which each replica makes at most `left` attempts.

        `plan` has those fields of `given.plan` that are known already.
        """

    def free_bytes(self, device: Any) -> float:
        """The device's memory that no process holds, or infinity if the kernel cannot tell."""


def is_large(plan: Mapping[str, int]) -> bool:
    """Whether a GPU spreads each replica over many blocks, which is other code."""
    return plan["form"] == Form.LEAP and plan["m"] > BLOCK_HOUSEHOLDS


def kernel(name: str) -> Kernel:
    return cast(Kernel, importlib.import_module(f"hhjax.kernels.{name}"))
