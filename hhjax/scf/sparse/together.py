"""The courses of many fields with the same states, such as a fit's draws, as one system.

One small system's cost is nearly all Python's, which they then share. It is for the usual case
alone: it leaves NaN for rates that are stiff, for many periods, and for levels near underflow.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hhjax.household import detection_generator
from hhjax.model.field import Field
from hhjax.model.programme import Factors, Programme
from hhjax.scf.sparse import in_time
from hhjax.scf.sparse.stepping import SolverFailed, Stretch, release
from hhjax.scf.sparse.system import System

_RELATIVE = 1e-8
_ABSOLUTE = 1e-9  # times the level
_FALL = 1e-2  # of any level, after which the tolerance is set anew
_LEAST = 1e-100
_MOST_EVENTS = 20_000  # in the busiest state, over the whole course
_MOST_PARTS = 2_000
_FLOWS = 2**16  # along all edges of one batch, which then stay in the processor's cache


def courses(
    fields: Sequence[Field], times: np.ndarray, fraction: float | None, programme: Programme
) -> np.ndarray:
    """A row for each field. None of them may have too many states."""
    times, places = np.unique(times, return_inverse=True)
    levels = np.full((len(fields), len(times)), np.nan)
    waiting: dict[Any, dict[int, tuple[System, np.ndarray]]] = defaultdict(dict)

    def solve(starts: dict[int, tuple[System, np.ndarray]]) -> None:
        systems, chances = zip(*starts.values(), strict=True)
        levels[list(starts)] = _Batch(systems).course(np.array(chances), times, programme)

    for index, field in enumerate(fields):
        season = field.season and (field.season.period, len(field.season.parts))
        if field.members or (season and times[-1] / season[0] * season[1] > _MOST_PARTS):
            continue
        try:
            system, state = in_time.start(field, fraction, programme)
        except SolverFailed:
            continue
        if state.depth or _most_events(system, programme, times[-1]) > _MOST_EVENTS:
            continue
        classes = system.classes
        tables = (x.tobytes() for x in (classes.people, classes.group, classes.missed_from))
        key = season, state.chances.shape, *tables
        waiting[key][index] = system, state.chances
        if len(waiting[key]) * len(system.exposures) * system.edge_rates.shape[1] > _FLOWS:
            solve(waiting.pop(key))
    for starts in waiting.values():
        solve(starts)
    return levels[:, places]


def _most_events(system: System, programme: Programme, duration: float) -> float:
    field = system.field
    factors = np.max([Factors(), *(change.factors for change in programme)], axis=0)
    if field.season is not None:
        factors *= np.max(field.season.parts, axis=0)
    most = Factors(*factors)
    force = system.exposures.max() * system.forces(most, np.ones(1))[0]
    rates = np.array([most.w, most.gamma, force]) @ system.edge_rates
    found = max((x.detection.alone + x.detection.together for x in programme), default=0.0)
    fastest = np.bincount(system.states.edges.source, rates).max() + found * system.sizes.max()
    return float(fastest * duration)


class _Batch:
    """Its arrays are (state or edge, node of the spread, field)."""

    def __init__(self, systems: Sequence[System]) -> None:
        from scipy import sparse  # slow to import

        def stacked(values: Any) -> np.ndarray:
            return np.stack(list(values), axis=-1)

        self.first = first = systems[0]
        fields = [system.field for system in systems]
        self.inside, self.recovery, outside = stacked(x.edge_rates for x in systems)[:, :, None]
        self.outside = outside * stacked(x.exposures for x in systems)
        self.reading = stacked(np.outer(x.reading, x.node_weights) for x in systems)
        self.b = np.array([field.b for field in fields])
        self.importation = np.array([field.importation for field in fields])
        self.gamma = np.array([field.gamma for field in fields])
        # (part, rate, field)
        self.parts = stacked([Factors()] if x.season is None else x.season.parts for x in fields)
        source, target = first.states.edges[:2]
        signs = np.repeat([1.0, -1.0], len(source))
        place = np.append(target, source), np.tile(np.arange(len(source)), 2)
        self.source = source
        self.incidence = sparse.csr_array((signs, place))
        self.detection = functools.cache(lambda x: detection_generator(first.states, x).T.tocsr())

    def levels(self, chances: np.ndarray) -> np.ndarray:
        return np.einsum("snf,snf->f", self.reading, chances.reshape(self.reading.shape))

    def course(self, starts: np.ndarray, times: np.ndarray, programme: Programme) -> np.ndarray:
        chances = starts.T.ravel()
        levels = np.empty((len(times), len(self.b)))
        self.is_lost = np.zeros(len(self.b), bool)
        for change, whole, samples in in_time.between_changes(programme, times):
            if change.treat:
                rows = chances.reshape(len(self.reading), -1)
                chances = self.first.treated(rows.T, change).T.ravel()
            levels[samples] = self.levels(chances)
            for part, stretch in in_time.parts_of(self.first.field.season, whole):
                due = slice(*np.searchsorted(times, [stretch.start, stretch.end], "right"))
                factors = Factors(*(self.parts[part] * np.array(stretch.factors)[:, None]))
                own = stretch._replace(factors=factors)
                chances = self._after(chances, own, times[due], levels[due])
        return np.where(self.is_lost, np.nan, levels.clip(0, 1)).T

    def _after(
        self, chances: np.ndarray, stretch: Stretch, times: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        """It fills in the `levels` at these times."""
        from scipy.integrate import DOP853

        factors, detection = stretch.factors, stretch.detection
        fixed = factors.w * self.inside + factors.gamma * self.recovery
        b, importation = factors.b * self.b, factors.importation * self.importation
        detected = self.detection(detection) if detection.alone or detection.together else None

        def drift(_: float, values: np.ndarray) -> np.ndarray:
            flows = self.outside * (b * self.levels(values) + importation)
            flows += fixed
            flows *= values.reshape(self.reading.shape)[self.source]
            change = self.incidence @ flows.reshape(len(flows), -1)
            if detected is not None:
                change += detected @ values.reshape(change.shape)
            return change.ravel()

        now = stretch.start
        done = 0
        while now < stretch.end:
            first = self.levels(chances)
            self.is_lost |= (first != 0) & (first < _LEAST)
            scale = first + importation * np.minimum(stretch.end - now, 1 / self.gamma)
            absolute = np.broadcast_to(_ABSOLUTE * scale.clip(_LEAST), self.reading.shape).ravel()
            step = min(stretch.end - now, 0.1 / self.gamma.max())
            options = {"rtol": _RELATIVE, "atol": absolute, "first_step": step}
            solver = DOP853(drift, now, chances, stretch.end, **options)
            while solver.status == "running":
                with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
                    solver.step()
                if solver.status == "failed":
                    self.is_lost[:] = True
                    return chances
                now, chances = solver.t, solver.y
                if (due := int(np.searchsorted(times, now, "right"))) > done:
                    between = solver.dense_output()
                    levels[done:due] = [self.levels(between(time)) for time in times[done:due]]
                    done = due
                if np.any((self.levels(chances) < _FALL * first) & ~self.is_lost):
                    break
            release(solver)
        return chances
