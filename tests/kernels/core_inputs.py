"""The buffers of one call of a compiled kernel, taken from the product's own loop."""

from unittest import mock

import jax
import numpy as np

from hhjax.devices import own_settings
from hhjax.engines import engine_for
from hhjax.ensemble import guard, programs
from hhjax.ensemble.lanes import Shape
from hhjax.kernels import native


def first_call(point, protocol, width, blocks):
    """All the buffers, before any replica has started; or with restarts, up to two calls on."""
    shape, seen = Shape.of(engine_for(point), protocol, "native"), []
    call = native.call

    def note(changed, given, plan):
        buffers = [*changed, *given]

        def keep(*raw):  # as bytes, since its thread has no 64-bit types
            seen.append(
                [
                    np.array(x).view(y.dtype).reshape(y.shape)
                    for x, y in zip(raw, buffers, strict=True)
                ]
            )

        jax.debug.callback(keep, *(x.view(np.uint8) for x in buffers))
        if shape.history:
            return call(changed, given, plan)
        return changed._replace(replicas=0 * changed.replicas)  # which leaves nothing to do

    with own_settings(), mock.patch.object(native, "call", note):
        programs.program(shape)(*guard.arguments(shape, [point] * width, protocol, blocks))
        jax.effects_barrier()
    return seen[min(2, len(seen) - 1) if shape.history else 0]


def as_bytes(buffers):
    """As replay.cc reads them."""
    return b"".join(np.int64([*x.shape, x.itemsize]).tobytes() + x.tobytes() for x in buffers)
