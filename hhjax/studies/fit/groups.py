"""The work of a fit under random mixing, and its progress. Seconds are estimates for one core."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from hhjax.devices import own_settings
from hhjax.inference.sharing import DESIGNS
from hhjax.likelihood import approximate
from hhjax.likelihood.base import Runner
from hhjax.likelihood.data import Data, PersonResults, Series
from hhjax.likelihood.estimate import estimate, estimate_shared
from hhjax.likelihood.steady import PLANNING_SECONDS
from hhjax.machine import allowed_cores
from hhjax.studies.base import Load, Unit
from hhjax.studies.fit import report
from hhjax.studies.fit.dataset import group_arrays, join_groups
from hhjax.studies.fit.design import Design
from hhjax.tables import Reading
from hhjax.workspace import Arrays, Workspace

_COMPILING_SECONDS = 3.0
_UNSEEN_SECONDS = 0.5


class _Meter:
    """Credits a unit's seconds as its work is done, and ends the work when asked to.

    No one knows how many steps a search will take. So when the expected work runs out, the rest is
    taken to be a fixed share of what is done, and the progress slows but never stands still.
    """

    def __init__(self, workspace: Workspace, seconds: float) -> None:
        self._workspace, self._unpaid = workspace, seconds
        self._expected, self._done = seconds, 0.0
        self._lock = threading.Lock()

    def expect(self, seconds: float) -> None:
        """The work that is left from here."""
        self._expected = self._done + seconds

    def report(self, seconds: float) -> None:
        self._workspace.raise_if_stopped()
        with self._lock:
            self._done += seconds
            # A credit before the programs are compiled would make that wait look like the pace.
            if self._done > min(_UNSEEN_SECONDS, self._expected / 20):
                left = max(self._expected - self._done, self._done / 5)
                self._pay(self._unpaid * seconds / (seconds + left))

    def finish(self) -> None:
        self._pay(self._unpaid)

    def _pay(self, seconds: float) -> None:
        self._unpaid -= seconds
        self._workspace.credit(seconds)


class GroupFits:
    """Each group is a unit, unless parameters are shared. Then all of them are one."""

    def __init__(self, design: Design, reading: Reading) -> None:
        self.design, self.groups = design, reading.groups
        members = [list(self.groups)] if design.shared else [[name] for name in self.groups]
        self.members = {f"group-{index}": names for index, names in enumerate(members)}
        self.units = [
            Unit(unit, sum(self._guessed_seconds(self.groups[name]) for name in names))
            for unit, names in self.members.items()
        ]
        self.points = len(self.groups)

    def kernel(self, device: Any) -> str:
        return "jax"

    def _guessed_seconds(self, data: Data) -> float:
        """From the data alone, before any table is made."""
        if isinstance(data, Series):
            return 25.0 + 7 * data.size
        homes = (
            [h for h in data.households if len(h.times) > 1]
            if isinstance(data, PersonResults)
            else []
        )
        each = 5e-4 + sum(approximate.seconds(home.size, len(home.times)) for home in homes)
        each *= (17 if "spread" in self.design.free else 1) * (5 if self.design.period else 1)
        planning = PLANNING_SECONDS * sum(len(home.times) for home in homes)
        return _COMPILING_SECONDS + planning + each * self._evaluations(bool(homes))

    def _evaluations(self, follows_people: bool) -> int:
        """As counted in typical fits."""
        shared = len(self.design.shared)
        alone = 60 + 50 * len(self.design.free) + (0 if follows_people else 170)
        return alone + (100 + 3 * DESIGNS.get(shared, (5,))[0] ** min(shared, 4) if shared else 0)

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        for unit in units:
            meter = _Meter(workspace, unit.seconds)
            with threads(workspace.workers) as each:
                groups = enumerate(self._fit(self.members[unit.name], meter, each))
            arrays = {f"g{i}_{name}": array for i, group in groups for name, array in group.items()}
            workspace.save(unit.name, arrays)
            meter.finish()

    def _fit(self, names: list[str], meter: _Meter, each: Any) -> list[Arrays]:
        groups, runner, test = [self.groups[name] for name in names], Runner(meter.report, each), {}
        problems = [self.design.problem(data, runner) for data in groups]
        likelihoods = [problem.likelihood for problem in problems]
        meter.expect(sum(one.seconds * self._evaluations(one.follows_time) for one in likelihoods))
        if self.design.shared:
            fits, statistic, p_value = estimate_shared(problems, self.design.shared)
            test = {"shared_statistic": np.array(statistic), "shared_p_value": np.array(p_value)}
        else:
            fits = [estimate(problems[0])]
        sharing = sum(bool(fit.problem.shared) for fit in fits)
        return [
            group_arrays(fit, data, sharing) | test for fit, data in zip(fits, groups, strict=True)
        ]

    def join(self, load: Load) -> tuple[xr.Dataset, Callable[[xr.Dataset], list[str]]]:
        """The result, and what gives its warnings."""
        groups: dict[str, Arrays] = {name: {} for name in self.groups}
        for unit, names in self.members.items():
            for key, array in load(unit).items():
                index, _, variable = key.removeprefix("g").partition("_")
                groups[names[int(index)]][variable] = array
        return join_groups(groups), report.warnings


@contextmanager
def threads(workers: int | None) -> Iterator[Callable[..., Iterable[Any]]]:
    """A `map` over threads, each with the settings of JAX that this one has.

    Called from one of its own threads, it works there, as waiting for others could block them all.
    """
    device = jax.default_device.value  # even None: under any other, each program compiles again
    own = threading.local()

    def each(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        return map(work, items) if vars(own) else pool.map(partial(settled, work), items)

    def settled(work: Callable[[Any], Any], item: Any) -> Any:
        own.is_worker = True
        with own_settings(device):
            return work(item)

    pool = ThreadPoolExecutor(workers or allowed_cores())
    try:
        yield each
    finally:
        pool.shutdown(cancel_futures=True)
