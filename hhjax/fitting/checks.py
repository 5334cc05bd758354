"""Whether the fitted model describes the data."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import rel_entr

from hhjax.fitting.data import Accuracy, People, consecutive_results
from hhjax.fitting.landscape import Landscape, Point
from hhjax.fitting.likelihood import Steady
from hhjax.model import pair_rate
from hhjax.scf.household import log_distribution

REPLICATES = 1999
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
        drawn = generator.multinomial(int(total), chance / chance.sum(), REPLICATES)
        deviances += 2 * rel_entr(drawn, total * chance).sum(axis=1)
        pulls += drawn @ score
    # Fitting each drawn table again would lower its deviance by its score statistic.
    deviances -= ((pulls @ np.linalg.pinv(information, rtol=1e-10)) * pulls).sum(axis=1)
    as_bad = np.count_nonzero(deviances >= deviance - 1e-6)
    return Goodness(expected, deviance, (as_bad + 1) / (REPLICATES + 1))


def _scores(landscape: Landscape, peak: Point, chances: np.ndarray) -> np.ndarray:
    """Slopes of the cells' log chances, along the coordinates that were fitted to this table."""
    likelihood, box = landscape.problem.likelihood, landscape.box
    fitted = np.flatnonzero((box.low < peak.z) & (peak.z < box.high))
    if isinstance(likelihood, Steady) and likelihood.followed:
        fitted = fitted[:0]  # other visits shaped the fit too; allowing for none is conservative
    slopes = np.zeros((*chances.shape, len(fitted)))
    for column, axis in enumerate(fitted.tolist()):
        before, after = landscape.neighbours(peak.z, axis)
        change = landscape.chances(after) - landscape.chances(before)
        slopes[..., column] = change / (after - before)[axis]
    return slopes / np.where(chances > 0, chances, np.inf)[..., None]


def result_pairs(people: People, accuracy: Accuracy, peak: Point) -> tuple[np.ndarray, np.ndarray]:
    """The observed and expected numbers of RESULT_PAIRS among a person's consecutive tests."""
    sizes, gaps, earlier, later = consecutive_results(people).T
    observed = np.bincount((2 * earlier + later).astype(int), minlength=4)
    states = np.zeros((2, 2))
    for size in np.unique(sizes).astype(int).tolist():
        steady, generator = _one_member(size, peak)
        for gap, count in zip(*np.unique(gaps[sizes == size], return_counts=True), strict=True):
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
    counts = np.exp(log_distribution(n, pair, force, gamma))
    steady = counts[infected] * np.where(own, infected, n - infected) / n
    return steady, generator - np.diag(generator.sum(axis=1))
