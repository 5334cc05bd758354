"""How the chances of a household's states move in time, under a constant force."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.household.states import States, array_module
from hhjax.household.transitions import Rates
from hhjax.household.treatment import detection_generator
from hhjax.model.programme import Detection

MOST_JUMPS = 100_000  # of `propagate`; past it the result is NaN


def propagator(
    states: States, rates: Rates, time: float, detection: Detection | None = None
) -> Any:
    """The chance of going from each state (the last axis but one) to each state in this time.

    The rates broadcast as in `States.edge_rates`. A state that nothing leaves stays exactly.
    """
    generator = time * states.generator(rates)
    if detection is not None and (detection.alone or detection.together):
        found = time * detection_generator(states, detection).toarray()
        generator = generator + np.broadcast_to(found, generator.shape)
    if isinstance(generator, jax.Array):
        return jax.scipy.linalg.expm(generator, max_squarings=64)
    from scipy.linalg import expm  # slow to import

    stays = ~generator.any(axis=-1, keepdims=True)
    chances = np.where(stays, np.eye(len(states.kind)), expm(generator).clip(0, None))
    return chances / chances.sum(axis=-1, keepdims=True)


def propagate(
    vector: Array,
    flows: tuple[Array, Array, Array],
    leaving: Array,
    blocks: Any,
    people: Any,
    deviations: float = 7.0,
) -> Array:
    """The vector after unit time, for many households at once, by uniformisation.

    `flows` are the sources, targets and rates of the edges, as (block, edge), of which only the
    first `blocks` are used. `leaving` is each state's total rate, and `people` the most in any
    household. Every term is positive, so even a tiny chance is right in relative terms. The cost
    grows with the highest rate. Jumps are summed to so many `deviations` above their mean number.
    It has derivatives in forward mode only.
    """
    # Any pace that is high enough gives the same sum, so it needs no derivative.
    pace = lax.stop_gradient(jnp.maximum(leaving.max(), jnp.where(blocks > 0, 1e-3, 1e-20)))
    most = (blocks > 0) * (pace + deviations * (jnp.sqrt(pace) + 1) + people + 1)
    is_sound = (most <= MOST_JUMPS) & (flows[2].min() >= 0)
    sources, targets, chances = flows[0], flows[1], flows[2] * (1 / pace)
    stays = 1 - leaving * (1 / pace)
    unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

    def jump(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        term, total, weight, log_chance = carry

        def flow(block: Array, after: Array) -> Array:
            source, target, chance = (
                lax.dynamic_index_in_dim(table, block, keepdims=False, allow_negative_indices=False)
                for table in (sources, targets, chances)
            )
            return after.at[target].add(chance * term.at[source].get(**unchecked), **unchecked)

        after = lax.fori_loop(jnp.int32(0), blocks, flow, stays * term)
        chance = jnp.exp(log_chance)
        log_chance += jnp.log(pace / (count + 1).astype(pace.dtype))
        return after, total + chance * term, weight + chance, log_chance

    jumps = jnp.where(is_sound, most + 1, 0).astype(np.int32)
    start: tuple[Array, ...] = (vector, jnp.zeros_like(vector), jnp.zeros_like(pace), -pace)
    _, total, weight, _ = lax.fori_loop(jnp.int32(0), jumps, jump, start)
    return total * (1 / weight)  # so a short sum loses no mass, and one of no terms is NaN


def memory_time(rates: Rates, n: Any) -> Any:
    """A time after which 64 bits hold no trace of the state of `n` people, or else infinity.

    Two coupled households lose their differences at `gamma + force - (n - 1) w`, or faster. For
    people who differ, give the highest `w` and the lowest of the others.
    """
    forgetting = rates.gamma + rates.force - (n - 1) * rates.w
    return 40 / array_module(rates).maximum(forgetting, 1e-30)
