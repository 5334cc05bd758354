"""Solvers for one parameter point, with derivatives of any order in both modes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_UNROLLED = 6
_NEWTON_STEPS = 200


@jax.custom_jvp
def divide(top: Array, bottom: Array) -> Array:
    """`top / bottom`. JAX's own derivative squares `bottom`, which overflows when it is tiny."""
    return top / bottom


@divide.defjvp
def _divide_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    quotient = divide(*primals)
    return quotient, divide(tangents[0] - quotient * tangents[1], primals[1])


def harmonic_mean(values: Array, weights: Array) -> Array:
    """The weighted harmonic mean, smooth where the least value reaches 0."""
    if len(values) == 1:
        return values[0]
    index = jnp.argmin(values)
    tied = (jnp.arange(len(values)) == index) | (values == 0)
    ratios = jnp.where(tied, 1.0, divide(values[index], jnp.where(tied, 1.0, values)))
    return divide(values[index], jnp.sum(weights * ratios))


def sweep(step: Callable[..., Any], start: Any, items: Any, *, reverse: bool = False) -> Any:
    """`lax.scan`, unrolled when short so that XLA fuses it with its surroundings."""
    length = len(jax.tree.leaves(items)[0])
    return lax.scan(step, start, items, reverse=reverse, unroll=0 < length <= _UNROLLED)


def implicit(residual: Callable[[Array], Array], root: Array) -> Array:
    """A known `root` of `residual`, with derivatives from the implicit function theorem."""

    def solve_tangent(linear: Callable[[Array], Array], target: Array) -> Array:
        if root.ndim == 0:
            return target / linear(jnp.ones_like(root))
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(root)), target)

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, x: x, solve_tangent)


def iterate(improve: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """Apply `improve` until it reports convergence; NaN if it never does."""

    def unfinished(state: Any) -> Array:
        _, converged, count = state
        return ~converged & (count < _NEWTON_STEPS)

    def step(state: Any) -> Any:
        return *improve(state[0]), state[2] + 1

    value, converged, _ = lax.while_loop(unfinished, step, (start, False, jnp.int32(0)))
    return jnp.where(converged, value, jnp.nan)


def first_true(predicate: Callable[[Array], Array], high: Array) -> Array:
    """The least float from 0 to `high` at which a rising predicate holds.

    Bisecting the bit pattern finds 1e-300 as precisely as 1, in a fixed number of steps.
    """
    bits = jnp.finfo(high.dtype).bits

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, upper = bracket
        middle = lower + ((upper - lower) >> 1)
        holds = predicate(lax.bitcast_convert_type(middle, high.dtype))
        return jnp.where(holds, lower, middle), jnp.where(holds, middle, upper)

    upper = lax.bitcast_convert_type(high, jnp.dtype(f"int{bits}"))
    _, upper = lax.fori_loop(0, bits - 1, halve, (jnp.zeros_like(upper), upper))
    return jnp.where(jnp.isfinite(high), lax.bitcast_convert_type(upper, high.dtype), jnp.nan)


def perron_root(matrix: Array) -> Array:
    """The leading eigenvalue of a matrix with no negative entry off its diagonal."""
    values, vectors = jnp.linalg.eig(lax.stop_gradient(matrix))
    index = jnp.argmax(values.real)
    vector = jnp.abs(vectors[:, index])

    def residual(pair: Array) -> Array:
        return jnp.append(matrix @ pair[:-1] - pair[-1] * pair[:-1], pair[:-1].sum() - 1)

    return implicit(residual, jnp.append(vector / vector.sum(), values[index].real))[-1]


def eliminate(rates: Array, leak: Array, rewards: Array) -> tuple[Array, Array]:
    """Each reward that a chain gathers from each state before it leaks away, and the least pivot.

    Pivots are sums of the remaining rates (Grassmann, Taksar and Heyman), so the answer keeps its
    digits however slow the leak. The diagonal of `rates` is ignored. A negative leak is growth: the
    chain dies out just when every pivot is positive.
    """
    size = len(leak)
    table = jnp.concatenate([rates, leak[:, None], rewards], axis=1)
    rows, columns = jnp.arange(size)[:, None], jnp.arange(table.shape[1])

    def remove(table: Array, state: Array) -> tuple[Array, Array]:
        row = jnp.where(columns == state, 0.0, table[state])
        pivot = row[: size + 1].sum()
        row = divide(row, pivot)[None]
        others = jnp.where(columns[None] == state, 0.0, table + table[:, state, None] * row)
        return jnp.where(rows == state, row, others), pivot

    table, pivots = lax.scan(remove, table, jnp.arange(size))
    return table[:, size + 1 :], pivots.min()


def with_forward_jacobian(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(vector, *constants)`, with all derivatives taken from its forward-mode Jacobian.

    That gives reverse mode to loops of unknown length, at the cost of one pass for each parameter.
    """
    wrapped = jax.custom_jvp(function)

    def jacobian_and_value(vector: Array, *constants: Any) -> Any:
        return jax.jacfwd(lambda x: (function(x, *constants),) * 2, has_aux=True)(vector)

    @wrapped.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        jacobian, value = with_forward_jacobian(jacobian_and_value)(*primals)
        return value, jax.tree.map(lambda slopes: slopes @ tangents[0], jacobian)

    return wrapped
