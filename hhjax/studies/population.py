"""From a config's `model` and layout to the households, links and rates of each point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hhjax.config.grid import Grid
from hhjax.config.sections import Config
from hhjax.errors import SettingError
from hhjax.model import Model
from hhjax.model.field import Field
from hhjax.model.households import Households
from hhjax.model.layouts import Layout, description
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.links import digest_of
from hhjax.model.point import Point
from hhjax.studies.network_input import network_arrays
from hhjax.workspace import Arrays

_MODEL = ("n", "w", "b", "gamma", "importation")


def field_at(keywords: Mapping[str, Any], row: Mapping[str, Any]) -> Field:
    """`keywords` are a config's, and the row has one value for each that sweeps."""
    return Field.of(Model(**{**keywords, **{name: row[name] for name in _MODEL if name in row}}))


def layout_attributes(layout: Layout) -> dict[str, Any]:
    """What the reader of an archive needs to know of a layout other than the ring."""
    found = {"layout": layout.key, "layout_dimensions": np.int32(len(layout.shape))}
    return found if layout.key != "ring" else {}


class Population:
    """The grid of a study that simulates, with a field and a point for each of its rows."""

    def __init__(
        self,
        config: Config,
        stored: Arrays | None = None,
        tables: Mapping[str, Any] | None = None,
        needs_size: bool = False,
    ) -> None:
        """`needs_size` says that the caller had to give a size, even beside a network's own."""
        self.config = config
        self._keywords = config.model.keywords()
        self._axes = [name for name in ("m", "L") if hasattr(getattr(config, config.layout), name)]
        self.grid = grid = Grid(config, required=("w", "b", *self._axes))
        self.inputs: Arrays = {}
        self.digest = ""
        self._layouts: dict[tuple[Any, ...], Layout] = {}
        for name in sorted({"m", "L"} & grid.values.keys() - {*self._axes}):
            case = next(k for k, case in config.cases.items() if name in case.model_fields_set)
            problem = f"has no effect on a {config.layout}. Remove it."
            raise SettingError(f"cases.{case}.{name}", problem)
        if not self._axes:
            self._adopt(stored or network_arrays(config.network, tables or {}), needs_size)
        self.fields: list[Field] = []
        self.points: list[Point] = []
        fields: dict[tuple[Any, ...], Field] = {}
        for index, row in enumerate(grid.rows()):
            with grid.checking(index):
                if (rates := tuple(map(row.get, _MODEL))) not in fields:
                    fields[rates] = field_at(self._keywords, row)
                self.fields.append(fields[rates])
                self.points.append(fields[rates].point(self._layout(row)))

    def _layout(self, row: Mapping[str, Any]) -> Layout:
        if (values := tuple(row[name] for name in self._axes)) not in self._layouts:
            kind = description(self.config.layout)
            self._layouts[values] = kind.layout(**vars(kind(*values)))
        return self._layouts[values]

    def _adopt(self, arrays: Arrays, needs_size: bool) -> None:
        links = (arrays[name] for name in ("source", "target", "weight"))
        layout = NetworkLayout.of(len(arrays["names"]), *links, sizes=arrays.get("sizes"))
        self.inputs = arrays
        self._layouts[()] = layout
        self.digest = digest_of(layout.identity, arrays["names"])
        self.grid.values["m"] = np.full([1] * len(self.grid.dims), layout.m)
        self.grid.notes += arrays["warnings"].tolist()
        if layout.sizes is None:
            return
        own = "network.households gives each household's size"
        if self._keywords["members"]:
            raise SettingError("model.members", f"cannot apply, as {own}. Remove one of the two.")
        if "n" in self.grid.dims or np.size(self.grid.values.get("n", 0)) > 1:
            raise SettingError("model.n", f"cannot vary, as {own}. Remove one of the two.")
        if (self.grid.values.pop("n", None) or self._keywords["sizes"]) and not needs_size:
            self.grid.notes.append(f"model.n and model.sizes have no effect, because {own}.")
        counted = Households.counted(layout.sizes)
        self._keywords |= {
            "n": None,
            "sizes": dict(zip(counted.sizes, counted.numbers, strict=True)),
        }

    @property
    def groups(self) -> tuple[str, np.ndarray] | None:
        """The dimension along which people differ, and its coordinate."""
        if self._keywords["members"]:
            return "member", np.array(list(self._keywords["members"]))
        return ("size", np.array(self.fields[0].sizes)) if self._keywords["sizes"] else None

    @property
    def household_names(self) -> np.ndarray:
        return self.inputs.get("names", np.arange(self.grid.values["m"].max()))
