"""A round of treatment, person by person. `rounds.h` has the same steps under the same names.

The rates are those of the epoch that the round ends:

- `treat`, `efficacy`, `never`, `sensitivity` and `false_positives` are thresholds. With no test,
  the last two are certain.
- `who` has a bit for each type that may be reached.
- `by_household`, `screens` and `then_household` are 0 or 1.

Each person has one word of the stream, and so has each household.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.kernels.state import LaneRates, Structure
from hhjax.kernels.streams import Stream, exceeds, halves, next_half


class Participants(NamedTuple):
    """Each has a row for each person, and a column for each lane or one for all."""

    word: Array  # the index of the person's own
    household: Array
    type: Any
    is_infected: Array
    is_willing: Any


class Visit(NamedTuple):
    """What a round would do to a person, before the housemates' results are known."""

    is_reached: Array
    is_positive: Array
    dose_works: Array


class Treated(NamedTuple):
    census: Array
    doses: Array
    tests: Array


def visit(rates: LaneRates, stream: Stream, people: Participants) -> Visit:
    own = {name: rate[None] for name, rate in rates.items()}
    test, reach = halves(stream.own_words(people.word))
    shared_reach = halves(stream.own_words(people.household))[1]
    is_missed = exceeds(~jnp.where(own["by_household"] > 0, shared_reach, reach), own["treat"])
    is_reached = ~is_missed & people.is_willing & ((own["who"] >> people.type) & 1 > 0)
    positives = jnp.where(people.is_infected, own["sensitivity"], own["false_positives"])
    dose_works = ~exceeds(next_half(test, reach), own["efficacy"])
    return Visit(is_reached, is_reached & ~exceeds(test, positives), dose_works)


def sums_by(group: Array, values: Array, groups: int) -> Array:
    """For each lane, the sum of the rows in each group."""
    lanes = jnp.arange(values.shape[1])[None]
    return jnp.zeros((groups, lanes.size), np.int32).at[group, lanes].add(values.astype(np.int32))


def treat_people(m: int, rates: LaneRates, stream: Stream, people: Participants) -> Treated:
    """Its census says who is still infected."""
    is_reached, is_positive, dose_works = visit(rates, stream, people)
    positives = jnp.take_along_axis(sums_by(people.household, is_positive, m), people.household, 0)
    lives_with_positive = (rates["then_household"][None] > 0) & (positives > 0)
    is_dosed = is_positive | (lives_with_positive & people.is_willing)
    return Treated(
        people.is_infected & ~(is_dosed & dose_works),
        is_dosed.sum(0, dtype=np.float64),
        is_reached.sum(0, dtype=np.float64) * rates["screens"],
    )


def treat_units(
    structure: Structure, rates: LaneRates, stream: Stream, census: Array, sizes: Array
) -> Treated:
    """The people of a unit are alike. The cases take the first words, in order, and then the rest.

    `sizes` has a row for each unit, and a column for each lane or one for all.
    """
    counts = census.astype(np.int32)
    ends = sizes.cumsum(0, dtype=np.int32)
    unit = sums_by(ends, jnp.ones_like(ends), structure.people + 1)[:-1].cumsum(0, dtype=np.int32)
    person = jnp.arange(structure.people, dtype=np.int32)[:, None]
    member = person - jnp.take_along_axis(ends - sizes, unit, 0)
    count = jnp.take_along_axis(counts, unit, 0)
    cases_so_far = jnp.take_along_axis(counts.cumsum(0, dtype=np.int32), unit, 0)
    is_infected = member < count
    among_cases = cases_so_far - count + member
    among_others = counts.sum(0, dtype=np.int32)[None] + person - cases_so_far
    people = Participants(
        word=jnp.where(is_infected, among_cases, among_others),
        household=unit // structure.types,
        type=unit % structure.types,
        is_infected=is_infected,
        is_willing=True,
    )
    treated = treat_people(structure.m, rates, stream, people)
    return treated._replace(census=sums_by(unit, treated.census, structure.units))
