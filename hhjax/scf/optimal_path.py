"""The likeliest path from the endemic state to extinction, under random mixing.

Households meet only through the force `h(t)`. With a multiplier `g(t)` that holds `h` to `b f`, the
action is the stationary value of

    -(mean over households of log Z[h, g]) - (mean size / b) * (integral of g h dt),

where `Z` is as in `tilted`. The process is self-dual, so `g(t) = h(-t)`, which leaves one unknown
function however many sizes there are, and pins the path in time. Newton's method finds it, on
finer and finer elements until the action settles. Rates are in units of `gamma`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from hhjax.scf.population import Population
from hhjax.scf.tilted import NODES, POSITIONS, WEIGHTS, Tilted

_ELEMENTS = (12, 24, 48, 96, 192)
_ROUGH_ELEMENTS = 48  # the most on which to look for a first path
_RELAXATIONS = 24  # the time that the path is given on either side of its middle
_SETTLED = 1e-6  # the relative change of the action in the last refinement, far above its error
_NEWTON_STEPS = 30
_EASINGS = 4  # how often the search for a first guess may halve log R*


class _Scales(NamedTuple):
    force: float  # in the endemic state
    slowest: float  # about the rate at which that state relaxes, and no more
    fastest: float  # about the rate at which the force falls

    @classmethod
    def of(cls, population: Population) -> "_Scales":
        root = math.log(population.b * population.level())
        margin = (population.log_gain(root - 1e-3) - population.log_gain(root + 1e-3)) / 2e-3
        slowest = margin / max(map(_lingering, population.chances(math.exp(root))))
        return cls(math.exp(root), slowest, max(slowest, math.exp(root)))

    def edges(self, elements: int) -> np.ndarray:
        """Close together near time 0, and ever further apart on both sides."""
        reach = math.asinh(_RELAXATIONS * self.fastest / self.slowest)
        return np.sinh(reach * np.linspace(-1, 1, elements + 1)) / self.fastest


def _lingering(chances: np.ndarray) -> float:
    """The most infected time that one more case adds to a household under a fixed force."""
    k = np.arange(len(chances))
    flows = np.outer(chances, chances) * (k - k[:, None])
    return max(flows[:j, j:].sum() / (j * chances[j]) for j in k[1:] if chances[j] > 1e-280)


class Path(NamedTuple):
    population: Population
    scales: _Scales
    edges: np.ndarray
    force: np.ndarray  # at each node, in order of time
    households: list[Tilted]  # for each size

    @classmethod
    def through(
        cls, population: Population, scales: _Scales, edges: np.ndarray, force: np.ndarray
    ) -> "Path":
        fields = force[::-1].reshape(-1, NODES), force.reshape(-1, NODES)
        households = [
            Tilted.solve(w, chances, np.diff(edges), *fields)
            for w, chances in zip(population.w, population.chances(scales.force), strict=True)
        ]
        return cls(population, scales, edges, force, households)

    @property
    def weights(self) -> np.ndarray:
        """For an integral over time."""
        return np.outer(np.diff(self.edges), WEIGHTS).ravel()

    @property
    def _coupling(self) -> np.ndarray:
        return self.population.mean_size / self.population.b * self.weights

    @property
    def _overlap(self) -> float:
        return float(self._coupling @ (self.force * self.force[::-1]))

    @property
    def action(self) -> float:
        logs = [household.log_mean for household in self.households]
        return -float(self.population.shares @ logs) - self._overlap

    @property
    def gradient(self) -> np.ndarray:
        """Of the action, in each `w` and then `b`. It is stationary, so the path may stay put."""
        slopes = [household.slope_in_w() for household in self.households]
        return np.append(-self.population.shares * slopes, self._overlap / self.population.b)

    def _mean(self, quantity: Callable[[Tilted], np.ndarray]) -> Any:
        pairs = zip(self.population.shares, self.households, strict=True)
        return sum(share * quantity(household) for share, household in pairs)

    def residual(self) -> np.ndarray:
        """At each node, the force less `b f`, over the endemic force."""
        by_g, by_h = self._mean(Tilted.slopes)
        excess = self.force[::-1] + (by_g + by_h[::-1]) / (2 * self._coupling)
        return excess / self.scales.force

    def jacobian(self) -> np.ndarray:
        both = self._mean(Tilted.curvatures)
        rows = both[0] + both[1, ::-1]
        slopes = (rows[:, 0] + rows[:, 1, ::-1]) / (2 * self._coupling[:, None])
        return (slopes + np.eye(len(slopes))[::-1]) / self.scales.force


def _times(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1, None] + np.outer(np.diff(edges), POSITIONS)).ravel()


def _newton(path: Path) -> Path | None:
    """Steps are cut until the next one, by the same Jacobian, would be shorter."""
    for _ in range(_NEWTON_STEPS):
        jacobian = path.jacobian()
        if not np.isfinite(jacobian).all():
            return None
        inverse = np.linalg.inv(jacobian)
        step = -inverse @ path.residual()
        length = np.linalg.norm(step)
        for cut in 0.5 ** np.arange(7):
            trial = Path.through(*path[:3], path.force + cut * step)
            if np.abs(step).max() < 1e-6 * path.scales.force:
                return trial
            if np.linalg.norm(inverse @ trial.residual()) < (1 - cut / 4) * length:
                break
        else:
            return None
        path = trial
    return None


def _refined(
    population: Population, scales: _Scales, elements: int, guide: Path | None
) -> Path | None:
    """The path on this many elements, from one like it or from a logistic fall."""
    edges = scales.edges(elements)
    if guide is None:
        rates = np.geomspace(scales.slowest, max(population.sizes) * scales.fastest, 5)
        shapes = expit(-np.outer(rates, _times(edges)))
    else:
        places = [_times(np.linspace(0, 1, len(each))) for each in (edges, guide.edges)]
        shapes = np.interp(places[0], places[1], guide.force / guide.scales.force)[None]
    starts = [Path.through(population, scales, edges, scales.force * shape) for shape in shapes]
    misfits = np.nan_to_num([np.abs(start.residual()).max() for start in starts], nan=np.inf)
    path = _newton(starts[int(misfits.argmin())])
    if path is None:
        return None
    # Other stationary paths wander to and fro, or leave the range of a force.
    falls = np.abs(np.diff(path.force)).sum() < 1.2 * scales.force
    return path if falls and path.action > 0 else None


def _rough(population: Population, elements: int, easings: int) -> Path | None:
    """A first path; if need be, by way of one nearer the threshold."""
    scales = _Scales.of(population)
    if (path := _refined(population, scales, elements, None)) or not easings:
        return path
    span = population.log_reproduction_number / 2
    path = _rough(population._replace(b=population.b * math.exp(-span)), elements, easings - 1)
    for remaining in np.linspace(span, 0, 5)[1:]:
        nearer = population._replace(b=population.b * math.exp(-remaining))
        path = path and _refined(nearer, _Scales.of(nearer), elements, path)
    return path


def _settled(population: Population) -> tuple[Path, Path] | None:
    coarse = None
    for elements in _ELEMENTS:
        fine = coarse and _refined(population, coarse.scales, elements, coarse)
        if coarse and fine and abs(fine.action - coarse.action) < _SETTLED * fine.action:
            ends = fine.force[[0, -1]] / fine.scales.force - [1, 0]
            return (coarse, fine) if np.abs(ends).max() < 1e-4 else None
        if fine is None and elements > _ROUGH_ELEMENTS:
            return None
        coarse = fine or _rough(population, elements, _EASINGS)
    return None


def find(population: Population) -> tuple[Path, np.ndarray] | None:
    """Above the threshold: the path and the action's gradient, or None if the solve fails.

    An entry of the gradient that has not settled along with the action is NaN.
    """
    with np.errstate(all="ignore"):
        try:
            paths = _settled(population)
        except (ArithmeticError, ValueError):  # rates so far apart that a scale or a pivot is lost
            return None
    if paths is None:
        return None
    coarse, fine = (path.gradient for path in paths)
    return paths[1], np.where(np.abs(fine - coarse) <= 1e-3 * np.abs(fine), fine, np.nan)
