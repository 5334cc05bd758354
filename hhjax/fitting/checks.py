"""Whether the fitted model describes the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import rel_entr, softmax

from hhjax.fitting.data import Accuracy, People, consecutive_results
from hhjax.fitting.landscape import Landscape, Point
from hhjax.model import pair_rate

REPLICATES = 1999
STRATUM_SECONDS, GAP_SECONDS = 1e-3, 3e-4
RESULT_PAIRS = (
    "negative, negative",
    "negative, positive",
    "positive, negative",
    "positive, positive",
)


class Goodness(NamedTuple):
    expected: np.ndarray
    deviance: float
    p_value: float


def goodness_of_fit(landscape: Landscape, peak: Point) -> Goodness:
    """The deviance of the observed table, ranked among those of tables drawn from the fit.

    Drawing them keeps the test valid where small counts spoil the chi-squared law. The p-value is
    NaN if the fit has as many parameters as the table has freedom.
    """
    observed = landscape.problem.likelihood.observed
    chances = np.clip(landscape.chances(peak.z), 0, 1)
    totals = observed.sum(axis=1)
    expected = totals[:, None] * chances
    deviance = 2 * rel_entr(observed, expected).sum()
    scores = _scores(landscape, peak, chances)
    information = np.einsum("sc,sci,scj->ij", expected, scores, scores)
    freedom = (np.count_nonzero(expected, axis=1) - 1).clip(0).sum()
    if freedom <= (np.linalg.matrix_rank(information, rtol=1e-10) if information.size else 0):
        return Goodness(expected, deviance, np.nan)

    generator = np.random.default_rng(0)
    deviances, pulls = np.zeros(REPLICATES), np.zeros((REPLICATES, scores.shape[2]))
    for total, chance, score in zip(totals, chances, scores, strict=True):
        if not total:
            continue
        landscape.runner.beat(STRATUM_SECONDS)
        drawn = generator.multinomial(int(total), chance / chance.sum(), REPLICATES)
        deviances += 2 * rel_entr(drawn, total * chance).sum(axis=1)
        pulls += drawn @ score
    # Fitting each drawn table again would lower its deviance by its score statistic.
    deviances -= ((pulls @ np.linalg.pinv(information, rtol=1e-10)) * pulls).sum(axis=1)
    as_bad = np.count_nonzero(deviances >= deviance - 1e-6)
    return Goodness(expected, deviance, (as_bad + 1) / (REPLICATES + 1))


def _scores(landscape: Landscape, peak: Point, chances: np.ndarray) -> np.ndarray:
    """Slopes of the cells' log chances, along the coordinates that were fitted to this table."""
    problem, box = landscape.problem, landscape.box
    # Where other visits or other groups shaped a parameter too, leaving it out is conservative.
    own = np.array(
        [not problem.followed and name not in problem.shared for name in problem.free], dtype=bool
    )
    fitted = np.flatnonzero(own & (box.low < peak.z) & (peak.z < box.high))
    slopes = np.zeros((*chances.shape, len(fitted)))
    for column, axis in enumerate(fitted.tolist()):
        before, after = landscape.neighbours(peak.z, axis)
        change = landscape.chances(after) - landscape.chances(before)
        slopes[..., column] = change / (after - before)[axis]
    return slopes / np.where(chances > 0, chances, np.inf)[..., None]


def result_pairs(
    people: People, accuracy: Accuracy, peak: Point, beat: Callable[[float], None] = lambda _: None
) -> tuple[np.ndarray, np.ndarray]:
    """The observed and expected numbers of RESULT_PAIRS among a person's consecutive tests."""
    sizes, gaps, earlier, later = consecutive_results(people).T
    observed = np.bincount((2 * earlier + later).astype(int), minlength=4)
    states = np.zeros((2, 2))
    for size in np.unique(sizes).astype(int).tolist():
        steady, generator = _one_member(size, peak)
        for gap, count in zip(*np.unique(gaps[sizes == size], return_counts=True), strict=True):
            beat(GAP_SECONDS)
            joint = steady[:, None] * expm(generator * gap)
            states += count * joint.reshape(2, size, 2, size).sum(axis=(1, 3))
    sensitivity, specificity = accuracy
    reading = np.array([[specificity, 1 - specificity], [1 - sensitivity, sensitivity]])
    return observed, (reading.T @ states @ reading).ravel()


def _one_member(n: int, peak: Point) -> tuple[np.ndarray, np.ndarray]:
    """The steady state and generator of (one member's state, the number of others infected)."""
    w, b, gamma, exponent, f = map(peak.quantity, ("w", "b", "gamma", "exponent", "f"))
    pair, force = float(pair_rate(w, n, exponent)), b * f
    own, others = np.divmod(np.arange(2 * n), n)
    infected = own + others
    pressure = infected * pair + force
    generator = np.diag(((n - 1 - others) * pressure)[:-1], 1) + np.diag(others[1:] * gamma, -1)
    generator += np.diag(pressure[:n], n) + gamma * np.eye(2 * n, k=-n)
    with np.errstate(divide="ignore"):
        rises = np.log(np.arange(n, 0, -1) * pressure[:n] / (gamma * np.arange(1, n + 1)))
    counts = softmax(np.cumsum([0, *rises]))
    steady = counts[infected] * np.where(own, infected, n - infected) / n
    return steady, generator - np.diag(generator.sum(axis=1))
