"""The steady state and the threshold for people who differ, by the product form.

The table enters through its polynomials, which no rate affects. They are arguments of the compiled
program, so tables of one shape share it. Time is in units of `1 / gamma`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax import limits
from hhjax.errors import InputError
from hhjax.household import INFECTION, RECOVERY, Rates, is_birth_death
from hhjax.household.steady import count_chances, given_a_case, polynomial_ratios
from hhjax.model import Model, pair_rate
from hhjax.numerics import divide
from hhjax.scf import balance, kinds
from hhjax.scf.batch import pointwise, replaced
from hhjax.scf.unit_rates import unit

_NODES = 96  # which keep 8 digits up to the largest spread
_AT_ONCE = 2**18  # counts of households, over the nodes in one pass


class Block(NamedTuple):
    """Kinds of household of about one size. A count beyond a household's size has a ratio of 0."""

    n: Any
    shares: Any  # of all households
    exposure: Any
    ratios: Any  # (k, kind): see `polynomial_ratios`
    levels: Any  # (k, kind, slot): what a count of k + 1 adds to the level of the slot's group
    group: Any  # (kind, slot)

    @property
    def counts(self) -> np.ndarray:
        return np.arange(len(self.ratios) + 1, dtype=self.ratios.dtype)


class Table(NamedTuple):
    blocks: tuple[Block, ...]
    no_levels: Any  # a 0 for each group


def summary(model: Model) -> dict[str, Array]:
    """`f`, `f_member` and `household_distribution`."""
    return _with_table(_summary, model)


def threshold(model: Model) -> Array:
    return _with_table(_threshold, model)


def _with_table(kernel: Callable[..., Any], model: Model) -> Any:
    if not is_birth_death():
        raise InputError("People who differ need a household process of infection and recovery.")
    shares = model.sizes or {model.n or 0: 1.0}
    table = _table(model.people, tuple(shares), tuple(shares.values()))
    return pointwise(kernel, replaced(model, people=None), shared=(table,))


