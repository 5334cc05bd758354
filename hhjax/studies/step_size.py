"""A stepping method's `tau` and `order`: their defaults, and the error that they bring."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from hhjax.config.grid import Grid
from hhjax.config.plans import largest_factors
from hhjax.config.sections import Config
from hhjax.engines.kinds import most_factors
from hhjax.engines.leap_steps import dividing_step, round_step
from hhjax.errors import SettingError
from hhjax.model.links import Graph
from hhjax.model.point import Point
from hhjax.model.season import Season

DEFAULT_ORDER = 2
_DEFAULT_STEP = 0.25  # over the faster of recovery and contacts
_COARSE_STEP = 0.5


@functools.lru_cache(maxsize=4)
def _hub_factor(graph: Graph) -> float:
    """By how much hubs speed up a spread.

    Where links go both ways, it is a lower bound on the largest eigenvalue, over `z`.
    """
    homes = graph.homes
    weights = graph.weights / graph.weights.max()
    totals = np.bincount(homes, weights, len(graph.starts) - 1)
    squares = max(np.mean(totals**2), np.bincount(homes, weights**2).max())
    return float(np.sqrt(squares) / totals.mean())


def _rates(point: Point) -> tuple[float, float]:
    """The fastest recovery, and the fastest that contacts between households act."""
    links = point.layout.links
    hubs = max(map(_hub_factor, {links, links.reversed})) if isinstance(links, Graph) else 1
    recovery, exposure = most_factors(point)
    if point.season is not None:
        recovery *= max(part.gamma for part in point.season.parts) or 1
        exposure *= max(part.b for part in point.season.parts)
    contacts = float(np.atleast_2d(point.b).sum(1).max())
    return recovery * float(np.max(point.gamma)), hubs * exposure * contacts


def _fastest_under_plan(point: Point) -> float:
    most = largest_factors(point.programme)
    recovery, contacts = _rates(point)
    return max(recovery * most.gamma, contacts * most.b)


def _compact(values: np.ndarray) -> np.ndarray:
    """With a length of 1 along each axis on which it does not vary."""
    for axis in range(values.ndim):
        if (values == (first := values.take([0], axis))).all():
            values = first
    return values


def _round_divisor(season: Season | None, tau: float) -> float:
    """A round step, near this round one, that divides a part of the season; or else this one."""
    step = min(tau, round_step(season.part_length)) if season else tau
    for _ in range(3):
        if dividing_step(season, step) == step:
            return step
        step = round_step(0.99 * step)
    return tau


def _fit_to_season(grid: Grid, season: Season) -> None:
    """Shorten each step that does not divide a part."""
    given = grid.values["tau"]
    steps = np.vectorize(lambda tau: dividing_step(season, tau))(given)
    if (steps == given).all():
        return
    cause = f"a whole number of steps must make a part of the season, {season.part_length:g} long"
    if "tau" in grid.axes:
        if np.unique(steps).size < np.unique(given).size:
            problem = f"{cause}, and two of these come to the same number. Set them further apart."
            raise SettingError("simulation.tau", problem)
        grid.axes["tau"] = steps.ravel()
    grid.values["tau"] = steps
    step = steps[steps != given].max()
    grid.notes.append(
        f"tau is shortened to {step:g}, as {cause}. A sample shows the state at the start of its "
        "step. For no such lag, make sample_every a part's length, or a multiple of tau."
    )


def _set_default_tau(grid: Grid, points: Sequence[Point]) -> None:
    """It does not depend on a plan, so that a plan shares its baseline's path until it acts."""
    steps = round_step(_DEFAULT_STEP / np.array([max(_rates(point)) for point in points]))
    if (season := points[0].season) is not None:
        steps = np.vectorize(functools.cache(lambda tau: _round_divisor(season, tau)))(steps)
    given = [grid.values[name] for name in ("gamma", "b") if name in grid.values]
    grid.values["tau"] = np.broadcast_arrays(_compact(steps.reshape(grid.shape)), *given)[0].copy()
    if not grid.config.has_interventions:
        return
    fastest = np.array([_fastest_under_plan(point) for point in points])
    if (steps * fastest > _COARSE_STEP).any():
        grid.notes.append(
            "An intervention raises b or gamma, and the default tau does not follow it, so the "
            f"step may bias the result. Give tau = {round_step(_DEFAULT_STEP / fastest.max()):g}."
        )


def _orders(config: Config, grid: Grid) -> np.ndarray:
    shared = config.simulation.order
    own = {f"cases.{name}.order": case.order for name, case in config.cases.items()}
    written = [key for key, order in ({"simulation.order": shared} | own).items() if order]
    if written and config.simulation.method != "tau_leap":
        problem = f"`method: {config.simulation.method}` has no order. Remove it, or use tau_leap."
        raise SettingError(written[0], problem)
    orders = np.array([order or shared or DEFAULT_ORDER for order in list(own.values()) or [None]])
    if any(own.values()):
        grid.values["order"] = orders.reshape(-1, *[1] * (len(grid.dims) - 1))
    if shared and own and all(own.values()):
        grid.notes.append("simulation.order has no effect, because every case gives its own order.")
    return np.repeat(orders, grid.size // len(orders))  # the cases are the first dimension


def with_steps(config: Config, grid: Grid, points: Sequence[Point]) -> list[Point]:
    """The points with their `tau` and `order`. A default `tau` joins the grid."""
    method = config.simulation.method
    orders = _orders(config, grid).tolist()
    if method == "exact" and "tau" in grid.values:
        with grid.checking(0):
            raise SettingError("simulation.tau", "`method: exact` has no step. Remove tau.")
    if method == "sequential" and "tau" not in grid.values:
        problem = "is missing, and `method: sequential` needs it. Add it."
        raise SettingError("simulation.tau", problem)
    if method == "tau_leap" and "tau" not in grid.values:
        _set_default_tau(grid, points)
    if "tau" not in grid.values:
        return list(points)
    if method == "tau_leap" and points[0].season is not None:
        _fit_to_season(grid, points[0].season)
    if method != "tau_leap":
        orders = [1] * grid.size
    rows = zip(points, grid.column("tau").tolist(), orders, strict=True)
    return [point._replace(tau=tau, order=order) for point, tau, order in rows]


def resolved_order(config: Config) -> dict[str, int]:
    """For the stored config, since one without an order is from before there were two."""
    has_own = config.cases and all(case.order for case in config.cases.values())
    if config.simulation.method != "tau_leap" or has_own:
        return {}
    return {"order": config.simulation.order or DEFAULT_ORDER}


class StepError(NamedTuple):
    """What a step's error depends on, along the dimensions of the sweep but for `tau`."""

    rate: xr.DataArray  # the mean of those of recovery and of contacts
    order: xr.DataArray

    @classmethod
    def of(cls, grid: Grid, points: Sequence[Point]) -> "StepError":
        def on_grid(values: list[float]) -> xr.DataArray:
            found = xr.DataArray(np.reshape(values, grid.shape), dims=grid.dims)
            return found.isel(tau=0) if "tau" in grid.dims else found

        rates = [sum(_rates(point)) / 2 for point in points]
        return cls(on_grid(rates), on_grid([point.order for point in points]))

    def share(self, tau: float | xr.DataArray) -> xr.DataArray:
        """About the share by which it changes the fluctuations, and so the log of a rare chance."""
        length = tau * self.rate
        return length * length.clip(max=1) ** (self.order - 1)
