"""A straight line through as many of the leading points as it fits."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc


class Line(NamedTuple):
    intercept: float = math.nan
    intercept_se: float = math.nan
    slope: float = math.nan
    slope_se: float = math.nan
    points: int = 0
    fits: bool = False

    def allowing_for(self, x: np.ndarray, omitted: np.ndarray, se: np.ndarray) -> "Line":
        """With errors that include the pull of a term that the line leaves out."""
        used = slice(self.points)
        (on_intercept, on_slope), *_ = _least_squares(x[used], omitted[used], se[used], 1)
        return self._replace(
            intercept_se=math.hypot(self.intercept_se, on_intercept),
            slope_se=math.hypot(self.slope_se, on_slope),
        )


def _least_squares(
    x: np.ndarray, y: np.ndarray, se: np.ndarray, degree: int
) -> tuple[np.ndarray, ...]:
    """Coefficients from the constant up, their errors, and the sum of squared residuals."""
    scales = np.abs(x).max() ** np.arange(degree + 1)
    design = np.vander(x, degree + 1, increasing=True) / scales / se[:, None]
    solver = np.linalg.pinv(design)
    coefficients = solver @ (y / se)
    misfit = np.square(design @ coefficients - y / se).sum()
    return coefficients / scales, np.linalg.norm(solver, axis=1) / scales, misfit


def _is_straight(x: np.ndarray, y: np.ndarray, se: np.ndarray) -> bool:
    (*_, bend), (*_, bend_se), _ = _least_squares(x, y, se, 2)
    return abs(bend) < 2.5 * bend_se and chdtrc(len(x) - 2, _least_squares(x, y, se, 1)[2]) > 0.01


def fit_leading(x: np.ndarray, y: np.ndarray, se: np.ndarray) -> Line:
    """The points come in order of trust: the line's form holds best at the first.

    It takes the longest run from the first that shows no bend or misfit, less that run's last
    point, where a bend just too small to detect would bias it most. Misfit widens the errors.
    """
    if len(x) < 2:
        return Line()
    straight = [
        count for count in range(3, len(x) + 1) if _is_straight(x[:count], y[:count], se[:count])
    ]
    count = max(straight, default=min(3, len(x)))
    count -= 3 < count < len(x)
    (intercept, slope), errors, misfit = _least_squares(x[:count], y[:count], se[:count], 1)
    errors = errors * math.sqrt(max(misfit / max(count - 2, 1), 1))
    return Line(intercept, errors[0], slope, errors[1], count, bool(straight))
