"""The one optimiser: optax's L-BFGS within a box, in units of the local curvature."""

from functools import cache
from typing import Any

import jax
import numpy as np
import optax

from hhjax.inference.objective import Box, Objective, Trial

LONGEST_STEP = 1.5  # in any coordinate, so that a trial never lands where evaluation is slow
_MOST_ROUNDS = 60
_LEAST_CURVATURE = 0.01

# Only the direction is compiled. With its line search in the same program, optax would compile
# several more copies of the likelihood, which takes longer than the whole search.
_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)
_direction = jax.jit(_LBFGS.update)


def maximise(
    objective: Objective,
    start: np.ndarray,
    box: Box | None = None,
    *,
    information: np.ndarray | None = None,
    tolerance: float = 1e-10,
) -> Trial:
    """The local maximum, to about `tolerance` in its value. Call it with 64 bits enabled.

    `information` is minus the Hessian near the start, if that is known. Each round runs L-BFGS on
    the coordinates that no wall holds, and a round that is slow measures the curvature anew.
    """
    box = box or objective.box
    here = objective.at(box.clip(start))
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(here.value) or not box.allows(here.z, here.gradient).any():
            break
        is_fresh = information is None
        if information is None:
            information = objective.information(here, rough=True)
        last, (here, outcome) = here, _round(objective, here, box, information, tolerance)
        if outcome == "converged" or (is_fresh and here is last):
            break
        if outcome == "slow":
            information = None
    return here


def has_converged(objective: Objective, point: Trial) -> bool:
    """Whether a Newton step within the box would gain next to nothing."""
    if not np.isfinite(point.value):
        return False
    loose = objective.box.allows(point.z, point.gradient)
    pull = point.gradient @ _unit_steps(objective.information(point), loose)
    return bool(pull @ pull / 2 < 1e-4 + 1e-12 * abs(point.value))


def newton_steps(
    information: np.ndarray, box: Box, z: np.ndarray, gradient: np.ndarray, loose: np.ndarray
) -> np.ndarray:
    """Columns of unit curvature, in the `loose` coordinates that a Newton step keeps in the box."""
    while True:
        steps = _unit_steps(information, loose)
        newton = steps @ (gradient @ steps)
        blocked = loose & ~box.allows(z, newton) & (newton != 0)
        if not blocked.any():
            return steps
        loose = loose & ~blocked


def _unit_steps(information: np.ndarray, loose: np.ndarray) -> np.ndarray:
    curvatures, axes = np.linalg.eigh(information[np.ix_(loose, loose)])
    steps = np.zeros((len(loose), len(curvatures)))
    steps[loose] = axes / np.sqrt(np.abs(curvatures) + _LEAST_CURVATURE)
    return steps


@cache
def _no_memory(length: int) -> Any:
    return jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(_LBFGS.init, np.zeros(length))
    )


def _round(
    objective: Objective, here: Trial, box: Box, information: np.ndarray, tolerance: float
) -> tuple[Trial, str]:
    """The point that it reaches, and why it ended: converged, wall or slow."""
    loose = box.allows(here.z, here.gradient)
    steps = newton_steps(information, box, here.z, here.gradient, loose)
    moving = steps.any(axis=1)
    length = 16 * -(-len(here.z) // 16)  # so that most fits share one compiled program
    steps = np.pad(steps, ((0, 0), (0, length - steps.shape[1])))
    memory, place = _no_memory(length), np.zeros(length)
    for _ in range(8 + len(here.z)):
        descent, memory = _direction(-here.gradient @ steps, memory, place)
        ascent = -np.asarray(descent)
        step = steps @ ascent
        if 0 <= here.gradient @ step / 2 < tolerance:
            is_freed = (box.allows(here.z, here.gradient) & ~loose & (here.gradient != 0)).any()
            return here, "wall" if is_freed or (loose != moving).any() else "converged"
        if (moving & (step != 0) & ~box.allows(here.z, step)).any():
            return here, "wall"
        there, stretch = _line_search(objective, here, box, step)
        if there is here:
            break
        if (there.gradient - here.gradient) @ step >= 0:
            memory = _no_memory(length)  # L-BFGS can only learn from downward curvature
        here, place = there, place + stretch * ascent
    return here, "slow"


def _line_search(
    objective: Objective, here: Trial, box: Box, step: np.ndarray
) -> tuple[Trial, float]:
    """A point along the step that is enough higher, or else `here`; and the multiple taken."""
    slope = here.gradient @ step
    if not slope > 0:
        return here, 0.0
    room = np.minimum(np.where(step > 0, box.high - here.z, here.z - box.low), LONGEST_STEP)
    most = (room[step != 0] / np.abs(step[step != 0])).min()
    noise, stretch = 1e-13 * abs(here.value), min(1.0, most)
    for _ in range(12):
        there = objective.at(box.clip(here.z + stretch * step))
        gain, promise = there.value - here.value, stretch * slope
        # Where rounding hides the gain, the slopes at both ends still show it.
        is_hidden = gain > -noise and there.gradient @ step > -0.8 * slope
        if gain >= 1e-4 * promise or (is_hidden and promise < 10 * noise):
            break
        most = stretch = stretch * np.clip(promise / (2 * (promise - gain)), 0.1, 0.5)
    else:
        return here, 0.0
    while there.gradient @ step > 0.9 * slope and stretch < most:
        longer = min(4 * stretch, most)
        further = objective.at(box.clip(here.z + longer * step))
        if further.value <= there.value:
            break
        there, stretch = further, longer
    return there, stretch