@functools.lru_cache(maxsize=4)
def _table(people: Any, sizes: tuple[int, ...], shares: tuple[float, ...]) -> Table:
    found = kinds.of_sizes(sizes, shares) if people is None else kinds.of_table(people)
    n = found.people.sizes
    # A block is padded to its largest household, so a long table has one for each power of 2.
    classes = np.frexp(n - 1)[1] * (len(n) * int(n.max()) > _AT_ONCE // _NODES)
    blocks = (_block(found, classes == each) for each in np.unique(classes))
    return Table(tuple(blocks), np.zeros(found.groups))


def _block(found: kinds.DistinctHouseholds, is_chosen: np.ndarray) -> Block:
    people = found.people
    rows = np.flatnonzero(is_chosen[people.homes])
    kind = (np.cumsum(is_chosen) - 1)[people.homes[rows]]
    place = rows - people.firsts[people.homes[rows]]
    slot = found.ranks(found.group)[rows]
    odds = np.zeros((place.max() + 1, kind.max() + 1))
    odds[place, kind] = people.susceptibility[rows] / people.recovery[rows].clip(limits.SMALLEST)
    marks = np.zeros((*odds.shape, slot.max() + 1))
    marks[place, kind, slot] = found.weight[rows]
    group = np.zeros(marks.shape[1:], np.int32)
    group[kind, slot] = found.group[rows]
    own = 1.0 * people.sizes[is_chosen], found.shares[is_chosen], people.exposure[is_chosen]
    return Block(*own, *polynomial_ratios(odds, marks), group)


class UnlikeHouseholds(NamedTuple):
    """See `balance.HouseholdLaw`."""

    blocks: tuple[Block, ...]
    w: Array
    b: Array
    importation: Array | None
    exponent: Array | None
    spread: Array | None

    @classmethod
    def of(cls, model: Model, table: Table) -> "UnlikeHouseholds":
        w, b, importation = jax.tree.map(
            lambda rate: divide(rate, model.gamma), (model.w, model.b, model.importation)
        )
        return cls(table.blocks, w, b, importation, model.exponent, model.spread)

    @property
    def largest(self) -> float:
        return float(len(self.blocks[-1].ratios))

    def force(self, f: Array) -> Array:
        return self.b * f if self.importation is None else self.b * f + self.importation

    def odds(self, block: Block, force: Array, k: Array) -> Array:
        """`P[k + 1] / P[k]` in each kind."""
        rates = Rates(w=pair_rate(self.w, block.n, self.exponent), force=force, gamma=1.0)
        rates = rates.of_person(exposure=block.exposure)
        ratio = block.ratios[k.astype(np.int32)]
        return ratio * INFECTION.rate(rates, k) / RECOVERY.rate(rates, k + 1)

    def averaged(self, block: Block, function: Callable[[Any, Any], Any]) -> Any:
        """The sum of `function(factor on the exposure, share of households)` over the spread."""
        if self.spread is None:
            return function(1.0, 1.0)
        width = max(w for w in (1, 4, 24, _NODES) if w == 1 or w * block.ratios.size <= _AT_ONCE)
        nodes = kinds.exposure_nodes(self.spread, _NODES, jnp)
        terms = lax.map(lambda node: function(*node), nodes, batch_size=width)
        return jax.tree.map(lambda x: x.sum(axis=0), terms)

    def gain(self, force: Any) -> Array:
        """The steady level under this force, over the force."""

        def cases(block: Block, factor: Any, share: Any) -> Array:
            odds_at = functools.partial(self.odds, block, factor * force)
            lowest, mean = given_a_case(odds_at, block.counts, jnp.ones_like(block.n))
            first = block.ratios[0] * block.exposure * INFECTION.rate(unit("force"), 0)
            counts = (first > 0) & (block.shares > 0)
            below = jnp.where(counts, lowest + first * factor * force, 1.0)
            return divide(share * factor * block.shares * first * mean, below).sum()

        parts = [self.averaged(block, functools.partial(cases, block)) for block in self.blocks]
        return jnp.stack(parts).sum() / sum(block.shares @ block.n for block in self.blocks)

    def sustaining_rate(self, force: Any) -> Array:
        # Finite even where nobody can be infected.
        least = jnp.finfo(self.b.dtype).tiny ** 0.75
        return divide(jnp.ones_like(self.b), self.gain(force) + least)

    def unless(self, is_own: Array) -> "UnlikeHouseholds":
        easy = self._replace(w=jnp.zeros_like(self.w), spread=None).fixed()
        b = jnp.where(is_own, self.b, 2 * easy.sustaining_rate(0.0))
        return self._replace(w=jnp.where(is_own, self.w, 0.0), b=b)

    def fixed(self) -> "UnlikeHouseholds":
        return lax.stop_gradient(self)


def _threshold(model: Model, table: Table) -> Array:
    """Spread leaves it alone: the mean exposure stays, and a faint force acts in proportion."""
    return divide(model.gamma, UnlikeHouseholds.of(model, table)._replace(spread=None).gain(0.0))


def _summary(model: Model, table: Table) -> dict[str, Array]:
    # At a level of 0 the gain of large households may overflow.
    start = float(jnp.finfo(model.b.dtype).eps) ** 2
    given = UnlikeHouseholds.of(model, table)
    is_own, households, f = balance.solve(given, model.b, _threshold(model, table), start)
    force = jnp.where(is_own, households.force(f), 0.0)

    def outcome(block: Block, factor: Any, share: Any) -> tuple[Array, Array]:
        odds_at = functools.partial(households.odds, block, factor * force)
        chances = share * count_chances(odds_at, block.counts, jnp.ones_like(block.n))[0]
        by_slot = jnp.sum(chances[1:, :, None] * block.levels, axis=0)
        by_count = jnp.sum(chances * block.shares[None], axis=1)
        padding = int(households.largest) + 1 - len(by_count)
        return table.no_levels.at[block.group].add(by_slot), jnp.pad(by_count, (0, padding))

    outcomes = [households.averaged(b, functools.partial(outcome, b)) for b in table.blocks]
    levels, chances = jax.tree.map(lambda *parts: sum(parts), *outcomes)
    found = {
        "f": jnp.where(is_own, f, 0.0),
        "f_member": levels,
        "household_distribution": chances,
    }
    is_accurate = model.spread is None or model.spread <= limits.SPREAD
    return {name: x * jnp.where(is_accurate, 1.0, jnp.nan) for name, x in found.items()}
