"""The approximate chance of a large group's results over several visits: an assumed-density filter.

The belief about who is infected is kept in the form

    P(x) = weights[number infected] * product over people of (p[i] if x[i] else q[i]),

which has a free law for the number infected, and odds for each person. The steady state has this
form, and a visit's results keep it. A gap does not quite. Over it, the law of the number infected
and each person's chance are carried exactly as if everyone had the group's mean factors, and the
form is then matched to them. Each person's odds then move by what their own factors would change
under the group's mean force. So the filter is exact if w = 0 and the force is constant, uses no
random numbers, and costs the square of the size for each visit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.household import INFECTION, RECOVERY, TRANSITIONS, Rates, States
from hhjax.household.propagation import propagate
from hhjax.household.states import rate_by_transition
from hhjax.likelihood.base import padded, safe_log, standard_length
from hhjax.likelihood.exact import Portion
from hhjax.likelihood.population import Steady
from hhjax.likelihood.process import Dynamics, lead_in, through_gap
from hhjax.likelihood.sample import History
from hhjax.numerics import divide

_ROUNDS = 2  # of matching. A fixed number keeps the result smooth in the rates.
_SLOTS = 8  # groups in a portion, at most


class _Belief(NamedTuple):
    """`before[i]` is the law of the number infected among the people before i, were they
    independent. Its last row is of all the people. Places beyond the group's size have p = 0."""

    weights: Array
    p: Array
    q: Array
    before: Array

    @classmethod
    def of(cls, counts: Array, odds: Array, n: Array) -> "_Belief":
        """With this law of the number infected, and these log odds."""
        present = jnp.arange(len(odds)) < n
        # The weights undo any factor common to all the odds. This one keeps them in range.
        odds -= lax.stop_gradient(jnp.where(present, odds, 0).sum() / n)
        p = jnp.where(present, jax.nn.sigmoid(odds), 0)
        q = jnp.where(present, jax.nn.sigmoid(-odds), 1)
        before = _counts_before(p, q)
        least = jnp.finfo(p.dtype).tiny ** 0.8
        return cls(divide(counts, jnp.maximum(before[-1], least)), p, q, before)

    @property
    def counts(self) -> Array:
        return self.weights * self.before[-1]

    def times(self, if_clear: Array, if_infected: Array) -> tuple["_Belief", Array]:
        """After these factors on each person's states, and the log of their mean product."""
        p, q = self.p * if_infected, self.q * if_clear
        alone = p + q
        before = _counts_before(p / alone, q / alone)
        together = self.weights @ before[-1]
        weights = divide(self.weights, jnp.where(together > 0, together, 1))
        log = jnp.log(alone).sum() + safe_log(together)
        return _Belief(weights, p / alone, q / alone, before), log

    def means(self, if_clear: Array, if_infected: Array) -> Array:
        """For each person, the mean of a function of the number of others infected, in two parts:
        over the states in which that person is clear, and over those in which they are infected."""

        def remove(means: Array, person: tuple[Array, Array]) -> tuple[Array, Array]:
            return person[1] * means + person[0] * _down(means), means

        values = jnp.stack([self.weights * if_clear, _down(self.weights) * if_infected])
        after = lax.scan(remove, values, (self.p, self.q), reverse=True)[1]
        return jnp.stack([self.q, self.p]) * (self.before[:-1, None] * after).sum(axis=2).T


class GroupVisits(NamedTuple):
    """One row a visit, group after group."""

    slot: Any
    unit: Any  # at a group's first visit, and else -1
    phase: Any  # of the season, from which the first gap leads in
    size: Any
    gap: Any
    angle: Any
    rows: Any  # (visit, person): the covariates in the gap before it
    results: Any

    def log_chances(
        self, first: Array, last: Array, process: Dynamics, steady: Steady, frequency: Any
    ) -> Array:
        """Of each slot's results in these rows, from one node's process and steady state."""
        width = self.rows.shape[1]
        laws = jnp.pad(steady.infected, ((0, 0), (0, 0), (0, width)))[..., : width + 1]

        def visit(index: Array, carry: tuple[_Belief, Array]) -> tuple[_Belief, Array]:
            row = jax.tree.map(lambda column: column[index], self)
            factors = process.log_factors[:, row.rows]
            start = _Belief.of(laws[row.phase, row.unit], factors[0] - factors[1], row.size)
            belief = jax.tree.map(lambda *x: jnp.where(row.unit >= 0, *x), start, carry[0])
            belief = lax.cond(
                row.gap > 0, lambda: _carried(belief, row, process, frequency), lambda: belief
            )
            belief, log = belief.times(*process.accuracy[:, row.results])
            return belief, carry[1].at[row.slot].add(log)

        shapes = (width + 1, width, width, (width + 1, width + 1))
        blank = _Belief(*(jnp.zeros(shape, laws.dtype) for shape in shapes))
        return lax.fori_loop(first, last, visit, (blank, jnp.zeros(_SLOTS, laws.dtype)))[1]


