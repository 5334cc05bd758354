"""The likelihood of households in the SCF's steady state: of a survey, or of people's results.

The product form gives the chance of one visit. Repeat visits take a filter: the exact one where
that is affordable, and else the approximate one. The choice rests on the data alone, so it is the
same on any machine.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import comb

from hhjax.household import is_birth_death
from hhjax.likelihood import LARGEST_HOUSEHOLD, approximate, classes, exact
from hhjax.likelihood.base import (
    Evaluation,
    Likelihood,
    Runner,
    padded,
    quick_jit,
    safe_log,
    standard_length,
    with_slopes,
)
from hhjax.likelihood.counts import Counts
from hhjax.likelihood.data import YEAR
from hhjax.likelihood.parameters import factor_masks, named
from hhjax.likelihood.population import Listed, SampledPopulation, Steady, Units, mixed
from hhjax.likelihood.process import BLOCK, Chains, Dynamics, PackedEdges, Setting, states_of
from hhjax.likelihood.sample import History, Sample

# Costs are the seconds of one core for one evaluation with its gradient, at usual rates.
SPARE_SECONDS = 0.06  # what exactness may cost beyond the approximation, for all households
MOST_MOVES = 20_000_000  # in the exact table
PLANNING_SECONDS = 1e-4  # for each visit, once
_EVERYDAY_SIZE = 7  # up to which a household never counts as costly, however many there are

Filter = exact.Visits | approximate.GroupVisits


class SteadyLikelihood(Likelihood):
    """`is_perfect` says that the test never gives a false negative, and never a false positive.

    Households of up to `exact_up_to` are followed exactly, while that costs under `spare_seconds`.
    """

    is_steady = True
    sample: Sample

    def __init__(
        self,
        sample: Sample,
        *,
        has_spread: bool = False,
        is_perfect: tuple[bool, bool] = (False, False),
        report: Callable[[float], None] = lambda seconds: None,
        exact_up_to: int = LARGEST_HOUSEHOLD,
        spare_seconds: float = SPARE_SECONDS,
    ) -> None:
        self.sample, self.counts = sample, Counts.of(sample)
        self.weights, self.constant, self.shares = sample.copies, sample.constant, sample.shares
        self.is_seasonal = sample.period is not None
        lists_all = self.is_seasonal or not is_birth_death()
        followed = {
            unit: history
            for unit, history in enumerate(sample.histories)
            if lists_all or len(history.gaps) > 1
        }
        exactly, roughly = split(followed, report, exact_up_to, spare_seconds)
        revisits = (
            [h.copies for h in part.values() if len(h.gaps) > 1] for part in (exactly, roughly)
        )
        self.followed = sum(next(revisits)), sum(next(revisits))
        frequency = 2 * np.pi / (sample.period or YEAR)
        listed, firsts, kinds = _listed(sample, followed if lists_all else exactly, lists_all)
        units = _units(sample, followed, kinds, frequency)
        covariates = sample.covariates
        if sample.effects:
            covariates = np.resize(
                covariates, (standard_length(len(covariates), 64), len(sample.effects))
            )
        nodes, weights = normal_nodes(sample) if has_spread else (np.zeros(1), np.ones(1))
        setting = Setting(covariates, factor_masks(sample.effects), nodes, weights, frequency)
        self.population = SampledPopulation(setting, units, listed)
        self.filters: list[tuple[Filter, list[exact.Portion]]] = []
        if exactly:
            possible = (True, not is_perfect[0], not is_perfect[1], True)
            self.filters.append(
                exact.tabulate(
                    exactly,
                    firsts,
                    sample.period,
                    frequency,
                    possible,
                    lambda visits: report(visits * PLANNING_SECONDS / 2),
                )
            )
        if roughly:
            self.filters.append(approximate.tabulate(roughly, sample.period, frequency))
        self.follows_time = bool(followed)
        self._repeats = len(nodes) * (5 if self.is_seasonal else 1)
        portions = sum(portion.seconds for _, portions in self.filters for portion in portions)
        self.seconds = 5e-4 + self._repeats * portions
        self._on_device: Any = None

    def evaluate(
        self, given: str, vector: np.ndarray, tangents: np.ndarray, runner: Runner
    ) -> tuple[Evaluation, Evaluation]:
        runner.report(5e-4)
        settle = partial(_SETTLERS[self.is_seasonal], given, self.is_seasonal)
        if self._on_device is None:
            self._on_device = jax.device_put((self.population, [t for t, _ in self.filters]))
            self._compile(settle, vector, tangents, runner)
        population, tables = self._on_device
        found, slopes = settle(population, vector, tangents)
        values, changes = jax.tree.map(np.array, (found[0], slopes[0]))
        work = [
            (table, portion)
            for table, (_, portions) in zip(tables, self.filters, strict=True)
            for portion in portions
        ]
        work.sort(key=lambda job: -job[1].seconds)  # so that threads finish together

        def follow(
            job: tuple[Filter, exact.Portion],
        ) -> tuple[exact.Portion, np.ndarray, np.ndarray]:
            table, portion = job
            span = table, portion.first, portion.last, population.setting
            logs = _follow_with_slopes(self.is_seasonal, span, found[1], slopes[1])
            return portion, np.asarray(logs[0]), np.asarray(logs[1])

        for portion, logs, own in runner.map(follow, work):
            values.units[portion.units] += logs[: len(portion.units)]
            changes.units[:, portion.units] += own[:, : len(portion.units)]
            runner.report(self._repeats * portion.seconds)
        used = len(self.weights)
        values = values._replace(units=values.units[:used])
        return values, changes._replace(units=changes.units[:, :used])

    def _compile(
        self, settle: Any, vector: np.ndarray, tangents: np.ndarray, runner: Runner
    ) -> None:
        """All the programs at once, by giving each filter no rounds of a blank steady state."""
        population, tables = self._on_device

        def follow(table: Filter) -> None:
            shapes = settle.func.eval_shape(*settle.args, population, vector, tangents)
            states = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), [one[1] for one in shapes])
            span = table, np.int32(0), np.int32(0), population.setting
            _follow_with_slopes(self.is_seasonal, span, *states)

        settle.func.trace(*settle.args, population, vector, tangents)
        jobs = [
            partial(settle, population, vector, tangents),
            *(partial(follow, t) for t in tables),
        ]
        list(runner.map(lambda job: job(), jobs))

    def log_likelihood(self, given: str, vector: Array) -> Array:
        population = jax.tree.map(jnp.asarray, self.population)
        filters = [
            (
                jax.tree.map(jnp.asarray, table),
                np.array([(portion.first, portion.last) for portion in portions]),
                [self.weights[portion.units] for portion in portions],
            )
            for table, portions in self.filters
        ]
        found, state = _settle(given, self.is_seasonal, population, vector)
        total = self.constant + self.weights @ found.units[: len(self.weights)]
        for table, spans, copies in filters:
            logs = _follow_all(self.is_seasonal, table, spans, population.setting, state)
            weights = np.array([padded(own, logs.shape[1]) for own in copies])
            total += (weights * logs).sum()
        return total


def normal_nodes(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule for the standard normal. More results to a household take finer steps."""
    results = np.array([np.count_nonzero(history.results) for history in sample.histories])
    typical = np.average(results, weights=results * sample.copies)
    least = 8 if sample.has_visits else 16  # where they cost little
    half = int(np.clip(4 * np.ceil(0.75 * np.sqrt(1 + typical / 8)), least, 36))
    nodes = np.linspace(-5.0, 5.0, 2 * half + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def split(
    followed: dict[int, History],
    report: Callable[[float], None],
    exact_up_to: int = LARGEST_HOUSEHOLD,
    spare: float = SPARE_SECONDS,
) -> tuple[dict[int, History], dict[int, History]]:
    """The units to follow exactly, and the rest."""
    costs = {}
    for unit, history in followed.items():
        report(len(history.gaps) * PLANNING_SECONDS / 2)
        if history.size <= exact_up_to and (stages := classes.stages(history.members)):
            moves = sum(max(stage.moves, 16) for stage in stages)
            blocks = sum(-(-classes.state_count(stage.classes) // 16) for stage in stages[1:])
            extra = 1e-5 * len(stages) + 2.5e-5 * blocks + 3e-8 * moves
            extra -= approximate.seconds(history.size, len(stages))
            costs[unit] = max(extra, 0) * (history.size > _EVERYDAY_SIZE), moves
    exactly, room = {}, MOST_MOVES
    for unit in sorted(costs, key=lambda unit: costs[unit][0]):
        spare, room = spare - costs[unit][0], room - costs[unit][1]
        if spare >= 0 and room >= 0:
            exactly[unit] = followed[unit]
    return exactly, {unit: history for unit, history in followed.items() if unit not in exactly}


def _units(
    sample: Sample, followed: dict[int, History], kinds: np.ndarray, frequency: float
) -> Units:
    histories, largest = sample.histories, sample.sizes.max()
    length = standard_length(len(histories), 64)
    widths = (16, 32) if length == 64 else (8, 16, 32) if length == 256 else (2, 4, 8, 16, 32)
    width = next((width for width in widths if width >= largest), LARGEST_HOUSEHOLD)
    rows, results = np.zeros((2, width, length), np.int32)
    for unit, history in enumerate(histories):
        rows[:, unit] = history.members[0].rows[0]
        rows[: history.size, unit] = history.first_rows
        if unit not in followed:
            results[: history.size, unit] = history.results[0]
    rows[:, len(histories) :] = rows[0, 0]
    angle = np.array([history.start for history in histories]) * frequency % (2 * np.pi)
    size, copies = padded(sample.sizes, length, 1), padded(sample.copies, length)
    has_positives = [any(2 in member.results for member in h.members) for h in histories]
    angle, positives, kinds = (padded(x, length) for x in (angle, has_positives, kinds))
    return Units(size, copies, angle, rows, results, positives, kinds)


def _listed(
    sample: Sample, units: dict[int, History], merges: bool
) -> tuple[Listed, dict[int, int], np.ndarray]:
    """The states of these units; where each unit's start; and the unit that stands for each.

    If it `merges` them, units of the same people share their states, which also get their edges.
    """
    standing: dict[Any, int] = {}
    kinds = np.arange(len(sample.histories))
    for unit, history in units.items():
        kinds[unit] = standing.setdefault(history.first_rows if merges else unit, unit)
    copies = np.bincount(kinds, sample.copies)
    compositions = [
        (tuple(counts.values()), tuple(counts))
        for counts in (Counter(units[unit].first_rows) for unit in standing.values())
    ]
    columns: dict[Any, tuple[np.ndarray, ...]] = {}
    for sizes, rows in set(compositions):
        counts, covariates = states_of(sizes).counts, sample.covariates[list(rows)]
        centred = (
            covariates - np.average(covariates, axis=0, weights=sizes)
            if covariates.size
            else covariates
        )
        columns[sizes, rows] = (
            counts.sum(axis=1),
            comb(sizes, counts).prod(axis=1),
            counts @ centred,
        )
    none = np.zeros(0, int), np.zeros(0), np.zeros((0, len(sample.effects)))
    parts = [none, *(columns[composition] for composition in compositions)]
    cases, ways, covariates = map(np.concatenate, zip(*parts, strict=True))
    lengths = np.array([len(part[0]) for part in parts[1:]], int)
    firsts, owner = (
        np.cumsum(lengths) - lengths,
        np.repeat(list(standing.values()), lengths).astype(int),
    )
    edges, blocks = PackedEdges(*np.zeros((5, 0), np.int32)), 0
    if merges:
        edges = exact.joined_edges(compositions, firsts)
        blocks = -(-len(edges.source) // BLOCK)
        edges = PackedEdges(
            *(padded(column, standard_length(blocks, 1, 2) * BLOCK) for column in edges)
        )
    length = standard_length(len(cases), 128, 2) if merges else standard_length(len(cases), 1024)
    fill = partial(padded, length=length)
    chains = Chains(fill(sample.sizes[owner]), fill(cases), edges, np.int32(blocks))
    listed = Listed(fill(owner), fill(copies[owner]), fill(ways), fill(covariates), chains)
    starts = dict(zip(standing.values(), firsts.tolist(), strict=True))
    return listed, {unit: starts[kinds[unit]] for unit in units}, kinds


def _settle(
    given: str, seasonal: bool, population: SampledPopulation, vector: Array
) -> tuple[Evaluation, tuple[Dynamics, Steady]]:
    """The evaluation but for the filters' part, and what the filters need."""
    process, values = Dynamics.of(vector, population.setting), named(vector)
    steady, force, threshold = population.solve(
        process, values["b"] if given == "b" else None, seasonal
    )
    b = values["b"] if given == "b" else steady.b
    levels = jnp.where(force == 0, 0, steady.levels)
    derived = {
        "b": b,
        "f": levels.mean(),
        "R_star": b / threshold,
        "share_home": steady.share_home,
        "outside_force": force,
    }
    # With no force only false positives are possible, which the limit of a faint one would hide.
    is_possible = (force != 0) | (values["specificity"] < 1) | ~population.units.has_positives
    logs = safe_log(steady.results * is_possible)
    infected = jnp.tensordot(population.setting.node_weights, steady.infected[:, 0], 1)
    found = Evaluation(logs, derived, lax.stop_gradient(infected), levels)
    return found, (process.under(steady.force), steady)


def _settle_with_slopes(
    given: str, seasonal: bool, population: SampledPopulation, vector: Array, tangents: Array
) -> Any:
    found, slopes = with_slopes(partial(_settle, given, seasonal, population), vector, tangents)
    return found, (slopes[0]._replace(infected=None), slopes[1])


_SETTLERS = {
    lists_all: quick_jit(0, 1, scatters=lists_all)(_settle_with_slopes)
    for lists_all in (False, True)
}


def _follow(seasonal: bool, span: tuple[Filter, Array, Array, Setting], state: Any) -> Array:
    (table, first, last, setting), (process, steady) = span, state

    def at_node(node: tuple[Array, Array, Array]) -> Array:
        exposure, infected, listed = node
        own = process.under(process.rates.force * exposure)
        start = steady._replace(infected=infected, listed=listed)
        return table.log_chances(first, last, own, start, setting.frequency if seasonal else None)

    nodes = process.exposures, steady.infected, steady.listed
    if len(process.exposures) == 1:
        return at_node(jax.tree.map(lambda x: x[0], nodes))
    return mixed(lax.map(at_node, nodes), setting.node_weights)


@quick_jit(0, scatters=True)
def _follow_with_slopes(seasonal: bool, span: Any, state: Any, tangents: Any) -> Any:
    return with_slopes(partial(_follow, seasonal, span), state, tangents)


def _follow_all(seasonal: bool, table: Filter, spans: Any, setting: Setting, state: Any) -> Array:
    return lax.map(lambda span: _follow(seasonal, (table, span[0], span[1], setting), state), spans)
