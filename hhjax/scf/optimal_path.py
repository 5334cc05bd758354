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

from hhjax.household import Rates, States, steady_state
from hhjax.scf.size_mix import SizeMix
from hhjax.scf.tilted import NODES, POSITIONS, WEIGHTS, Tilted

_ELEMENTS = (12, 24, 48, 96, 192)
_ROUGH_ELEMENTS = 48  # the most on which to look for a first path
_RELAXATIONS = 24  # the time that the path is given on either side of its middle
_SETTLED = 1e-6  # the relative change of the action in the last refinement, far above its error
_NEWTON_STEPS = 30
_HALVINGS = 4  # how often the search for a first guess may halve log R*


class _PathScales(NamedTuple):
    force: float  # in the endemic state
    slowest: float  # about the rate at which that state relaxes, and no more
    fastest: float  # about the rate at which the force falls

    @classmethod
    def of(cls, mix: SizeMix) -> "_PathScales":
        root = math.log(mix.b * mix.level())
        margin = (mix.log_gain(root - 1e-3) - mix.log_gain(root + 1e-3)) / 2e-3
        households = mix.households(math.exp(root))
        slowest = margin / max(_added_infected_time(*household) for household in households)
        return cls(math.exp(root), slowest, max(slowest, math.exp(root)))

    def edges(self, elements: int) -> np.ndarray:
        """Close together near time 0, and ever further apart on both sides."""
        reach = math.asinh(_RELAXATIONS * self.fastest / self.slowest)
        return np.sinh(reach * np.linspace(-1, 1, elements + 1)) / self.fastest


def _added_infected_time(states: States, rates: Rates) -> float:
    """About the most infected time that one more case adds to a household under a fixed force."""
    chances = steady_state(states, rates)
    k = states.cases
    excess = np.outer(chances, chances) * (k - k[:, None])
    flows = chances[:, None] * states.rate_matrix(rates)
    return max(excess[:j, j:].sum() / flows[j:, :j].sum() for j in k[1:] if chances[j] > 1e-280)


class Path(NamedTuple):
    mix: SizeMix
    scales: _PathScales
    edges: np.ndarray
    force: np.ndarray  # at each node, in order of time
    households: list[Tilted]  # for each size

    @classmethod
    def through(
        cls, mix: SizeMix, scales: _PathScales, edges: np.ndarray, force: np.ndarray
    ) -> "Path":
        fields = force[::-1].reshape(-1, NODES), force.reshape(-1, NODES)
        households = [
            Tilted.solve(*household, np.diff(edges), *fields)
            for household in mix.households(scales.force)
        ]
        return cls(mix, scales, edges, force, households)

    @property
    def weights(self) -> np.ndarray:
        """For an integral over time."""
        return np.outer(np.diff(self.edges), WEIGHTS).ravel()

    @property
    def _coupling(self) -> np.ndarray:
        return self.mix.mean_size / self.mix.b * self.weights

    @property
    def _overlap(self) -> float:
        return float(self._coupling @ (self.force * self.force[::-1]))

    @property
    def action(self) -> float:
        logs = [household.log_mean for household in self.households]
        return -float(self.mix.shares @ logs) - self._overlap

    @property
    def gradient(self) -> np.ndarray:
        """Of the action, in each `w`, `b` and any further rate. The path may stay put."""

        def slopes(name: str) -> np.ndarray:
            return -self.mix.shares * [household.slope_in(name) for household in self.households]

        further = [slopes(name).sum() for name in Rates._field_defaults]
        return np.array([*slopes("w"), self._overlap / self.mix.b, *further])

    def _mean(self, quantity: Callable[[Tilted], np.ndarray]) -> Any:
        pairs = zip(self.mix.shares, self.households, strict=True)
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


def _refined(mix: SizeMix, scales: _PathScales, elements: int, similar: Path | None) -> Path | None:
    """The path on this many elements, from one like it or from a logistic fall."""
    edges = scales.edges(elements)
    if similar is None:
        rates = np.geomspace(scales.slowest, max(mix.sizes) * scales.fastest, 5)
        shapes = expit(-np.outer(rates, _times(edges)))
    else:
        places = [_times(np.linspace(0, 1, len(each))) for each in (edges, similar.edges)]
        shapes = np.interp(places[0], places[1], similar.force / similar.scales.force)[None]
    starts = [Path.through(mix, scales, edges, scales.force * shape) for shape in shapes]
    misfits = np.nan_to_num([np.abs(start.residual()).max() for start in starts], nan=np.inf)
    path = _newton(starts[int(misfits.argmin())])
    if path is None:
        return None
    # Other stationary paths wander to and fro, or leave the range of a force.
    falls = np.abs(np.diff(path.force)).sum() < 1.2 * scales.force
    return path if falls and path.action > 0 else None


def _rough(mix: SizeMix, elements: int, halvings: int) -> Path | None:
    """A first path; if need be, by way of one nearer the threshold."""
    scales = _PathScales.of(mix)
    if (path := _refined(mix, scales, elements, None)) or not halvings:
        return path
    span = mix.log_reproduction_number / 2
    path = _rough(mix._replace(b=mix.b * math.exp(-span)), elements, halvings - 1)
    for remaining in np.linspace(span, 0, 5)[1:]:
        nearer = mix._replace(b=mix.b * math.exp(-remaining))
        path = path and _refined(nearer, _PathScales.of(nearer), elements, path)
    return path


def _settled(mix: SizeMix) -> tuple[Path, Path] | None:
    coarse = None
    for elements in _ELEMENTS:
        fine = coarse and _refined(mix, coarse.scales, elements, coarse)
        if coarse and fine and abs(fine.action - coarse.action) < _SETTLED * fine.action:
            ends = fine.force[[0, -1]] / fine.scales.force - [1, 0]
            return (coarse, fine) if np.abs(ends).max() < 1e-4 else None
        if fine is None and elements > _ROUGH_ELEMENTS:
            return None
        coarse = fine or _rough(mix, elements, _HALVINGS)
    return None


def find(mix: SizeMix) -> tuple[Path, np.ndarray] | None:
    """Above the threshold: the path and the action's gradient, or None if the solve fails.

    An entry of the gradient that has not settled along with the action is NaN.
    """
    with np.errstate(all="ignore"):
        try:
            paths = _settled(mix)
        except (ArithmeticError, ValueError):  # rates so far apart that a scale or a pivot is lost
            return None
    if paths is None:
        return None
    coarse, fine = (path.gradient for path in paths)
    return paths[1], np.where(np.abs(fine - coarse) <= 1e-3 * np.abs(fine), fine, np.nan)
