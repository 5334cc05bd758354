"""Tests of a parameter's value, and of a table of counts."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc, ndtr, rel_entr

REPLICATES = 1999


def boundary_p_value(statistic: float, idle: int = 0) -> float:
    """Of a likelihood ratio against a parameter's bound, at which it is 0 half the time.

    `idle` counts other parameters that have no meaning at that bound.
    """
    tail = chdtrc(1 + idle, statistic) + (chdtrc(idle, statistic) if idle else 0.0)
    return float(tail / 2) if statistic > 0 else 1.0


def score_p_value(
    scores: np.ndarray, fitted: np.ndarray, weights: np.ndarray, *, one_sided: bool
) -> float:
    """Of the score test for more parameters, from the scores of independent units.

    `scores` and `fitted` have a row for each unit, and a column for each new and each fitted
    parameter. Their variance is taken from the units' own. NaN if the fitted ones explain the new.
    """
    root = np.sqrt(weights)[:, None]
    scores, fitted = root * scores, root * fitted
    fitted = fitted / np.maximum(np.linalg.norm(fitted, axis=0), 1e-300)
    efficient = scores - fitted @ np.linalg.lstsq(fitted, scores, rcond=1e-7)[0]
    variance = efficient.T @ efficient
    if not np.linalg.eigvalsh(variance).min() > 1e-6 * (scores**2).sum() + 1e-9:
        return np.nan
    total = (root * efficient).sum(axis=0)
    if one_sided:
        return float(ndtr(-total[0] / np.sqrt(variance[0, 0])))
    return float(chdtrc(len(total), total @ np.linalg.solve(variance, total)))


def deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Over the last axis."""
    return 2 * rel_entr(observed, expected).sum(axis=-1)


def rank_p_value(statistic: float, simulated: np.ndarray) -> float:
    return float(np.count_nonzero(simulated >= statistic - 1e-6) + 1) / (len(simulated) + 1)


def table_p_value(
    observed: np.ndarray, chances: np.ndarray, scores: np.ndarray, on_row: Callable[[], None]
) -> float:
    """The rank of the deviance of multinomial rows, among those of tables drawn from the fit.

    Drawing them keeps the test valid where small counts spoil the chi-squared law. `scores` are the
    slopes of the cells' log chances in the parameters that were fitted to the table. The p-value
    is NaN if these are as many as the table has freedom.
    """
    totals = observed.sum(axis=1)
    expected = totals[:, None] * chances
    information = np.einsum("sc,sci,scj->ij", expected, scores, scores)
    freedom = (np.count_nonzero(expected, axis=1) - 1).clip(0).sum()
    if freedom <= (np.linalg.matrix_rank(information, rtol=1e-10) if information.size else 0):
        return np.nan
    generator = np.random.default_rng(0)
    deviances, pulls = np.zeros(REPLICATES), np.zeros((REPLICATES, scores.shape[2]))
    for total, chance, score in zip(totals, chances, scores, strict=True):
        if total:
            on_row()
            drawn = generator.multinomial(int(total), chance / chance.sum(), REPLICATES)
            deviances += deviance(drawn, total * chance)
            pulls += drawn @ score
    # Fitting each drawn table again would lower its deviance by its score statistic.
    deviances -= ((pulls @ np.linalg.pinv(information, rtol=1e-10)) * pulls).sum(axis=1)
    return rank_p_value(deviance(observed, expected).sum(), deviances)
