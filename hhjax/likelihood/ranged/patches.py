"""A box of `u` and `y`, the nodes that cover it, and the surface through them.

The corners of a box lie on a lattice, and its nodes depend on nothing but the box, the sizes, the
range and the seed. So similar surveys get the very same surface.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hhjax.likelihood.ranged.correction import POWERS, Correction, terms
from hhjax.likelihood.ranged.nodes import LATE, Node, Simulator

FIRST_DURATION = 64.0  # in units of 1 / gamma; each stage runs four times as long as the last
_STEP = 1 / 8  # the finest of the lattice
_COLUMNS, _ROWS = np.linspace(-1, 1, 4), np.linspace(-1, 1, 5)
_NEAR, _KEPT = 0.24, 1.35  # in half-widths: of a node to its row, and to the centre
_MOST_TRIES = 7
_TURNS = 1000  # set aside for each stage


class Patch(NamedTuple):
    """The ends of `u` and of `y`, in steps of the lattice. Equal ends of `u` make one column."""

    u: tuple[int, int]
    y: tuple[int, int]

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray) -> "Patch":
        def ends(low: float, high: float) -> tuple[int, int]:
            if low == high:
                return (round(low / _STEP),) * 2
            step = 1 << max(math.floor(math.log2((high - low) / (4 * _STEP))), 0)
            first, last = math.floor(low / _STEP / step), math.ceil(high / _STEP / step)
            return first * step, max(last, first + 2) * step

        return cls(ends(max(low[0], 0), high[0]), ends(low[1], high[1]))

    @property
    def low(self) -> np.ndarray:
        return _STEP * np.array([self.u[0], self.y[0]])

    @property
    def high(self) -> np.ndarray:
        return _STEP * np.array([self.u[1], self.y[1]])


class Chart:
    """The nodes of one patch. They stand in columns, each of one `w`, near evenly spaced rows."""

    def __init__(self, simulator: Simulator, patch: Patch, w: float | None = None) -> None:
        """`w`, if it is held, is that of the one column."""
        self.simulator, self.patch, mix = simulator, patch, simulator.mix
        self.centre, self.half = (patch.low + patch.high) / 2, (patch.high - patch.low) / 2
        self.us = self.centre[0] + self.half[0] * (_COLUMNS if self.half[0] else np.zeros(1))
        self.ys = self.centre[1] + self.half[1] * _ROWS
        self.ws = mix.w_scale * np.expm1(self.us) if w is None else np.array([w])
        self.half[0] = self.half[0] or 1.0
        self._scf_b = np.array([[mix.force(w, y) / expit(y) for y in self.ys] for w in self.ws])
        self.stage, self.rounds, self._turn = 0, 0, 0
        self._columns: list[list[Node]] = [[] for _ in self.ws]
        self._guides = self._columns

    @property
    def duration(self) -> float:
        return FIRST_DURATION * 4**self.stage

    @property
    def round_seconds(self) -> float:
        """The estimated cost of a node at every place, at the first stage."""
        return sum(self.simulator.seconds(*at, FIRST_DURATION) for at in self._rates(self._all))

    def begin(self, stage: int) -> bool:
        """Start again with runs of this stage's length. Whether every place got a node."""
        self.stage, self.rounds, self._turn = stage, 1, stage * _TURNS
        self._guides, self._columns = self._columns, [[] for _ in self.ws]
        for _ in range(_MOST_TRIES):
            if empty := self._empty():
                self._run(empty)
        return not self._empty()

    def add_round(self) -> None:
        self._run(self._all)
        self.rounds += 1

    def non_stationarity(self, place: np.ndarray) -> float:
        columns = [
            sorted((node.late_y, node.non_stationarity) for node in nodes)
            for nodes in self._columns
        ]
        each = [np.interp(place[1], *np.transpose(column)) for column in columns]
        return float(np.interp(place[0], self.us, each))

    def corrections(self, width: int, window: int = LATE, finer: bool = False) -> list[Correction]:
        """A cubic, or if `finer` a quartic, for each of the nodes' samples. Sizes are padded."""
        us, nodes = zip(*self._kept(), strict=True)
        is_used = np.full(len(POWERS), True) if finer else POWERS.sum(axis=1) <= 3
        is_used &= POWERS[:, 0] < min(len(self.us), 3 + finer)
        # The further a node is from settling, the less it may bend the surface elsewhere.
        weights = 1 / (1 + np.array([2 * node.non_stationarity for node in nodes]) ** 2)
        largest, corrections = len(self.simulator.mix.shares), []
        for sample in range(nodes[0].y.shape[1]):
            places = np.array([us, [node.y[window, sample] for node in nodes]])
            design = terms(np, (places - self.centre[:, None]) / self.half[:, None])[:, is_used]
            values = np.array([node.log_factors[window, sample] for node in nodes])
            coefficients = np.zeros((len(POWERS), width, width))
            fitted = np.tensordot(np.linalg.pinv(design * weights[:, None]) * weights, values, 1)
            coefficients[is_used, :largest, :largest] = fitted
            corrections.append(Correction(self.centre, self.half, coefficients))
        return corrections

    @property
    def _all(self) -> list[tuple[int, int]]:
        return [(row, column) for row, column in np.ndindex(self._scf_b.shape)]

    def _kept(self) -> list[tuple[float, Node]]:
        return [
            (u, node)
            for u, nodes in zip(self.us, self._columns, strict=True)
            for node in nodes
            if abs(node.late_y - self.centre[1]) <= _KEPT * self.half[1]
        ]

    def _empty(self) -> list[tuple[int, int]]:
        def is_filled(column: int, row: int) -> bool:
            misses = (abs(node.late_y - self.ys[row]) for node in self._columns[column])
            return any(miss <= _NEAR * self.half[1] for miss in misses)

        return [place for place in self._all if not is_filled(*place)]

    def _rates(self, places: list[tuple[int, int]]) -> list[tuple[float, float]]:
        return [(self.ws[i], self._scf_b[i, j] * math.exp(self._excess(i, j))) for i, j in places]

    def _excess(self, column: int, row: int) -> float:
        """A guess at the `log_excess` that puts a node on this row. No result rests on it."""
        y, nodes = self.ys[row], self._columns[column] or self._guides[column]
        if not nodes:
            point = self.simulator.population
            return float(
                3 * expit(-y) ** 2.8 / (point.neighbours * point.households.mean_size) ** 0.8
            )
        ys, excesses = np.transpose(sorted((node.late_y, node.log_excess) for node in nodes))
        # If all fell short, they may all be below the threshold, where the level tells little.
        lift = 0.1 * np.clip(y - ys[-1] - 0.3, 0, 2)
        return float(np.interp(expit(y), expit(ys), excesses) + lift)

    def _run(self, places: list[tuple[int, int]]) -> None:
        label = "patch" + "-".join(
            f"{end}".replace("-", "m") for end in (*self.patch.u, *self.patch.y)
        )
        nodes = self.simulator.run(label, self._rates(places), self.duration, self._turn)
        self._turn += 1
        for (column, _), node in zip(places, nodes, strict=True):
            self._columns[column].append(node)
