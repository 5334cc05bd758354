"""The equations for the chance of every state of every kind of household."""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import xlog1py, xlogy

from hhjax import limits
from hhjax.devices import own_settings
from hhjax.household import Rates, detection_generator, round_of
from hhjax.household.states import rate_by_transition
from hhjax.household.steady import log_weights
from hhjax.household.transitions import log_choices
from hhjax.model import Model, pair_rate
from hhjax.model.field import Field
from hhjax.model.programme import Change, Detection, Factors
from hhjax.scf import by_state
from hhjax.scf.batch import pointwise
from hhjax.scf.kinds import exposure_nodes
from hhjax.scf.sparse.classes import Classes, node_count

_FAINT = 230.0  # the log of the ratio of the highest force to one that stands in for none


class System:
    """Chances are (node of the spread, state), and sum to 1 within each kind at each node.

    Members feel a force for each type. Any other people are all of one type in that respect.
    """

    def __init__(self, field: Field, classes: Classes | None = None) -> None:
        self.field = field
        self.classes = classes = Classes.of(field) if classes is None else classes
        self.states = states = classes.states
        self.exposures, self.node_weights = exposure_nodes(field.spread, node_count(field.spread))
        self.is_infected = states.cases > 0
        self.firsts = np.flatnonzero(~self.is_infected)
        self.sizes = classes.people.sum(axis=1)
        self.b = np.atleast_2d(field.b)
        self.types = classes.group * bool(field.members)
        is_of_type = self.types[..., None] == np.arange(len(self.b))
        people = np.einsum("k,kc,kct->t", classes.shares, classes.people, is_of_type)
        self.mean_size = people.sum()
        self.type_shares = people / self.mean_size
        self.type_cases = np.einsum("sc,sct->ts", states.counts, is_of_type[states.kind])
        # (type, state): what a state's chance adds to the level of a type
        self.reading = self.type_cases * classes.shares[states.kind] / people[:, None]
        self.terms = functools.lru_cache(maxsize=4)(self._terms)
        self._round = functools.lru_cache(maxsize=16)(self._round_chances)

    def type_levels(self, chances: np.ndarray) -> np.ndarray:
        return self.reading @ (self.node_weights @ chances)

    def level(self, chances: np.ndarray) -> float:
        return float(self.type_shares @ self.type_levels(chances))

    def group_levels(self, chances: np.ndarray) -> np.ndarray:
        states, classes = self.states, self.classes
        cases = (self.node_weights @ chances)[:, None] * states.counts * classes.weight[states.kind]
        return np.bincount(classes.group[states.kind].ravel(), cases.ravel())

    def distribution(self, chances: np.ndarray) -> np.ndarray:
        shares = self.classes.shares[self.states.kind] * (self.node_weights @ chances)
        return np.bincount(self.states.cases, shares)

    def normalized(self, weights: np.ndarray) -> np.ndarray:
        return weights / np.add.reduceat(weights, self.firsts, axis=1)[:, self.states.kind]

    @functools.cached_property
    def edge_rates(self) -> np.ndarray:
        """As (part, edge): at `w` alone, at `gamma` alone, and at a unit of each force alone."""
        field, states, classes = self.field, self.states, self.classes
        edges = states.edges
        place = kind, _ = states.kind[edges.source], edges.member
        target = self.types[place]
        cases = states.cases[edges.source]
        pairs = np.atleast_2d(field.w)[target] * self.type_cases.T[edges.source]
        mean_w = pair_rate(pairs.sum(axis=1), self.sizes[kind], field.exponent) / cases.clip(1)
        parts = [Rates(mean_w, 0.0, 0.0), Rates(0.0, 0.0, np.atleast_1d(field.gamma)[target])]
        parts += [Rates(0.0, 1.0 * (target == each), 0.0) for each in range(len(self.b))]
        factors = classes.susceptibility[place], classes.recovery[place], classes.exposure[kind]
        own = [rate_by_transition(x.of_person(*factors), cases, edges.transition) for x in parts]
        return edges.ways * np.array(own)

    def generator(self, rates: np.ndarray) -> Any:
        """From the rate of each edge, with a column for the state before."""
        from scipy import sparse  # slow to import

        source, target = (ends[rates != 0] for ends in self.states.edges[:2])
        values = np.append(rates[rates != 0], -rates[rates != 0])
        place = np.append(target, source), np.tile(source, 2)
        return sparse.csr_array((values, place), (len(self.is_infected),) * 2)

    def _terms(self, detection: Detection) -> tuple[Any, np.ndarray]:
        """The matrices whose sum, with `coefficients`, moves the chances and the types' levels.

        They are stacked one above another. With the levels among the unknowns, the Jacobian is
        sparse but for their rows and columns. Each one's rates of leaving the states come second.
        """
        from scipy import sparse

        inside, recovery, *outside = map(self.generator, self.edge_rates)
        detected = sparse.csr_array(inside.shape)
        if detection.alone or detection.together:
            detected = detection_generator(self.states, detection).T
        alike, exposed = (sparse.diags_array(x) for x in (self.exposures**0, self.exposures))
        pairs = [(alike, inside), (alike, recovery), (alike, detected)]
        pairs += [(exposed, term) for term in outside]
        reading = sparse.csr_array(np.kron(self.node_weights, self.reading))
        rows = []
        for nodes, term in pairs:
            whole = sparse.kron(nodes, term, "csr") if self.field.spread else term.tocsr()
            rows += [whole, reading @ whole]
        stacked = sparse.vstack(rows, "csr")
        stacked.resize(stacked.shape[0], sum(reading.shape))
        return stacked, -np.array([whole.diagonal() for whole in rows[::2]])

    def forces(self, factors: Factors, levels: np.ndarray) -> np.ndarray:
        return factors.b * self.b @ levels + factors.importation * self.field.importation

    def coefficients(self, factors: Factors, levels: np.ndarray) -> np.ndarray:
        return np.concatenate([(factors.w, factors.gamma, 1.0), self.forces(factors, levels)])

    def treated(self, chances: np.ndarray, change: Change) -> np.ndarray:
        keys = change._replace(time=0.0, factors=Factors(), detection=Detection())
        return (self._round(keys) @ chances.T).T

    def _round_chances(self, change: Change) -> Any:
        kind = self.states.kind
        missed = self.classes.missed_from[kind] <= change.never
        return round_of(self.states, change, self.classes.group[kind], missed).chances.T

    def from_fraction(self, fraction: float) -> np.ndarray:
        """Each person is infected with this chance."""
        states = self.states
        logs = log_choices(states.people, states.counts).sum(axis=1) + xlogy(states.cases, fraction)
        logs += xlog1py(self.sizes[states.kind] - states.cases, -fraction)
        return np.tile(np.exp(logs), (len(self.exposures), 1))

    @functools.cached_property
    def _log_sets(self) -> np.ndarray:
        """For each state, the log of the product form's sum over its sets of infected people."""
        states, classes = self.states, self.classes
        odds = classes.susceptibility / classes.recovery.clip(limits.SMALLEST)
        logs = log_choices(states.people, states.counts) + xlogy(states.counts, odds[states.kind])
        return logs.sum(axis=1)

    def under(self, force: float) -> np.ndarray:
        """The steady chances of people who are not members, under a constant force."""
        field, states = self.field, self.states
        w = pair_rate(field.w, self.sizes, field.exponent) * np.ones(len(self.sizes))
        forces = force * np.outer(self.exposures, self.classes.exposure)
        with np.errstate(divide="ignore"):
            rates = Rates(w[:, None], forces[..., None], field.gamma)
            logs = log_weights(rates, self.sizes.max())[:, states.kind, states.cases]
        logs += self._log_sets
        top = np.maximum.reduceat(logs, self.firsts, axis=1)
        return self.normalized(np.exp(logs - top[:, states.kind]))

    @functools.cached_property
    def steady(self) -> np.ndarray:
        """The steady chances at the field's own rates, with no season."""
        from scipy.optimize import brentq

        field = self.field._replace(season=None)
        if field.members:
            with own_settings():
                return np.array(pointwise(_member_chances, field.model()))[None]

        def excess(log_force: float) -> float:
            force = math.exp(log_force)
            given = field.b * self.level(self.under(force)) + field.importation
            return math.log(given / force + 1e-300)

        top = math.log(field.b + field.importation or 1.0) + 1
        if excess(top - _FAINT) <= 1e-12:
            return self.under(0.0)
        return self.under(math.exp(brentq(excess, top - _FAINT, top, xtol=1e-13)))

    def force_for(self, level: float) -> float:
        """The constant force whose steady level is this, or the nearest to it."""
        from scipy.optimize import brentq

        def excess(log_force: float) -> float:
            return self.level(self.under(self.field.gamma * math.exp(log_force))) - level

        if excess(-_FAINT) >= 0:
            return 0.0
        log_force = brentq(excess, -_FAINT, 30, xtol=1e-13) if excess(30) > 0 else 30
        return self.field.gamma * math.exp(log_force)


def _member_chances(model: Model) -> Any:
    return by_state.state_chances(model, by_state.solve(model))


system_of = functools.lru_cache(maxsize=4)(System)
