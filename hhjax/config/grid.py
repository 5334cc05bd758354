"""A config's cases and sweeps as one grid of parameter points."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hhjax.config.sections import PARAMETERS, Config
from hhjax.config.values import expand, is_sweep
from hhjax.errors import SettingError


class Grid:
    """`values` holds each parameter that was given, shaped to broadcast over the grid."""

    def __init__(self, config: Config, required: Sequence[str]) -> None:
        self.config = config
        self.axes: dict[str, np.ndarray] = {}
        self.notes = list(config.warnings)
        if config.cases:
            self.axes["case"] = np.array(list(config.cases), object)
        self.axes |= {
            p: expand(config.parameter(p)) for p in PARAMETERS if is_sweep(config.parameter(p))
        }
        if config.model.draws:
            self.axes["draw"] = np.arange(config.model.draws)
        self.dims = tuple(self.axes)
        self.shape = tuple(map(len, self.axes.values()))
        self.size = math.prod(self.shape)
        self.values: dict[str, np.ndarray] = {}
        for name in PARAMETERS:
            if (values := self._values(name)) is not None:
                self.values[name] = values
            elif name in required and config.parameter(name) is None:
                problem = f"is missing. Add it under `{config.home(name)}:`."
                raise SettingError(config.key_of(name), problem)
        if "draw" in self.axes:
            self.values["draw"] = self._along("draw", self.axes["draw"])
        if config.interventions and "interventions" not in config.plans():
            self.notes.append("interventions has no effect, because every case gives its own.")

    def _along(self, dim: str | None, values: Any) -> np.ndarray:
        return np.reshape(values, [-1 if other == dim else 1 for other in self.dims])

    def _values(self, name: str) -> np.ndarray | None:
        shared = self.config.parameter(name)
        key = self.config.key_of(name)
        own = {case: getattr(values, name, None) for case, values in self.config.cases.items()}
        setters = [case for case, value in own.items() if value is not None]
        if not setters:
            if name in self.axes:
                return self._along(name, self.axes[name])
            is_single = shared is not None and not isinstance(shared, dict)
            return self._along(None, shared) if is_single else None
        if isinstance(shared, list | dict):
            problem = f"{key} has several values already. Give {name} in one place or the other."
            raise SettingError(f"cases.{setters[0]}.{name}", problem)
        if shared is None and name in ("importation", "imported", "spread"):
            shared = 0.0
        if shared is None and len(setters) < len(own):
            lacking = next(case for case in own if case not in setters)
            raise SettingError(f"cases.{lacking}", f"has no {name}. Give it here, or as {key}.")
        if len(setters) == len(own) and name in self.config.given().get(key.partition(".")[0], {}):
            self.notes.append(f"{key} has no effect, because every case gives its own {name}.")
        values = [shared if value is None else value for value in own.values()]
        return self._along("case", np.array(values, object if "all" in values else None))

    def column(self, name: str) -> np.ndarray:
        """The parameter at every point, in the archive's order."""
        return np.broadcast_to(self.values[name], self.shape).ravel()

    def set_column(self, name: str, column: np.ndarray, like: str) -> None:
        """Give a parameter the dimensions of `like`, and any others along which it varies."""
        values = column.reshape(self.shape)
        lengths = self.values[like].shape if like in self.values else [1] * values.ndim
        for axis, length in enumerate(lengths):
            if length == 1 and (values == (first := values.take([0], axis))).all():
                values = first
        self.values[name] = values

    def rows(self) -> Iterator[dict[str, Any]]:
        columns = [self.column(name).tolist() for name in self.values]
        return (dict(zip(self.values, row, strict=True)) for row in zip(*columns, strict=True))

    def index(self, point: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(point, self.shape)))

    @contextlib.contextmanager
    def checking(self, point: int) -> Iterator[None]:
        """Blame the point's case for an error in a value that the case gave."""
        try:
            yield
        except SettingError as error:
            name = error.key.rpartition(".")[2]
            case = self.axes["case"][self.index(point)[0]] if self.config.cases else None
            if case is None or getattr(self.config.cases[case], name, None) is None:
                raise
            raise SettingError(f"cases.{case}.{name}", error.problem) from None

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """The dimensions, and each other parameter along those in which it varies."""
        found: dict[str, Any] = {dim: ((dim,), values) for dim, values in self.axes.items()}
        for name, values in self.values.items():
            dims = tuple(dim for dim, size in zip(self.dims, values.shape, strict=True) if size > 1)
            if self.config.cases and not dims and self.shape[0] == 1:
                dims = ("case",)
                values = values.reshape(1)
            else:
                values = values.squeeze()
            found.setdefault(name, (dims, values.astype(str) if values.dtype == object else values))
        found |= {"case": (("case",), self.axes["case"].astype(str))} if self.config.cases else {}
        return found
