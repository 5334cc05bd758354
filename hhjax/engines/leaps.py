"""What the tau-leap engines share.

A leap freezes the force from outside for a step, and moves each household by its exact propagator
under that force. No count can leave `0..n`. The error is of first order in `tau`, and vanishes for
the infinite population's level and threshold, where the force is constant anyway.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax import limits
from hhjax.engines import epochs
from hhjax.engines.contract import Engine
from hhjax.engines.leap_steps import Step, cut, next_stop, round_step, step_ending
from hhjax.engines.point_tables import as_one_point
from hhjax.engines.states import States
from hhjax.errors import SettingError
from hhjax.kernels.state import Rates, State, Table
from hhjax.kernels.streams import Stream
from hhjax.kernels.xla import gather
from hhjax.model import pair_rate
from hhjax.model.point import Point

_RECOVERY = 2.0**40  # in a state's `events`
_FEWEST_STEPS, _FEWEST_BYTES = 64, 2**22  # so that most programmes share a compiled program


def _propagators(size: int, w: float, gamma: float, forces: np.ndarray) -> np.ndarray:
    """For each force, the chance of going from count `k` (axis 1) to each count in unit time."""
    from scipy.linalg import expm  # slow to import, and only leaps need it

    k = np.arange(size + 1)
    generators = np.zeros((len(forces), size + 1, size + 1))
    generators[:, k[:-1], k[1:]] = ((size - k) * (k * w + forces[:, None]))[:, :-1]
    generators[:, k[1:], k[:-1]] = k[1:] * gamma
    generators[:, k, k] = -generators.sum(2)
    chances = expm(generators).clip(0, None)
    chances[forces == 0, 0] = k == 0  # exactly: rounding must not infect a healthy household
    return chances / chances.sum(2, keepdims=True)


def link_rate(point: Point) -> float:
    """The rate at which a case infects each person in a linked household."""
    return point.b / (point.neighbours * point.households.mean_size)


def propagators(point: Point, step: Step, linked: np.ndarray) -> np.ndarray:
    """Axes: each number of cases in linked households, the state before, the count after."""
    assert point.tau is not None
    states, time, factors = States.of(point.households), point.tau * step.ticks, step.factors
    forces = factors.b * link_rate(point) * linked + factors.importation * point.importation
    chances = np.zeros((len(linked), states.total, point.n + 1))
    for size, span in states.spans:
        w, gamma = factors.w * pair_rate(point.w, size, point.exponent), factors.gamma * point.gamma
        chances[:, span, : size + 1] = _propagators(size, w * time, gamma * time, forces * time)
    return chances


def _recovery_weights(point: Point, steps: tuple[Step, ...]) -> Table:
    """A step's recoveries for each case at its start, and for each at its end.

    The mean is exact if infections come at a constant rate through the step, however long it is.
    """
    assert point.tau is not None
    decay = np.array([point.tau * step.ticks * point.gamma * step.factors.gamma for step in steps])
    after = np.divide(decay, -np.expm1(-decay), out=np.ones_like(decay), where=decay > 0) - 1
    return {"before": _RECOVERY * (decay - after), "after": _RECOVERY * after}


def lengthened(rows: np.ndarray, length: int) -> np.ndarray:
    """Padded to `length` rows times a power of 2, so that similar tables have one shape."""
    fewest = max(len(rows), _FEWEST_BYTES // rows[:1].nbytes)
    length <<= ((fewest - 1) // length).bit_length()
    return np.concatenate([rows, np.zeros((length - len(rows), *rows.shape[1:]), rows.dtype)])


def by_platform(work: Callable[..., Any], *arrays: Any) -> Any:
    """`work(fuses, *arrays)`. A GPU wants few launches, and a CPU small loops that vectorize."""
    apart, fused = functools.partial(work, False), functools.partial(work, True)
    return lax.platform_dependent(*arrays, cpu=apart, default=fused)


class LeapEngine(Engine):
    """A tick is `tau`. A leap sees no single event, so `events` holds an estimate of recoveries."""

    moves_by_steps = True
    scope = "households without member types, on a ring or a torus or under random mixing"

    @property
    def states(self) -> States:
        return States.of(self.households)

    @abstractmethod
    def step_bytes(self, point: Point) -> int:
        """The size of one step's table."""

    @abstractmethod
    def step_tables(self, point: Point, steps: tuple[Step, ...]) -> tuple[Table, Table]:
        """What `move` needs: arrays with a number for each step, and any others."""

    @abstractmethod
    def move(self, state: State, step: Rates, table: Table, due: Array) -> tuple[Any, int]:
        """The population in which the due lanes have moved, and the random words that it took."""

    @abstractmethod
    def infected_by_size(self, population: Any) -> Array:
        """A row for each size that is present."""

    def check(self, point: Point) -> None:
        super().check(point)
        assert point.tau is not None
        if point.n > limits.LEAP_HOUSEHOLD_SIZE:
            raise SettingError(
                "model.n" if self.is_uniform else "model.sizes",
                f"tau_leap takes households of up to {limits.LEAP_HOUSEHOLD_SIZE}, as its tables "
                "grow with n squared. Use `method: exact`.",
            )
        steps = cut(point.programme, point.tau).steps
        most = max(1, *(max(step.factors) for step in steps))
        if point.tau * (point.activity + point.importation) * most > limits.LEAP_ATTEMPTS:
            rates = "gamma + (n - 1) w + b" + " + importation" * self.is_open
            scaled = f", times the factor of {most:g}," * (most > 1)
            raise SettingError(
                "simulation.tau",
                f"tau * ({rates}){scaled} is above {limits.LEAP_ATTEMPTS:g}, where the "
                "propagator loses accuracy. Lower tau.",
            )
        self._check_tables(point, len(steps))

    def _check_tables(self, point: Point, steps: int) -> None:
        fitting = min(limits.LEAP_TABLE_BYTES // self.step_bytes(point), limits.LEAP_STEPS)
        if not fitting:
            raise SettingError(
                "model.sizes",
                "so many large sizes would need a table of over "
                f"{limits.LEAP_TABLE_BYTES / 1e6:.0f} MB. Merge some, or use `method: exact`.",
            )
        if steps > fitting:
            raise SettingError(
                "simulation.tau",
                f"the interventions make {steps:,} steps that differ in length or rates. Each "
                f"needs a table, and this population has room for {fitting:,}. Put their times on "
                f"multiples of a round tau, such as {round_step(point.tau):g}, use fewer different "
                "factors, or use `method: exact`.",
            )

    def rates(self, point: Point) -> Rates:
        assert point.tau is not None
        return {"pace": np.float64(1 / point.tau), "ends": np.float64(np.inf)}

    def batch_key(self, point: Point) -> Any:
        return point

    def table(self, point: Point) -> Table:
        assert point.tau is not None
        steps, timetable = cut(point.programme, point.tau)
        each, table = self.step_tables(point._replace(programme=()), steps)
        each = each | _recovery_weights(point, steps)
        table = table | {"steps": {key: epochs.padded(each[key], _FEWEST_STEPS) for key in each}}
        return table | {"points": as_one_point({"epochs": timetable} if self.is_driven else {})}

    def first_wait(self, state: State, rates: Rates) -> Array:
        return next_stop(state.clock, rates["ends"]) - state.clock

    def start(
        self, census: Array, clock: Array, stream: Stream, rates: Rates, table: Table
    ) -> State:
        state = super().start(census, clock, stream, rates, table)
        # A step is known by the time of its end, which the sum of a start and a wait may miss.
        clock = jnp.where(self.is_alive(state.infected), next_stop(clock, rates["ends"]), clock)
        return state._replace(events=state.events.astype(np.float64), clock=clock)

    def advance(self, state: State, rates: Rates, table: Table, until: Array) -> State:
        due = self.is_due(state, until)
        index = step_ending(state.clock, rates) if self.is_driven else jnp.zeros(1, np.int32)
        step = {name: gather(values, index) for name, values in table["steps"].items()}
        population, words = self.move(state, step, table, due)
        infected, squares = self.totals(self.take_census(population))
        # Rounded apart, as XLA would fuse a product with the sum in some widths of batch only.
        recovered = jnp.rint(step["before"] * state.infected) + jnp.rint(step["after"] * infected)
        goes_on = due & self.is_alive(infected)
        return State(
            population,
            infected,
            squares,
            state.events + jnp.where(due, recovered, 0),
            jnp.where(goes_on, next_stop(state.clock, rates["ends"]), state.clock),
            state.stream.skip(jnp.where(due, words, 0)),
        )

    def infections(self, events: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Its mean tends to the model's with `tau`. One replica's is noisy, and may be below 0."""
        return growth + events / _RECOVERY

    def all_kind_totals(self, population: Any) -> Array:
        """`kind_totals`, for every lane at once."""
        sizes, kinds = np.array(self.households.sizes), np.arange(self.kinds)
        found = self.infected_by_size(population)[np.searchsorted(sizes, kinds)].T
        return jnp.where(np.isin(kinds, sizes)[None], found, 0).astype(np.float64)
