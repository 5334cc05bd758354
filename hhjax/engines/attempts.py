"""Exact events by thinning, for both exact engines.

Every infected person acts at the same rate, `Point.activity`. An *attempt* picks one of them, and
then a recovery, a housemate or a person outside. Members of a household are alike, so its first
`k` stand for the infected ones. An attempt on one of those only spends time. No running sum of
rates is kept, so none can drift.
"""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines.contract import FUSES_LOOPS, Engine, Point, Rates, State
from hhjax.engines.indexing import row
from hhjax.engines.streams import Stream, below, exponential, halves

_RECOVERY = -1  # in place of a member
_UNROLL = 1 if FUSES_LOOPS else 2  # saves the calls that only copy what the loop carries


def reach(point: Point) -> Rates:
    """The neighbours as `ring_offset` takes them."""
    behind = 0 if point.L == "all" else point.L
    return {"neighbours": np.int32(point.neighbours), "behind": np.int32(behind)}


def ring_offset(neighbour: Array, behind: Array, m: int) -> Array:
    """How far round the ring, from 1 to `m - 1`, a household's given neighbour stands."""
    return jnp.where(neighbour < behind, m - behind + neighbour, neighbour - behind + 1)


def _pack(low: Array, high: Array) -> Array:
    """XLA on CPU would repeat the generator for each output, so two outputs share one word."""
    low, high = (lax.bitcast_convert_type(x, np.uint32).astype(np.uint64) for x in (low, high))
    return low | (high << np.uint64(32))


def _unpack(words: Array, low_type: type, high_type: type) -> tuple[Array, Array]:
    low, high = halves(words)
    return lax.bitcast_convert_type(low, low_type), lax.bitcast_convert_type(high, high_type)


class ExactEngine(Engine):
    """A tick is `1 / activity`. Subclasses say how a household is found and changed."""

    @abstractmethod
    def open(self, population: Any) -> Any:
        """The population in the form that `find` and `change` work on."""

    @abstractmethod
    def close(self, opened: Any) -> Any: ...

    @abstractmethod
    def find(self, opened: Any, infected: Array, person: Array, offset: Array) -> tuple[Any, Array]:
        """The count of the household `offset` places from an infected person's own."""

    @abstractmethod
    def change(self, found: Any, infected: Array, count: Array, change: Array) -> Any:
        """Add -1, 0 or 1 to the household that was found."""

    def rates(self, point: Point) -> Rates:
        def last_word(rate: float) -> np.uint32:
            return np.uint32(max(round(2**32 * (rate / point.activity)) - 1, 0))

        return reach(point) | {
            "pace": np.float64(point.activity),
            "recovers": last_word(point.gamma),
            "stays_home": last_word(point.gamma + (point.n - 1) * point.w),
        }

    def rarest_chance(self, point: Point) -> float:
        rates = point.gamma, (point.n - 1) * point.w, point.b
        return min(rate for rate in rates if rate > 0) / point.activity

    def wait(self, word: Array, infected: Array) -> Array:
        # In some batches XLA knows `infected`, and would turn a quotient into this product, whose
        # last bit differs.
        return exponential(halves(word)[0]) * (1 / infected.astype(np.float32))

    @property
    def _block(self) -> int:
        """A lane that reaches a sample time idles for the rest of its block."""
        return 32 if self.n * self.m > 100 else 8

    def _draw(self, stream: Stream, rates: Rates) -> tuple[Array, Array]:
        """For each attempt of a block, all that does not depend on the state."""
        n, first = self.n, 2 * np.arange(self._block)
        who, when = halves(stream.words(first))
        where, what = halves(stream.words(first + 1))
        neighbours = rates["neighbours"].astype(np.uint32)[None]
        at_home = what <= rates["stays_home"][None]
        offset = ring_offset(below(where, neighbours), rates["behind"][None], self.m)
        # At long range the choice of neighbour leaves few bits unused, so `what` lends it more.
        spare = where * neighbours + (what & np.uint32(255)) * (neighbours >> np.uint32(8))
        member = jnp.where(at_home, 1 + below(where, n - 1), below(spare, n))
        member = jnp.where(what <= rates["recovers"][None], _RECOVERY, member)
        return _pack(who, exponential(when)), _pack(jnp.where(at_home, 0, offset), member)

    def advance(self, state: State, rates: Rates, table: None, until: Array) -> State:
        actors, targets = self._draw(state.stream, rates)

        def attempt(index: Array, carry: Any) -> Any:
            opened, infected, clock, tally = carry
            who, pause = _unpack(row(actors, index), np.uint32, np.float32)
            offset, member = _unpack(row(targets, index), np.int32, np.int32)
            due = (clock <= until) & (infected > 0)
            found, count = self.find(opened, infected, below(who, infected), offset)
            change = jnp.where(member == _RECOVERY, -1, (member >= count).astype(np.int32))
            change = lax.optimization_barrier(jnp.where(due, change, 0))
            after = infected + change
            clock += jnp.where(due & (after > 0), pause / after.astype(np.float32), 0)
            # Each array costs XLA a call, so three counters share one.
            tally += ((change * (2 * count + change)) << 14) + ((change & 1) << 7) + due
            return self.change(found, infected, count, change), after, clock, tally

        start = self.open(state.population), state.infected, state.clock, 0 * state.infected
        opened, infected, clock, tally = lax.fori_loop(
            np.int32(0), np.int32(self._block), attempt, start, unroll=_UNROLL
        )
        squares, events, attempts = tally >> 14, (tally >> 7) & 127, tally & 127
        return State(
            self.close(opened),
            infected,
            state.squares + squares,
            state.events + events,
            clock,
            state.stream.skip(2 * attempts),
        )
