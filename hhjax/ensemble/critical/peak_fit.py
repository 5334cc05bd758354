"""The peak of a curve of `chi`, from a quartic in `log b` through `log chi`, and its errors."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from hhjax.ensemble.critical.curve import CurvePoint
from hhjax.ensemble.scatter import BIASES_COVERED

_DEGREE = 4
# The quartic's bias is at most this times the half-width of its points and the square of their
# depth. It is twice the worst that exact curves show: random mixing, a star and a ring.
SHAPE_BIAS = 0.6


class PeakFit(NamedTuple):
    """All but `chi` and `depth` are in `log b`."""

    log_b: float
    chi: float
    chi_se: float
    depth: float  # the fall of log chi from the middle of the points to their ends
    noise: float  # infinite unless the curve clearly bends down at a peak among the points
    shape_bias: float  # as a smooth curve has
    misfit: float  # what a polynomial of two more degrees shows besides
    sampling_bias: float  # from the finite time

    @property
    def systematic(self) -> float:
        return math.hypot(self.shape_bias, self.misfit, self.sampling_bias)

    @property
    def se(self) -> float:
        return math.hypot(self.noise, self.systematic)


def _response(places: np.ndarray, degree: int, at: float, order: int) -> np.ndarray:
    """Of a derivative of the fitted polynomial, to each point's height."""
    solver = np.linalg.pinv(polynomial.polyvander(places, degree))
    return np.asarray(polynomial.polyval(at, polynomial.polyder(solver, order)))


def _highest(coefficients: np.ndarray) -> float:
    turns = polynomial.polyroots(polynomial.polyder(coefficients))
    places = np.r_[-1, 1, turns.real[(abs(turns.imag) < 1e-9) & (abs(turns.real) < 1)]]
    return float(places[polynomial.polyval(places, coefficients).argmax()])


def _beyond_noise(value: float, noise: float) -> float:
    return math.sqrt(max(value**2 - noise**2, 0))


def _drift_in_b(curve: CurvePoint) -> float:
    """The change of `log b` that would move `f` as far as it drifts."""
    slope = polynomial.polyfit(curve.log_b, np.log(curve.f), 1)[1]
    noise = np.linalg.norm(curve.drift_se) / curve.drift.size
    return _beyond_noise(curve.drift.mean(), noise) / max(slope, 1e-3)


def fit_peak(curve: CurvePoint) -> PeakFit:
    """The points have equal weights, since their own errors are correlated with their heights."""
    centre = (curve.log_b[-1] + curve.log_b[0]) / 2
    width = (curve.log_b[-1] - curve.log_b[0]) / 2
    places = (curve.log_b - centre) / width
    heights = np.log(curve.chi)
    top = _highest(polynomial.polyfit(places, heights, _DEGREE))
    value, slope, bend = (_response(places, _DEGREE, top, order) for order in range(3))

    def noise(response: np.ndarray) -> float:
        return float(np.linalg.norm(response * curve.noise))

    curvature = -bend @ heights
    is_clear = abs(top) < 1 and curvature > 3 * noise(bend)
    scale = width / curvature if is_clear else 0.0  # from a change of slope to a shift of the peak
    finer = _response(places, _DEGREE + 2, top, 1) - slope
    depth = -polynomial.polyfit(places, heights, 2)[2]
    chi = math.exp(value @ heights)
    shared = np.sqrt(np.maximum((curve.chi_se / curve.chi) ** 2 - curve.noise**2, 0)).mean()
    return PeakFit(
        log_b=centre + width * top,
        chi=chi,
        chi_se=chi * math.hypot(noise(value), shared, SHAPE_BIAS * abs(depth) ** 3),
        depth=depth,
        noise=scale * noise(slope) if is_clear else math.inf,
        shape_bias=SHAPE_BIAS * width * depth**2,
        misfit=scale * _beyond_noise(finer @ heights, 2 * noise(finer)),
        sampling_bias=BIASES_COVERED * math.hypot(scale * slope @ curve.bias, _drift_in_b(curve)),
    )
