"""Whether the fitted model describes the data, and what the data ask for beside it."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hhjax.household import States, steady_state
from hhjax.inference.hypotheses import deviance, rank_p_value, score_p_value, table_p_value
from hhjax.likelihood.data import YEAR, covers
from hhjax.likelihood.estimate import Fitted
from hhjax.likelihood.parameters import PARAMETERS, factor_masks
from hhjax.likelihood.process import Dynamics, Setting
from hhjax.likelihood.sample import Sample
from hhjax.likelihood.simulation import simulated_visits

RESULT_PAIRS = (
    "negative, negative",
    "negative, positive",
    "positive, negative",
    "positive, positive",
)
EXTENSIONS = ("exponent", "spread", "season")
SEASON_BINS = 12
_SIMULATED_RESULTS = 1_000_000  # about, over all replicates
_STEP = 1e-3  # of a difference for a score


class WorstHousehold(NamedTuple):
    """The one whose positives at all its visits lie the most standard deviations from the mean."""

    unit: int
    tested: int
    positive: int
    expected: float
    p_value: float  # of any household lying so far out


class Goodness(NamedTuple):
    expected: np.ndarray  # (stratum, positives)
    deviance: float
    p_value: float
    pairs: np.ndarray  # observed and expected, of each of RESULT_PAIRS
    season: np.ndarray  # tested, positive and expected, in equal parts of the period
    household: WorstHousehold | None = None  # with repeat visits


def goodness_of_fit(fit: Fitted) -> Goodness:
    """Of the table of the positives at every visit.

    If its rows are multinomial, tables are drawn from them. Otherwise whole studies are simulated,
    and are not fitted again, which makes the test conservative.
    """
    problem, sample, counts = (
        fit.problem,
        fit.problem.likelihood.sample,
        fit.problem.likelihood.counts,
    )
    totals = counts.observed.sum(axis=1, keepdims=True)
    if not fit.converged:
        pairs = np.array([_observed_pairs(sample), np.full(4, np.nan)])
        return Goodness(
            np.nan * counts.observed, np.nan, np.nan, pairs, np.full((3, SEASON_BINS), np.nan)
        )
    by_count = sample is None or not (sample.effects or sample.period)
    if sample is None or (by_count and not sample.has_visits):
        chances = _chances(fit, fit.maximum.z)
        p_value = table_p_value(
            counts.observed,
            chances,
            _cell_scores(fit, chances),
            lambda: problem.runner.report(1e-3),
        )
        statistic = deviance(counts.observed, totals * chances).sum()
        return Goodness(totals * chances, statistic, p_value, np.zeros((2, 4)), np.empty((3, 0)))
    process = _process(fit, sample)
    if sample.has_visits or sample.period or factor_masks(sample.effects)[:2].any():
        tables, pairs, season, household = _simulated(fit, sample, process)
        # With the data among them, no cell that was observed has an expectation of 0.
        expected = totals * _chances(fit, fit.maximum.z) if by_count else tables.mean(axis=0)
    else:
        tables, expected = _drawn(fit), totals * _chances(fit, fit.maximum.z)
        pairs, season, household = np.zeros((2, 4)), np.empty((3, 0)), None
    if by_count and not fit.maximum.quantities["spread"]:
        pairs[1] = _expected_pairs(sample, process)
    statistics = deviance(tables, expected).sum(axis=1)
    p_value = rank_p_value(statistics[0], statistics[1:])
    return Goodness(expected, statistics[0], p_value, pairs, season, household)


def _observed_pairs(sample: Sample | None) -> np.ndarray:
    pairs = np.zeros(4)
    for history in sample.histories if sample else ():
        for member in history.members:
            for earlier, later in pairwise(filter(None, member.results)):
                pairs[2 * earlier + later - 3] += history.copies
    return pairs


def _process(fit: Fitted, sample: Sample) -> Dynamics:
    vector = np.array([fit.maximum.quantities[name] for name in fit.problem.defaults])
    frequency = 2 * np.pi / (sample.period or YEAR)
    setting = Setting(sample.covariates, factor_masks(sample.effects), 0.0, 1.0, frequency)
    process = Dynamics.of(vector, setting, np)
    return process.under(max(process.rates.force, 1e-100))  # a force of 0 has no logarithm


def _accuracy(fit: Fitted, z: np.ndarray) -> tuple[float, float]:
    values = dict(zip(PARAMETERS, fit.problem.vector(z)[0], strict=False))
    return values["sensitivity"], values["specificity"]


def _chances(fit: Fitted, z: np.ndarray) -> np.ndarray:
    infected = fit.problem.evaluate(z)[0].infected
    return fit.problem.likelihood.counts.chances(infected, *_accuracy(fit, z))


def _fitted_axes(fit: Fitted) -> np.ndarray:
    """Those inside the box. Where other groups shaped one too, leaving it out is conservative."""
    box, z = fit.problem.box, fit.maximum.z
    return np.flatnonzero(
        ~np.isin(fit.problem.free, fit.problem.shared) & (box.low < z) & (z < box.high)
    )


def _cell_scores(fit: Fitted, chances: np.ndarray) -> np.ndarray:
    """Slopes of the cells' log chances, along the coordinates that were fitted to this table."""
    axes, objective = _fitted_axes(fit).tolist(), fit.problem.objective()
    slopes = np.zeros((*chances.shape, len(axes)))
    for column, axis in enumerate(axes):
        before, after = objective.neighbours(fit.maximum.z, axis)
        slopes[..., column] = (_chances(fit, after) - _chances(fit, before)) / (after - before)[
            axis
        ]
    return slopes / np.where(chances > 0, chances, np.inf)[..., None]


