"""The census at time 0."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlog1py, xlogy

from hhjax.engines.contract import Engine
from hhjax.engines.sampling import multinomial
from hhjax.engines.streams import Stream, branch, uniform


class Initial(NamedTuple):
    """Each person is infected with chance `fraction`, or `count` people are, chosen at random."""

    fraction: float | None = 1.0
    count: int | None = None  # type: ignore[assignment]

    @property
    def kind(self) -> str:
        if self.count is not None:
            return "count"
        return "everyone" if self.fraction == 1 else "fraction"

    @property
    def amount(self) -> np.float64:
        return np.float64(self.fraction if self.count is None else self.count)


def _ring_below(engine: Engine, stream: Stream, limit: Array) -> Array:
    """Give each person a uniform number, and infect those below the limit."""
    return (uniform(stream.grid(engine.m, engine.n)) < limit[None, None]).sum(1, dtype=np.int32)


def _ring_count(engine: Engine, stream: Stream, count: Array) -> Array:
    """Bisect on the limit until exactly `count` people are below it."""

    def narrow(carry: Any) -> Any:
        tries, low, high = carry
        middle = (low + high) / 2
        found = _ring_below(engine, stream, middle).sum(0)
        return tries + 1, *(
            jnp.where(x, middle, y) for x, y in ((found <= count, low), (found >= count, high))
        )

    start = 0, jnp.zeros(stream.position.shape), jnp.ones(stream.position.shape)
    # After 53 halvings only a tie between two people, at a chance below 1e-7, can be left.
    _, low, _ = lax.while_loop(lambda c: (c[0] < 53) & (c[1] < c[2]).any(), narrow, start)
    return _ring_below(engine, stream, low)


def _mixing_fraction(engine: Engine, stream: Stream, fraction: Array) -> Array:
    n, lanes = engine.n, stream.position.size
    k = jnp.arange(n + 1.0)[:, None]
    ways = gammaln(n + 1.0) - gammaln(k + 1) - gammaln(n - k + 1)
    chances = jnp.exp(ways + xlogy(k, fraction) + xlog1py(n - k, -fraction))
    households = jnp.full(lanes, engine.m, np.int32)
    return multinomial(stream.grid(n), households, jnp.broadcast_to(chances, (n + 1, lanes)))


def _mixing_count(engine: Engine, stream: Stream, count: Array) -> Array:
    """Draw about `count`, then infect or cure random people. People are alike, so it is exact."""
    n, seeds = engine.n, stream.words(engine.n)
    k = jnp.arange(n + 1, dtype=np.int64)[:, None]

    def shortfall(census: Array) -> Array:
        return jnp.sign(count - engine.totals(census)[0]).astype(np.int32)[None]

    def mend(carry: Any) -> Any:
        tries, census = carry
        change = shortfall(census)
        eligible = (census * jnp.where(change > 0, n - k, k)).cumsum(0)
        chosen = (eligible < (uniform(branch(seeds, tries)) * eligible[-1])[None]).sum(0)[None]
        return tries + 1, census + (k == chosen + change) - (k == chosen)

    start = 0, _mixing_fraction(engine, stream, count / (n * engine.m))
    return lax.while_loop(lambda carry: shortfall(carry[1]).any(), mend, start)[1]


def first_census(engine: Engine, kind: str, amount: Array, stream: Stream) -> tuple[Array, Stream]:
    (rows, dtype), n, m = engine.census_shape, engine.n, engine.m
    lanes = stream.position.size
    # `amount` is 1 for everyone, but XLA does not know it. It would turn a division by a known
    # total into a product, in some widths of batch only, and so change the clock's last bit.
    if engine.has_positions:
        if kind == "everyone":
            census = jnp.full((rows, lanes), (n * amount).astype(dtype))
        elif kind == "fraction":
            census = _ring_below(engine, stream, jnp.full(lanes, amount))
        else:
            census = _ring_count(engine, stream, amount)
    elif kind == "everyone":
        census = jnp.zeros((rows, lanes), dtype).at[n].set((m * amount).astype(dtype))
    else:
        census = (_mixing_fraction if kind == "fraction" else _mixing_count)(engine, stream, amount)
    return census.astype(dtype), stream.skip(n * m + 1)


def with_a_case(engine: Engine, census: Array) -> Array:
    """The census, with one person infected in each lane that had nobody."""
    one = jnp.zeros_like(census[:, :1])
    one = one.at[0].set(1) if engine.has_positions else one.at[0].set(engine.m - 1).at[1].set(1)
    return jnp.where(engine.totals(census)[0][None] > 0, census, one)
