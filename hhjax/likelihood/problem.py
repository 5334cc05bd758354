"""A likelihood with its free parameters, and the coordinates in which the searches move.

A parameter's coordinate is its scale of its value in its unit. Two things keep the coordinates
from depending much on each other. The rates are those of a person with the mean covariates. And in
a steady state, the coordinate of `b` is that of the outside force, so that it needs no solving for
and cannot fall below the threshold. Groups that share a parameter must give it one coordinate, so
a shared rate's unit has nothing of a group's own, and a shared `b` is itself.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.errors import InputError
from hhjax.household import Rates
from hhjax.inference.objective import Box, Objective, Trial, best_of
from hhjax.inference.profile import Quantity
from hhjax.likelihood.base import Evaluation, Likelihood, Runner
from hhjax.likelihood.parameters import ACCURACY, DERIVED, PARAMETERS, factor_masks, parameter
from hhjax.numerics import with_forward_jacobian

_FORCES = (0.003, 0.05, 0.7)  # to start from, in units of gamma


class Effect(NamedTuple):
    name: str
    mean: float  # of its column
    contrast: float  # a typical difference between two of its values


@dataclass(frozen=True)
class Problem:
    """`fixed` holds an effect's log. `idle` names what would be free, but has no effect here."""

    likelihood: Likelihood
    free: tuple[str, ...]
    fixed: Mapping[str, float]
    effects: tuple[Effect, ...] = ()
    time_scale: float = 1.0  # a typical time between visits
    period: float = 1.0
    idle: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()
    typical_gamma: float = 1.0  # of all the groups
    runner: Runner = field(default_factory=Runner)

    @cached_property
    def defaults(self) -> dict[str, float]:
        """A value for each place in the likelihood's vector."""
        effects = dict.fromkeys((effect.name for effect in self.effects), 0.0)
        return {name: row.default for name, row in PARAMETERS.items()} | effects | dict(self.fixed)

    @property
    def given(self) -> str:
        by_force = self.likelihood.is_steady and "b" in self.free and "b" not in self.shared
        return "outside_force" if by_force else "b"

    @cached_property
    def box(self) -> Box:
        ends = [parameter(name).scale.coordinate(self._search(name)) for name in self.free]
        return Box(*np.reshape(ends, (-1, 2)).T)

    @cached_property
    def true_bounds(self) -> dict[tuple[int, float], float]:
        """The walls at which a parameter's range ends, with its value there."""
        return {
            (axis, float(bound[axis])): end
            for axis, name in enumerate(self.free)
            for bound, end, limit in zip(
                self.box, parameter(name).range, self._search(name), strict=True
            )
            if end == limit
        }

    def objective(self) -> Objective:
        # Quick evaluations are mostly Python, which threads would only slow.
        each = self.runner.map if self.likelihood.follows_time else map
        return Objective(self._point, self.box, self.true_bounds, each)

    def _search(self, name: str) -> np.ndarray:
        row = parameter(name)
        ends = np.array(row.search)
        if self.likelihood.follows_time:
            ends = ends.clip(-row.ceiling, row.ceiling)
        for one, other in itertools.permutations(ACCURACY):
            if name == one and other not in self.free:  # a positive must stay a sign of infection
                ends[0] = min(max(ends[0], 1.02 - self.defaults[other]), 0.99)
        return ends

    def unit(self, name: str, values: Mapping[str, Any]) -> Any:
        """That of a rate takes the effects and gamma from `values`."""
        kind = parameter(name).unit
        if kind == "contrast":
            return 1 / next(effect.contrast for effect in self.effects if effect.name == name)
        if kind not in ("gamma", "gap"):
            return self.period / (2 * np.pi) if kind else 1.0
        logs = np.array(
            [
                effect.mean * values[effect.name]
                if name not in self.shared or effect.name in (*self.shared, *self.fixed)
                else 0.0
                for effect in self.effects
            ]
        )
        mean = Rates(*[1.0] * len(Rates._fields)).of_person(*np.exp(self._masks @ logs))
        factor = getattr(mean, "force" if name == "b" else name)
        if kind == "gap":
            return 1 / (self.time_scale * factor)
        return (
            self.typical_gamma if name in self.shared else values["gamma"] * mean.gamma
        ) / factor

    @cached_property
    def _masks(self) -> np.ndarray:
        return factor_masks(tuple(effect.name for effect in self.effects))

    @cached_property
    def _order(self) -> list[tuple[int, str]]:
        """The axes and their parameters, each after those that its unit depends on."""
        ranks = {"gap": 1, "gamma": 2}
        return sorted(enumerate(self.free), key=lambda pair: ranks.get(parameter(pair[1]).unit, 0))

    def vector(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood's vector, and a row of its slopes along each axis."""
        # A step along the imaginary axis gives a slope with no difference, and compiles nothing.
        steps = 1e-20j * np.eye(len(z) + 1, len(z), -1)
        rows = []
        with np.errstate(all="ignore"):
            for moved in z[None] + steps:
                values: dict[str, Any] = dict(self.defaults)
                for axis, name in self._order:
                    value = parameter(name).scale.value(moved[axis]) * self.unit(name, values)
                    values[self.given if name == "b" else name] = value
                rows.append(list(values.values()))
        table = np.array(rows, complex)
        return table[0].real.copy(), table[1:].imag * 1e20

    def coordinates(self, values: Mapping[str, float]) -> np.ndarray:
        """The nearest point of the box to these quantities."""
        values = self.defaults | dict(values)
        with np.errstate(divide="ignore"):
            z = [
                parameter(name).scale.coordinate(
                    np.float64(values[self.given if name == "b" else name])
                    / self.unit(name, values)
                )
                for name in self.free
            ]
        return self.box.clip(np.array(z))

    def evaluate(self, z: np.ndarray) -> tuple[Evaluation, Evaluation]:
        return self.likelihood.evaluate(self.given, *self.vector(z), self.runner)

    def _point(self, z: np.ndarray) -> Trial:
        likelihood, (vector, tangents) = self.likelihood, self.vector(z)
        found, changes = likelihood.evaluate(self.given, vector, tangents, self.runner)
        quantities = dict(zip(self.defaults, vector.tolist(), strict=True))
        quantities |= {name: float(value) for name, value in found.derived.items()}
        for (axis, bound), end in self.true_bounds.items():
            if z[axis] == bound:
                quantities[self.free[axis]] = end
        slopes = dict(zip(self.defaults, tangents.T, strict=True)) | changes.derived
        with np.errstate(all="ignore"):
            quantities["duration"] = float(1 / np.float64(quantities["gamma"]))
            slopes["duration"] = -slopes["gamma"] * np.square(quantities["duration"])
            total = likelihood.constant + float(likelihood.weights @ found.units)
            value, gradient = total, changes.units @ likelihood.weights
            if likelihood.is_steady and quantities["outside_force"] == 0:
                # Below threshold the likelihood is flat, so this slope leads back out.
                value += likelihood.weights.sum() * np.log(quantities["R_star"])
                gradient += likelihood.weights.sum() * slopes["R_star"] / quantities["R_star"]
        return Trial(z, value, gradient, total, quantities, slopes)

    def starts(self, objective: Objective, box: Box | None = None) -> list[Trial]:
        """A coarse grid of points, best first; for a steady state, those above threshold."""
        box = box or objective.box
        lines = [parameter(n).scale.coordinate(np.array(self._starts(n))) for n in self.free]
        # Only the rates span the grid. The others are then tried one at a time.
        rates = [parameter(name).unit in ("gamma", "gap") for name in self.free]
        grid = itertools.product(*(x if r else x[:1] for x, r in zip(lines, rates, strict=True)))
        points: list[Trial] = []
        for layer in self._layers([box.clip(np.array(z)) for z in grid]):
            found = [objective.at(layer[0]), *objective.each(objective.at, layer[1:])]
            has_fallen = bool(points) and best_of(found).value < best_of(points).value
            points += found
            if has_fallen:
                break
        if self.likelihood.is_steady:
            points = [point for point in points if point.quantities["f"] > 0] or points
        points.sort(key=lambda point: -point.value)
        for axis, line in enumerate(lines):
            for place in () if rates[axis] else line[1:]:
                z = np.where(np.arange(len(lines)) == axis, place, points[0].z)
                points = sorted([*points, objective.at(box.clip(z))], key=lambda p: -p.value)
        return points

    def _layers(self, grid: list[np.ndarray]) -> list[list[np.ndarray]]:
        """Following people is slow at a high `w`, so that is tried only while the fit improves."""
        if not (self.likelihood.follows_time and self.given != "b" and "w" in self.free):
            return [grid]
        return [
            list(layer) for _, layer in itertools.groupby(grid, lambda z: z[self.free.index("w")])
        ]

    def _starts(self, name: str) -> list[float]:
        starts, likelihood = list(parameter(name).starts), self.likelihood
        if name == "w":
            starts += [15.0, 500.0] * ("b" in (*self.fixed, *self.shared))
            others = np.arange(len(likelihood.shares))
            housemates = np.average(others, weights=likelihood.shares * (others + 1))
            return [
                w * 6 / max(housemates, 6) for w in starts
            ]  # in a large group, less does as much
        if name == "gamma" and "b" in self.fixed:
            return [*starts, self.fixed["b"] / 2 * self.time_scale]
        if name == "f0":
            negative, positive = likelihood.counts.observed[0] + 0.5
            return [positive / (negative + positive)]
        return list(_FORCES) if name == "b" and self.given != "b" else starts

    def reported(self) -> list[str]:
        """The names of a result, in its order. A test's accuracy is one only if it is fitted."""
        held = set(self.fixed) - set(ACCURACY)
        known = {*self.free, *self.idle, *held, *DERIVED, "duration"}
        return [name for name in self.defaults if name in known]

    def quantity(self, name: str, maximum: Trial) -> Quantity:
        row, values = parameter(name), maximum.quantities
        if name == "outside_force":  # which is 0 below threshold
            return Quantity(name, row.range, row.scale, 0.1 * (values[name] or values["gamma"]))
        return Quantity(name, row.range, row.scale, self.unit(name, values))

    def _jitted(self, given: str, names: list[str]) -> Callable[[Array], Array]:
        def total(values: Array) -> Array:
            own = dict(zip(names, values, strict=True))
            own |= {name: jnp.log(own[name]) for name in own if name not in PARAMETERS}
            vector = jnp.array(list((self.defaults | own).values()), values.dtype)
            return self.likelihood.log_likelihood(given, vector)

        # Reverse mode cannot cross a loop of unknown length.
        return jax.jit(with_forward_jacobian(total))

    def pure_function(self) -> Callable[[Mapping[str, Any]], Array]:
        free = (*self.free, *self.idle)
        choices = {"b": set(free)}
        if "b" in free and self.likelihood.is_steady:
            choices["outside_force"] = set(free) - {"b"} | {"outside_force"}

        functions = {given: self._jitted(given, sorted(names)) for given, names in choices.items()}

        def log_likelihood(rates: Mapping[str, Any]) -> Array:
            """The log-likelihood at `{name: scalar}`, for the parameters that a fit would fit."""
            names = set(rates) if isinstance(rates, Mapping) else None
            given = next((given for given in choices if choices[given] == names), None)
            if given is None:
                raise InputError(
                    f"The log-likelihood takes a dict with the keys {', '.join(free)}"
                    f"{', or outside_force in place of b' * (len(choices) > 1)}. "
                    "Change them with the keywords `fixed` and `free`."
                )
            if any(np.ndim(value) for value in rates.values()):
                raise InputError("The log-likelihood takes scalars. Use jax.vmap for many points.")
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                values = [jnp.asarray(rates[name], dtype=float) for name in sorted(rates)]
                return functions[given](jnp.array(values, dtype=float))

        return log_likelihood