def _replicates(work: float) -> int:
    return next((n for n in (1999, 999, 499) if n * work <= _SIMULATED_RESULTS), 199)


def _drawn(fit: Fitted) -> np.ndarray:
    """The table and its replicates, for like people seen once whose exposures differ."""
    counts, z = fit.problem.likelihood.counts, fit.maximum.z
    reporting, infected = counts.reporting(*_accuracy(fit, z)), fit.problem.evaluate(z)[0].infected
    tables = np.zeros((1 + _replicates(len(counts.unit)), *counts.observed.shape))
    tables[0], generator = counts.observed, np.random.default_rng(0)
    for stratum, unit, copies in zip(counts.stratum, counts.unit, counts.copies, strict=True):
        fit.problem.runner.report(1e-4)
        width = counts.size[stratum] + 1
        chances = reporting[stratum, :, :width] @ infected[unit, :width]
        tables[1:, stratum] += generator.multinomial(
            copies, chances / chances.sum(), len(tables) - 1
        )
    return tables


def _simulated(fit: Fitted, sample: Sample, process: Dynamics) -> tuple[Any, ...]:
    """The table and its replicates; and the `pairs`, `season` and `household` of `Goodness`."""
    counts = fit.problem.likelihood.counts
    replicates = _replicates(counts.results.sum())
    strata = np.zeros((counts.size.max() + 1,) * 2, int)
    strata[counts.size, counts.tested] = np.arange(len(counts.size))
    tables, pairs = np.zeros((replicates + 1, *counts.observed.shape)), np.zeros((2, 4))
    season = np.zeros((3, SEASON_BINS if sample.period else 0))
    spread, report = fit.maximum.quantities["spread"], lambda: fit.problem.runner.report(5e-3)
    batches: list[tuple[np.ndarray, np.ndarray]] = []  # of units, and their positives in all
    for visit in simulated_visits(sample, process, spread, replicates, report):
        tested, positives = visit.is_tested.sum(axis=0), visit.is_positive.sum(axis=0)
        stratum = strata[len(visit.is_tested), tested]
        np.add.at(tables, (np.arange(replicates + 1)[None], stratum[:, None], positives), 1)
        if sample.period:
            bins = (visit.time % sample.period * SEASON_BINS / sample.period).astype(int)
            columns = tested, positives[:, 0], positives[:, 1:].mean(axis=1)
            season += [np.bincount(bins % SEASON_BINS, x, SEASON_BINS) for x in columns]
        if not visit.number:
            last, has_last = np.zeros_like(visit.is_positive), np.zeros_like(visit.is_tested)
            batches.append((visit.unit, np.zeros(positives.shape, np.int32)))
        batches[-1][1][: len(positives)] += positives
        last, has_last = last[:, : len(tested)], has_last[:, : len(tested)]
        codes = (2 * last.view(np.int8) + visit.is_positive)[has_last & visit.is_tested]
        pairs[0] += np.bincount(codes[:, 0], minlength=4)
        pairs[1] += np.bincount(codes[:, 1:].ravel(), minlength=4) / replicates
        last = np.where(visit.is_tested[..., None], visit.is_positive, last)
        has_last = has_last | visit.is_tested
    return tables, pairs, season, _worst_household(sample, batches) if sample.has_visits else None