def _carried(belief: _Belief, row: GroupVisits, process: Dynamics, frequency: Any) -> _Belief:
    logs, ones = process.log_factors[:, row.rows], jnp.ones_like(belief.weights)
    present = (jnp.arange(len(belief.p)) < row.size) / row.size
    mean = process.rates_of(row.size, jnp.exp(logs @ present))
    counts, from_clear, from_infected = _like_people(belief, row, process, mean, frequency)
    infected = belief.means(from_clear, from_infected).sum(axis=0)
    wanted = _log_odds(jnp.maximum(1 - infected, jnp.finfo(ones.dtype).eps), infected)

    def improve(_: Array, odds: Array) -> Array:
        return odds + wanted - _log_odds(*_Belief.of(counts, odds, row.size).means(ones, ones))

    matched = _Belief.of(counts, lax.fori_loop(0, _ROUNDS, improve, wanted), row.size)
    if not len(process.effects):
        return matched
    before = belief.means(ones, ones)
    cases = (before[1] + infected) / 2
    lag = 0 if frequency is None else frequency * jnp.minimum(row.gap / 2, 1 / mean.gamma)

    def alone(rates: Rates) -> Array:
        """The log odds after the gap, under the others' mean force."""
        rates = rates._replace(force=rates.force * process.season(row.angle - lag))
        up, down = (one.rate(rates, cases.sum() - cases) for one in (INFECTION, RECOVERY))
        kept, mixed = jnp.exp(-(up + down) * row.gap), -jnp.expm1(-(up + down) * row.gap)
        clear = before[0] * kept + mixed * down / (up + down)
        return _log_odds(clear, before[1] * kept + mixed * up / (up + down))

    shift = alone(process.rates_of(row.size, jnp.exp(logs))) - alone(mean)
    return matched.times(jnp.ones_like(shift), jnp.exp(shift))[0]


def _like_people(
    belief: _Belief, row: GroupVisits, process: Dynamics, rates: Rates, frequency: Any
) -> Array:
    """Three functions of a count, after the gap. The first is the law of the number infected.

    The others are the chance that a person ends up infected, from a start with so many others
    infected and that person clear or infected. They run backwards, along reversed edges.
    """
    width = len(belief.p)
    states = States.of([[0, width], [1, width]])
    edges, is_back = states.edges, states.kind == 1
    people = jnp.stack([is_back, row.size - is_back], axis=1)
    exists = (people >= states.counts).all(axis=1)
    place = edges.source, edges.member
    ways = sum(
        (edges.transition == number) * transition.ways(states.counts[place], people[place])
        for number, transition in enumerate(TRANSITIONS)
    ) * (exists[edges.source] & exists[edges.target])
    ends = np.where(
        is_back[edges.source], [edges.target, edges.source], [edges.source, edges.target]
    )

    def step(vector: Array, season: Array, time: Array) -> Array:
        season = jnp.broadcast_to(season, vector.shape)
        time = jnp.minimum(time, lax.stop_gradient(process.memory(row.size, season.min())))
        own = rates._replace(force=rates.force * season[edges.source])
        flows = time * ways * rate_by_transition(own, states.cases[edges.source], edges.transition)
        leaving = jnp.zeros_like(vector).at[edges.source].add(flows)
        return propagate(
            vector, (*jnp.asarray(ends[:, None]), flows[None]), leaving, jnp.int32(1), row.size
        )

    ended = (states.counts[:, 0] * exists)[width + 1 :].astype(belief.p.dtype)
    start = jnp.concatenate([belief.counts, ended])
    return through_gap(step, process, start, row.gap, row.angle, frequency, is_back).reshape(3, -1)


def _log_odds(clear: Array, infected: Array) -> Array:
    least = jnp.finfo(clear.dtype).tiny ** 0.25
    return jnp.log(infected + least) - jnp.log(clear + least)


def _counts_before(p: Array, q: Array) -> Array:
    def add(counts: Array, person: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = jnp.concatenate([jnp.zeros_like(counts[:1]), counts[:-1]])
        return person[1] * counts + person[0] * raised, counts

    everyone, before = lax.scan(add, jnp.zeros(len(p) + 1, p.dtype).at[0].set(1), (p, q))
    return jnp.concatenate([before, everyone[None]])


def _down(values: Array) -> Array:
    """`values[k + 1]` at k, along the last axis."""
    return jnp.concatenate([values[..., 1:], jnp.zeros_like(values[..., :1])], axis=-1)


def seconds(size: int, visits: int) -> float:
    """Of one core, for one evaluation with its gradient."""
    return visits * (5e-5 + 1.5e-7 * size**2)


def tabulate(
    followed: dict[int, History], period: float | None, frequency: float
) -> tuple[GroupVisits, list[Portion]]:
    width = -(-max(history.size for history in followed.values()) // 10) * 10
    portions: list[Portion] = []
    tables = []
    for unit, history in followed.items():
        visits, cost = len(history.gaps), seconds(history.size, len(history.gaps))
        if not portions or len(portions[-1].units) == _SLOTS or portions[-1].seconds > 0.005:
            first = portions[-1].last if portions else np.int32(0)
            portions.append(Portion(first, first, np.empty(0, int), 0.0))
        first, last, units, spent = portions.pop()
        portions.append(
            Portion(first, last + np.int32(visits), np.append(units, unit), spent + cost)
        )
        phase, gap = lead_in(history.start, period)
        rows = np.array([member.rows[:1] + member.rows[:-1] for member in history.members])
        table = GroupVisits(
            np.full(visits, len(units)),
            padded([unit], visits, -1),
            np.full(visits, phase),
            np.full(visits, history.size),
            np.array([gap, *history.gaps[1:]]),
            history.times * frequency % (2 * np.pi),
            padded(rows, width, rows[0, 0]).T,
            padded(history.results.T.astype(np.int32), width).T,
        )
        tables.append(table)
    length = standard_length(int(portions[-1].last), 1024)
    return jax.tree.map(lambda *parts: padded(np.concatenate(parts), length), *tables), portions
