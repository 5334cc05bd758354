"""Studies like the one at hand, simulated event by event from a fitted model, in NumPy."""

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hhjax.household import TRANSITIONS, Rates, is_birth_death
from hhjax.household.steady import log_weights
from hhjax.likelihood.process import Dynamics
from hhjax.likelihood.sample import Sample

_BATCH = 60_000  # people at a time, over all replicates


class SimulatedVisit(NamedTuple):
    """The next visit to some households of one size. A later one has the first few of these."""

    number: int
    unit: np.ndarray  # (household,): its history in the sample
    time: np.ndarray  # (household,)
    is_tested: np.ndarray  # (person, household)
    is_positive: np.ndarray  # (person, household, replicate); replicate 0 is the data


def simulated_visits(
    sample: Sample, process: Dynamics, spread: float, replicates: int, report: Callable[[], None]
) -> Iterator[SimulatedVisit]:
    """The same people are tested at the same times. `process` holds NumPy arrays."""
    generator = np.random.default_rng(0)
    frequency = 2 * np.pi / sample.period if sample.period else 0.0
    factors = np.exp(process.log_factors)
    for size in np.unique(sample.sizes).tolist():
        units = [
            i for i, h in enumerate(sample.histories) if h.size == size for _ in range(h.copies)
        ]
        units.sort(key=lambda unit: -len(sample.histories[unit].gaps))
        batch = max(_BATCH // (size * replicates), 1)
        for first in range(0, len(units), batch):
            own = np.array(units[first : first + batch])
            histories = [sample.histories[unit] for unit in own]
            normal = generator.standard_normal(len(histories) * replicates)
            exposure = np.exp(spread * normal - spread**2 / 2)
            time = np.array([history.start for history in histories])
            for visit in range(len(histories[0].gaps)):
                report()
                histories = [history for history in histories if visit < len(history.gaps)]
                lanes, held = len(histories) * replicates, max(visit - 1, 0)
                rows = np.array([[m.rows[held] for m in h.members] for h in histories]).T
                rates = process.rates_of(size, np.repeat(factors[:, rows], replicates, axis=2))
                rates = rates._replace(force=rates.force * exposure[:lanes])
                gap = np.array([history.gaps[visit] for history in histories])
                time = time[: len(gap)] + gap
                if not visit:
                    infected = _product_form(rates, generator)
                    if sample.period or not is_birth_death():
                        gap += min(8 / np.min(rates.gamma), 20 * (sample.period or np.inf))
                gap = np.minimum(gap, process.memory(size, 0.0, np) / 4)
                span = np.repeat([time - gap, time], replicates, axis=1)
                infected = _advance(infected[:, :lanes], rates, process, frequency, span, generator)
                results = np.array([[m.results[visit] for m in h.members] for h in histories]).T
                chance = process.accuracy[infected, 2].reshape(size, -1, replicates)
                drawn = (generator.random(chance.shape) < chance) & (results > 0)[..., None]
                both = np.concatenate([(results == 2)[..., None], drawn], axis=2)
                yield SimulatedVisit(visit, own[: len(time)], time, results > 0, both)


def _product_form(rates: Rates, generator: np.random.Generator) -> np.ndarray:
    """Who is infected, as (person, lane): first how many, and then who."""
    size, lanes = rates.force.shape
    odds = rates.force / rates.gamma
    odds = odds / odds[0]
    sums = np.zeros((size + 1, size + 2, lanes))  # over the first people, by count + 1
    sums[0, 1] = 1
    for person in range(size):
        sums[person + 1, 1:] = sums[person, 1:] + odds[person] * sums[person, :-1]
    first = Rates(*(np.broadcast_to(rate, odds.shape)[0, :, None] for rate in rates))
    with np.errstate(divide="ignore"):
        logs = log_weights(first, size).T + np.log(sums[-1, 1:])
    totals = np.exp(logs - logs.max(axis=0)).cumsum(axis=0)
    left, lane = (totals < generator.random(lanes) * totals[-1]).sum(axis=0), np.arange(lanes)
    infected = np.zeros((size, lanes), np.int8)
    for person in reversed(range(size)):
        chance = odds[person] * sums[person, left, lane] / sums[person + 1, left + 1, lane]
        infected[person] = (generator.random(lanes) < chance) | (left > person)
        left -= infected[person]
    return infected


def _advance(
    infected: np.ndarray,
    rates: Rates,
    process: Dynamics,
    frequency: float,
    span: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Events are proposed under the season's highest force, and thinned to the force at hand."""
    size, highest = len(infected), np.exp(process.amplitude)
    infected, lane = infected.copy(), np.flatnonzero(span[1] > span[0])
    now = span[0, lane]

    def flows(lane: np.ndarray, season: np.ndarray) -> np.ndarray:
        state = infected.take(lane, axis=1)
        own = Rates(*(rate.take(lane, axis=1) if np.ndim(rate) else rate for rate in rates))
        own, cases = own._replace(force=own.force * season), state.sum(axis=0)
        return np.concatenate([t.ways(state, 1) * t.rate(own, cases) for t in TRANSITIONS])

    while len(lane):
        bounds = flows(lane, highest)
        with np.errstate(divide="ignore"):
            now = now + generator.standard_exponential(len(lane)) / bounds.sum(axis=0)
        is_due = now < span[1, lane]
        lane, now, bounds = lane[is_due], now[is_due], bounds.compress(is_due, axis=1)
        totals = np.array(list(accumulate(bounds)))  # faster than cumsum across rows
        event = (totals < generator.random(len(lane)) * totals[-1]).sum(axis=0)
        happens = np.full(len(lane), True)
        if frequency:
            place = event, np.arange(len(lane))
            actual = flows(lane, process.season(frequency * now, np))[place]
            happens = generator.random(len(lane)) * bounds[place] < actual
        kind, person = np.divmod(event, size)
        for number, transition in enumerate(TRANSITIONS):
            chosen = np.flatnonzero(happens & (kind == number))
            member, own = np.arange(size)[:, None] == person[chosen], lane[chosen]
            infected[:, own] = transition.after(infected.take(own, axis=1).T, member.T).T
    return infected