def _worst_household(
    sample: Sample, batches: list[tuple[np.ndarray, np.ndarray]]
) -> WorstHousehold:
    """The positives are (household, replicate), and replicate 0 is the data."""
    farthest, candidates = np.zeros(batches[0][1].shape[1]), []
    for units, positives in batches:
        means = positives.mean(axis=1, keepdims=True)
        # The added variance keeps one positive, where few are expected, from standing out.
        misfit = np.abs(positives - means) / np.sqrt(positives.var(axis=1, keepdims=True) + 0.25)
        farthest = np.maximum(farthest, misfit.max(axis=0))
        row = misfit[:, 0].argmax()
        candidates.append(
            (misfit[row, 0], units[row], positives[row, 0], positives[row, 1:].mean())
        )
    _, unit, positive, expected = max(candidates)
    tested = int(np.count_nonzero(sample.histories[unit].results))
    return WorstHousehold(unit, tested, positive, expected, rank_p_value(farthest[0], farthest[1:]))


def _expected_pairs(sample: Sample, process: Dynamics) -> np.ndarray:
    """Exactly, among like people under a constant force."""
    from scipy.linalg import expm  # slow to import

    gaps: dict[int, dict[float, int]] = {}
    for history in sample.histories:
        own, times = gaps.setdefault(history.size, {}), history.times.tolist()
        for member in history.members:
            tests = (time for time, result in zip(times, member.results, strict=True) if result)
            for earlier, later in pairwise(tests):
                gap = float(f"{later - earlier:.9g}")
                own[gap] = own.get(gap, 0) + history.copies
    joint = np.zeros((2, 2))
    for size, copies in gaps.items():
        rates, states = process.rates_of(size, ()), States.of([1, size - 1])
        cases = states.cases
        steady = steady_state(States.of(size), rates)[cases]
        steady = steady * np.where(states.counts[:, 0], cases, size - cases) / size
        generator = states.generator(rates)
        for gap, count in copies.items():
            moved = steady[:, None] * expm(gap * generator)
            joint += count * moved.reshape(2, size, 2, size).sum(axis=(1, 3))
    reading = process.accuracy[:, 1:]
    return (reading.T @ joint @ reading).ravel()


def score_tests(fit: Fitted) -> np.ndarray:
    """The p-value for each of EXTENSIONS, or NaN if the fit has it or the data cannot show it.

    Each household's score is a difference of the program that the fit has compiled already.
    """
    problem, maximum, sample = fit.problem, fit.maximum, fit.problem.likelihood.sample
    p_values = dict.fromkeys(EXTENSIONS, np.nan)
    if sample is None or fit.region is None or fit.doubt or problem.likelihood.withheld:
        return np.array(list(p_values.values()))
    values = {name: maximum.quantities[name] for name in problem.defaults}
    tangents = np.array([maximum.slopes[name] for name in values]).T

    def units(**changes: float) -> tuple[np.ndarray, np.ndarray]:
        vector = np.array(list((values | changes).values()))
        found = problem.likelihood.evaluate("outside_force", vector, tangents, problem.runner)
        return found[0].units, found[1].units

    centre, slopes = units()
    box, z = problem.box, maximum.z
    fitted = slopes[(box.low < z) & (z < box.high)].T

    def test(scores: list[np.ndarray], one_sided: bool) -> float:
        if not np.isfinite(scores).all():
            return np.nan
        return score_p_value(np.transpose(scores), fitted, sample.copies, one_sided=one_sided)

    taken = (*problem.free, *problem.fixed)
    if "exponent" not in taken and values["w"] > 0 and len(set(sample.sizes) - {1}) > 1:
        up, down = (units(exponent=step)[0] for step in (_STEP, -_STEP))
        p_values["exponent"] = test([(up - down) / (2 * _STEP)], one_sided=True)
    if "spread" not in taken:
        # The slope in the variance of a factor of mean 1 is half the second derivative.
        force = values["outside_force"]
        up, down = (units(outside_force=force * (1 + s))[0] - centre for s in (_STEP, -_STEP))
        p_values["spread"] = test([(np.expm1(up) + np.expm1(down)) / _STEP**2], one_sided=True)
    if not sample.period and covers(np.concatenate([h.times for h in sample.histories]), YEAR):
        moved = [units(season_amplitude=1e-6, season_peak=t)[0] for t in (0.0, YEAR / 4)]
        p_values["season"] = test([(logs - centre) / 1e-6 for logs in moved], one_sided=False)
    return np.array(list(p_values.values()))
