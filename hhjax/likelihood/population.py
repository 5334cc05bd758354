"""The steady state of the sample's households, and the force that they put on each other.

It has the product form, which needs no list of states, unless there is a season or the process is
not birth-death. Then each kind of household's states are followed until they repeat.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.household import INFECTION, TRANSITIONS, is_birth_death
from hhjax.household.steady import count_polynomials, log_weights
from hhjax.likelihood.base import safe_log
from hhjax.likelihood.process import PHASES, Chains, Dynamics, Setting, through_gap
from hhjax.numerics import implicit

_MOST_PERIODS = 300


class Units(NamedTuple):
    """The distinct households at their first visits. Padding has no copies."""

    size: Any
    copies: Any
    angle: Any  # of the season
    rows: Any  # (person, unit): the covariates
    results: Any  # (person, unit), each plus 1; none if the unit has a filter
    has_positives: Any  # at any visit
    kind: Any  # the unit whose listed states it shares


class Listed(NamedTuple):
    """The states from which the exact filter starts, or all of them if there is no product form.

    A state counts the infected in each class of like people.
    """

    unit: Any
    copies: Any  # of all the units that share the state
    ways: Any  # to choose who the infected are
    covariates: Any  # (state, effect): summed over the infected, less the household's mean for each
    chains: Chains


class Steady(NamedTuple):
    force: Array
    levels: Array  # (phase,)
    b: Array  # that gives this force
    share_home: Array
    infected: Array  # (node, phase, unit, count)
    listed: Array  # (node, phase, state)
    results: Array  # (unit,): the chance of those in `Units`


class SampledPopulation(NamedTuple):
    setting: Setting
    units: Units
    listed: Listed

    def solve(
        self, process: Dynamics, b: Array | None, seasonal: bool
    ) -> tuple[Steady, Array, Array]:
        """The steady state at the process's force, or else at this `b`; that force; and `b_c`.

        Below the threshold the force is 0, and the steady state is its limit.
        """
        product = _ProductForm(self, process)

        def steady(force: Array, frequency: Any) -> Steady:
            if frequency is None and is_birth_death():
                return product.steady(force)
            guess = product.steady(force, follows_season=False).listed[:, 0]
            return self._followed(process.under(force), guess, frequency)

        faint = lax.stop_gradient(product.faint_force)
        threshold = product.threshold() if is_birth_death() else steady(faint, None).b
        frequency = self.setting.frequency if seasonal else None
        if b is None:
            force = process.rates.force
        else:
            force = _force_of(b, threshold, lambda force: steady(force, frequency).b, faint)
        return steady(jnp.where(force == 0, faint, force), frequency), force, threshold

    def _followed(self, process: Dynamics, guess: Array, frequency: Any) -> Steady:
        listed, chains = self.listed, self.listed.chains
        slowest = lax.stop_gradient(process.rates.gamma * jnp.exp(process.log_factors[1].min()))
        period = 4 / slowest if frequency is None else 2 * np.pi / frequency
        angles = 2 * np.pi / PHASES * jnp.arange(PHASES + 1.0)
        ones = jnp.ones_like(guess[0])

        def at_node(exposure: Array, start: Array) -> tuple[Array, Array, Array]:
            own = process.under(process.rates.force * exposure)
            step, flows = chains.stepper(own, frequency is not None), chains.flows(own)

            def phase(chances: Array, angle: Array) -> tuple[Array, Array]:
                def everywhere(chances: Array, season: Array, time: Array) -> Array:
                    return step(chances, season * ones, time * ones)

                after = through_gap(everywhere, own, chances, period / PHASES, angle, frequency)
                return after, chances

            table = _periodic(
                lambda chances: lax.scan(phase, chances, angles[1:]),
                start,
                listed.copies * chains.cases,
                least=12 / (slowest * period),
            )
            infects = chains.edges.transition == TRANSITIONS.index(INFECTION)
            home, whole = (
                listed.copies * (0 * ones).at[chains.edges.source].add(infects * flows(factor))
                for factor in (0 * ones, ones)
            )
            outside = own.season(angles[:-1]) @ table @ (whole - home)
            return table, table.sum(axis=0) @ home, outside

        table, home, outside = lax.map(lambda node: at_node(*node), (process.exposures, guess))
        weights, units = self.setting.node_weights, self.units
        cases = jnp.einsum("q,qps,s->p", weights, table, listed.copies * chains.cases)
        levels = cases / (units.copies @ units.size)
        shape = (*table.shape[:2], len(units.size), len(units.rows) + 1)
        infected = jnp.zeros(shape, table.dtype).at[:, :, listed.unit, chains.cases].add(table)
        return Steady(
            process.rates.force,
            levels,
            jnp.mean(process.rates.force * process.season(angles[:-1]) / levels),
            weights @ home / (weights @ (home + outside)),
            infected[:, :, units.kind],
            table,
            jnp.ones_like(units.copies),
        )


class _ProductForm:
    """Its polynomials are found once, as they do not depend on the force."""

    def __init__(self, population: SampledPopulation, process: Dynamics) -> None:
        self.population, self.process = population, process
        units = population.units
        present = jnp.arange(len(units.rows))[:, None] < units.size[None]
        log_s, log_r, log_e = process.log_factors[:, units.rows]
        # Each household's means are taken out of the polynomials, to keep those in range.
        mean_s, mean_r = ((logs * present).sum(axis=0) / units.size for logs in (log_s, log_r))
        self.rates = process.rates_of(units.size, jnp.exp(jnp.stack([mean_s, mean_r, log_e[0]])))
        self.exposure = jnp.exp(mean_s + log_e[0])
        s = present * jnp.exp(log_s - mean_s[None])
        odds = s * jnp.exp(mean_r[None] - log_r)
        if_clear, if_infected = process.accuracy[:, units.results]
        clear, infected = (
            jnp.stack([1 + 0 * s, if_clear], 1),
            jnp.stack([odds, odds * if_infected], 1),
        )
        sums, slopes = jax.jvp(
            lambda clear: count_polynomials(clear, infected), (clear,), (jnp.stack([s, 0 * s], 1),)
        )
        # As (unit, count), sums over the sets of infected: of their odds, of those times the chance
        # of the results, and of those times the susceptibility of everyone else.
        self.sets, self.results, self.susceptible = sums[:, 0].T, sums[:, 1].T, slopes[:, 0].T
        self.cases = jnp.arange(len(units.rows) + 1.0)
        self.is_possible = self.cases[None] <= units.size[:, None]
        self.people = units.copies @ units.size
        least = jnp.finfo(s.dtype).tiny ** (1 / 3)
        self.faint_force = least * (self.rates.gamma / self.exposure)[0]

    def _logs(self, force: Array) -> Array:
        """(..., unit, count), from a force of (..., unit)."""
        rates = jax.tree.map(
            lambda rate: jnp.broadcast_to(rate, force.shape)[..., None],
            self.rates._replace(force=force),
        )
        return log_weights(rates, len(self.cases) - 1)

    def threshold(self) -> Array:
        force = lax.stop_gradient(self.faint_force) * self.exposure
        logs = jnp.where(self.is_possible, self._logs(force) - jnp.log(force)[:, None], 0)
        outbreaks = (self.sets * jnp.exp(logs)) @ self.cases
        return self.people / ((self.population.units.copies * self.exposure) @ outbreaks)

    def steady(self, force: Array, follows_season: bool = True) -> Steady:
        setting, units, listed = self.population
        own = force * self.exposure * (self.process.season(units.angle) if follows_season else 1)
        forces = self.process.exposures[:, None] * own[None]
        logs = jnp.where(self.is_possible[None], self._logs(forces), -np.inf)
        weights = jnp.exp(logs - lax.stop_gradient(logs.max(axis=-1, keepdims=True)))
        weights /= (weights * self.sets[None]).sum(axis=-1, keepdims=True)
        mean = jnp.tensordot(setting.node_weights, weights, 1)
        level = units.copies @ (mean * self.sets) @ self.cases / self.people
        at_risk = weights * (units.copies[:, None] * self.susceptible)[None]
        rates = self.rates._replace(w=self.rates.w[None, :, None])
        home, whole = (
            setting.node_weights
            @ (at_risk * INFECTION.rate(rates._replace(force=x), self.cases[None, None])).sum(
                (1, 2)
            )
            for x in (0.0, forces[..., None])
        )
        log_odds = (setting.masks[0] - setting.masks[1]) * self.process.effects
        odds = listed.ways * jnp.exp(listed.covariates @ log_odds)
        return Steady(
            force,
            level[None],
            force / level,
            home / whole,
            (weights * self.sets[None])[:, None],
            (odds[None] * weights[:, listed.unit, listed.chains.cases])[:, None],
            (mean * self.results).sum(axis=1),
        )


def _periodic(
    period: Callable[[Array], tuple[Array, Array]], start: Array, cases: Array, least: Array
) -> Array:
    """The table of the period that repeats. `period` gives the chances at its end, and its table.

    Even from the right start the derivatives take `least` periods. A process too slow to settle in
    _MOST_PERIODS hardly follows the season, and starts near its mean.
    """

    def repeat(carry: Any) -> Any:
        count, chances, _, _ = carry
        after, table = period(chances)
        change = lax.stop_gradient(jnp.abs(after - chances) @ cases / (after @ cases))
        return count + 1, after, table, change

    def is_unsettled(carry: Any) -> Array:
        count, _, _, change = carry
        return (count < _MOST_PERIODS) & ((count < least + 1) | (change > 1e-6))

    table = jnp.zeros((PHASES, len(start)), start.dtype)
    return lax.while_loop(is_unsettled, repeat, (0, start, table, jnp.ones_like(start[0])))[2]


def _force_of(
    b: Array, threshold: Array, sustaining: Callable[[Array], Array], faint: Array
) -> Array:
    """The force that is `b` times the level that it gives, or 0 up to the threshold.

    The level is concave in the force, so the secant method falls from `b` to the highest root.
    """
    is_endemic = ~(b <= threshold)  # so that a NaN does not pass for 0
    b = jnp.where(is_endemic, b, 2 * threshold)  # so that the discarded branch has finite slopes
    eps = float(jnp.finfo(b.dtype).eps)

    def excess(force: Array) -> Array:
        return force * (1 - b / sustaining(force))

    def improve(carry: Any) -> Any:
        count, force, last, last_excess = carry
        own = lax.stop_gradient(excess(force))
        slope = jnp.where(count == 0, 1, (last_excess - own) / (last - force))
        step = jnp.where((own > 0) & (slope > 0), own / slope, 0 * own)
        return count + 1, jnp.maximum(force - step, jnp.maximum(force / 1e3, faint)), force, own

    def is_falling(carry: Any) -> Array:
        count, force, last, _ = carry
        return (count < 200) & (last - force > eps**0.7 * force)

    top = lax.stop_gradient(b)
    root = lax.while_loop(is_falling, improve, (0, top, 2 * top, top))[1]
    return jnp.where(is_endemic, implicit(excess, root), 0.0)


def mixed(log_chances: Array, weights: Array) -> Array:
    """The log of the weighted mean of chances, over the nodes on the first axis."""
    top = lax.stop_gradient(jnp.nan_to_num(log_chances.max(axis=0), nan=np.nan, neginf=0))
    return top + safe_log(weights @ jnp.exp(log_chances - top[None]))
