"""For `kernels.persons`: what each household of one replica can reach, and its tokens' rate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels import persons
from hhjax.kernels.persons import FULL, Person, Scales, Surrounding
from hhjax.kernels.state import Structure, Table
from hhjax.kernels.tokens import runs
from hhjax.model.links import Stencil, Window

SLOTS_EACH = 3  # at most, on average, for each household or link
TOKENS_EACH = 3  # the same, for each person
_TOKEN_RATES = 0.55, 0.7, 0.9, 1.15, 1.5, 2.0  # those tried, over a case's mean total rate
_TINY = 1e-300


class _Slots(NamedTuple):
    rows: Array  # the first person, size and weight of each slot's household
    starts: Array  # each entry's first slot, and then the number of slots
    worth: Array  # of a full slot


def _rounded(value: Array) -> Array:
    """To 24 bits, so that the order of a sum, which varies with the batch, leaves no trace."""
    return lax.reduce_precision(value, 11, 23)


def _bits(value: Any) -> Array:
    return lax.bitcast_convert_type(jnp.asarray(value, np.float32), np.int32)


def _rows(homes: Array, shares: Array) -> Array:
    weights = jnp.rint(shares * FULL).astype(np.int32)
    return jnp.column_stack([homes, weights, jnp.zeros_like(weights)])


def _slots(weights: Array, homes: Array) -> _Slots:
    """Each entry's weight, cut into equal slots that hold up to about half the mean."""
    worth = jnp.maximum(_rounded(weights.mean() * 0.50001), _TINY)
    counts = jnp.ceil(weights / worth).astype(np.int32)
    rows = _rows(homes, weights / (jnp.maximum(counts, 1) * worth))
    entries = runs(counts[None], SLOTS_EACH * len(weights) + 1)[0]
    starts = jnp.concatenate([np.zeros(1, np.int32), jnp.cumsum(counts, dtype=np.int32)])
    return _Slots(rows[entries], starts, worth)


def _in_window(slots: _Slots, window: Array) -> Surrounding:
    m = len(slots.starts) - 1
    place = jnp.arange(m, dtype=np.int32)

    def first_slot(index: Array) -> Array:
        return slots.starts[index % m] + index // m * slots.starts[m]

    span = first_slot(place + window[1] + 1) - first_slot(place - window[0])
    return Surrounding(slots.worth * span, slots.starts[(place - window[0]) % m], span, FULL)


def _on_grid(own: Table, weights: Array, homes: Array, side: int) -> tuple[Surrounding, Array]:
    """One slot for each household, and contacts are thinned from the heaviest within reach."""
    heaviest = jnp.maximum(weights.max(), _TINY)
    rows = _rows(homes, weights / heaviest)
    grid = rows[:, 2].reshape(side, side)

    def widen(index: Array, most: Array) -> Array:
        offset = own["offsets"][index]
        return jnp.maximum(most, jnp.roll(grid, (-(offset >> 16), -(offset & 0xFFFF)), (0, 1)))

    count = own["neighbours"]
    bound = lax.fori_loop(np.int32(0), count, widen, jnp.zeros_like(grid)).ravel()
    away = heaviest / FULL * bound * count
    return Surrounding(away, jnp.arange(side**2, dtype=np.int32), count, bound), rows


def _on_graph(table: Table, weights: Array, homes: Array) -> tuple[Surrounding, Array]:
    slots = _slots(table["link_weights"] * weights[table["linked"]], homes[table["linked"]])
    starts = slots.starts[table["starts"]]
    span = jnp.diff(starts)
    return Surrounding(slots.worth * span, starts[:-1], span, FULL), slots.rows


def _token_rate(people: Person, away: Array, exposure: Array) -> Array:
    """Too low a rate makes many tokens to take and drop, and too high a one many void attempts.

    It is at least 1, the point's pace, at which each token looks for a case to detect.
    """
    totals = people.at_home + away[people.household]
    highest = totals.max().astype(np.float64)
    least = jnp.maximum(jnp.maximum(highest / (0.99 * persons.MOST_TOKENS), exposure / 2**29), 1)
    tried = jnp.append(totals.mean(dtype=np.float64) * np.array(_TOKEN_RATES), 1.0001 * highest)
    tried = _rounded(jnp.maximum(tried, least))
    held = jnp.floor(totals[None] / tried[:, None]) + 1
    costs = _rounded((tried[:, None] * held + people.recovery[None] * (held - 1)).sum(1))
    return tried[jnp.argmin(costs)]


def sites_of(structure: Structure, table: Table, own: Table, order: Array, factors: Array) -> Table:
    """`own` is one row of the table's `points`, and `order` has the household at each place.

    `factors` multiply the households' exposures.
    """
    weights = (own["weights"] * factors)[order]
    homes = own["homes"][order]
    everywhere = _slots(weights, homes)
    outside = 0
    if structure.links is Window:
        around = _in_window(everywhere, own["window"])
        slots = everywhere.rows
    else:
        if structure.links is Stencil:
            around, slots = _on_grid(own, weights, homes, structure.side)
        else:
            around, slots = _on_graph(table, weights, homes)
        if structure.is_open:
            outside = len(slots)
            slots = jnp.concatenate([slots, everywhere.rows])
    places = jnp.zeros_like(order).at[order].set(jnp.arange(structure.m, dtype=np.int32))
    around = around._replace(away=_bits(own["contact"] * around.away))
    sites = jnp.column_stack(jnp.broadcast_arrays(*around)).astype(np.int32)[places]

    count = everywhere.starts[-1]
    exposure = everywhere.worth * count * structure.is_open
    rate = _token_rate(Person.of(own["persons"]), persons.real(sites[:, 0]), exposure)
    last = [
        Surrounding(0, outside, count, FULL),
        Scales(_bits(rate), _bits(1 / rate), _bits(exposure / rate), count),
    ]
    return {
        "sizes": homes[:, 1].astype(np.uint16),
        "places": places,
        "sites": jnp.concatenate([sites, jnp.array(last, np.int32)]),
        "slots": slots,
    }
