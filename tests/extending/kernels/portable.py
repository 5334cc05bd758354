"""A kernel: the native library, held to its portable path."""

import jax

from hhjax.kernels import native
from hhjax.kernels.buffers import Changed

free_bytes = native.free_bytes


def load(device):
    native.load(device)
    return "portable"


def call(changed, given, plan):
    results = [jax.ShapeDtypeStruct(buffer.shape, buffer.dtype) for buffer in changed]
    aliases = {index: index for index in range(len(changed))}
    run = jax.ffi.ffi_call("hhjax_native", results, input_output_aliases=aliases)
    return Changed(*run(*changed, *given, path="portable"))
