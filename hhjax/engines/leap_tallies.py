"""What a leap cannot count, and so estimates from the cases at each step's start and end.

Each *tally* is a weighted sum of *terms*: the cases of each type, and then two sums over the cases,
of the number infected in their household and of its size. The means are exact if infections come at
a constant rate through a step and no dose goes to a housemate, however long the step is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines.kinds import classified, counted_households
from hhjax.engines.leap_steps import Step
from hhjax.household import detection_doses
from hhjax.model.point import Point
from hhjax.model.programme import Detection

UNIT = 2.0**40  # of a weight, and of the recoveries in a state's `events`


class Tallies(NamedTuple):
    recoveries: Any  # with the cures that detection brings
    burden: Any  # as a `State` keeps it
    doses: Any  # of detection


def _share_of_end(decay: np.ndarray) -> np.ndarray:
    """The weight of a step's end in its mean number of cases. It tends to the trapezoid's half."""
    safe = np.maximum(decay, 1e-4)
    return np.where(decay < safe, 0.5 + decay / 12, -1 / np.expm1(-safe) - 1 / safe)


def weights(point: Point, steps: tuple[Step, ...]) -> np.ndarray:
    """Axes: step, term, the step's start or end, tally.

    They are whole numbers of 24 bits, so that every kernel gets the same products.
    """
    assert point.tau is not None
    sizes = counted_households(point).sizes
    factor = 1.0 if point.people is None else classified(point.people).recovery
    gamma = np.outer([step.factors.gamma for step in steps], factor * np.atleast_1d(point.gamma))
    detection = Detection(*np.array([step.detection for step in steps]).T[..., None])
    singly = gamma + detection.alone * detection.alone_efficacy
    jointly = detection.together * detection.together_efficacy
    # Doses go by a term of their own only where sizes differ.
    doses = detection_doses(detection, sizes[0] * (len(sizes) == 1))
    zero = np.zeros_like(jointly)
    rates = Tallies(
        recoveries=point.tau * np.c_[singly, jointly, zero],
        burden=np.c_[np.ones_like(singly), zero, zero],
        doses=point.tau * np.c_[doses + 0 * singly, zero, detection.together * (len(sizes) > 1)],
    )
    ticks = np.array([step.ticks for step in steps])[:, None]
    decay = point.tau * ticks * (singly + jointly)
    end = _share_of_end(np.c_[decay, decay.mean(1), decay.mean(1)])
    shares = UNIT * ticks[..., None] * np.stack([1 - end, end], -1)
    found = shares[..., None] * np.stack(rates, -1)[:, :, None]
    found[:, :, 0, 1] = -found[:, :, 1, 1]  # the burden beyond that of the cases at the start
    return np.rint(found.astype(np.float32)).astype(np.float64)


def _apart(product: Array) -> Array:
    """The same number. XLA would fuse a product with a sum, in some widths of batch only."""
    return jnp.rint(product * 2.0**128) * 2.0**-128


def tally(
    of_step: Array, before: list[Array], after: list[Array], growth: Array, end: Array
) -> Tallies:
    """From each lane's `weights`, its first few terms, its change in cases and its step's end."""
    found = jnp.zeros((len(before[0]), len(Tallies._fields)))
    for term, pair in enumerate(zip(before, after, strict=True)):
        for edge, cases in enumerate(pair):
            found += _apart(of_step[:, term, edge] * cases[:, None])
    return Tallies(found[:, 0], found[:, 1] / UNIT - _apart(growth * end), found[:, 2] / UNIT)
