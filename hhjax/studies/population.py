"""From a config's `model` and layout to the households, links and rates of each point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hhjax import limits
from hhjax.config.grid import Grid
from hhjax.config.sections import Config
from hhjax.errors import SettingError
from hhjax.model.field import Field
from hhjax.model.households import Households
from hhjax.model.layouts import Layout, description
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.links import digest_of
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.studies.models import Models, joined_digest
from hhjax.studies.network_input import network_arrays, network_layout
from hhjax.studies.stored_config import INPUT_PREFIXES
from hhjax.workspace import Arrays


def layout_attributes(layout: Layout) -> dict[str, Any]:
    """What the reader of an archive needs to know of a layout other than the ring."""
    found = {"layout": layout.key, "layout_dimensions": np.int32(len(layout.shape))}
    return found if layout.key != "ring" else {}


def _check_link_rate(config: Config) -> None:
    written = {key: name for name, key in reversed(config.written_keys().items())}
    if "model.link_rate" not in written:
        return
    if config.layout != "network":
        problem = f"needs a `network`, and this is a {config.layout}. Give b."
        raise SettingError(written["model.link_rate"], problem)
    if "model.b" in written:
        raise SettingError(written["model.link_rate"], "cannot go with b. Keep one of the two.")


class Population:
    """The grid of a study that simulates, with a field and a point for each of its rows."""

    def __init__(
        self,
        config: Config,
        stored: Arrays | None = None,
        tables: Mapping[str, Any] | None = None,
        needs_size: bool = False,
        required: Sequence[str] = ("w", "b"),
    ) -> None:
        """`needs_size` says that the caller had to give a size, even beside a network's own.

        If `b` is not `required` and not given, it is 1.
        """
        self.config = config
        _check_link_rate(config)
        if "model.link_rate" in config.written_keys().values():
            required = [name for name in required if name != "b"]
        self._axes = [name for name in ("m", "L") if hasattr(getattr(config, config.layout), name)]
        self.grid = grid = Grid(config, required=(*required, *self._axes))
        self.models = models = Models(config, grid, stored, tables)
        self.inputs = dict(models.inputs)
        self.digest = models.digest
        self._layouts: dict[tuple[Any, ...], Layout] = {}
        for name in sorted({"m", "L"} & grid.values.keys() - {*self._axes}):
            case = next(k for k, case in config.cases.items() if name in case.model_fields_set)
            problem = f"has no effect on a {config.layout}. Remove it."
            raise SettingError(f"cases.{case}.{name}", problem)
        if models.written["b"] is None:
            models.written["b"] = 1.0
        if not self._axes:
            of_models = tuple(INPUT_PREFIXES.values())
            kept = {k: v for k, v in (stored or {}).items() if not k.startswith(of_models)}
            own = {k: v for k, v in (tables or {}).items() if k != "people"}
            self._adopt(kept or network_arrays(config.network, own), needs_size)
            if "link_rate" in grid.values:
                self._set_b()
        self._build_points()
        if config.fitted is not None:
            self._set_fitted_rates()
        if not self._axes and "b" in grid.values and "link_rate" not in grid.values:
            with np.errstate(all="ignore"):  # weights may be near the ends of the float range
                link_rates = grid.column("b") / self._link_rate_units()
            grid.set_column("link_rate", link_rates, like="b")

    def _build_points(self) -> None:
        self.fields: list[Field] = []
        self.points: list[Point] = []
        self._filled: dict[tuple[int, int], People] = {}
        self._filled_people = 0
        points: dict[tuple[int, int], Point] = {}
        for index, row in enumerate(self.grid.rows()):
            with self.grid.checking(index):
                field = self.models.field(row)
                layout = self._layout(row)
                if (key := (id(field), id(layout))) not in points:
                    points[key] = field.point(layout, self._people(field, layout))
                self.fields.append(field)
                self.points.append(points[key])

    def _people(self, field: Field, layout: Layout) -> People | None:
        """Those of all the layout's households. Points with one table share one object."""
        if field.people is None or layout.sizes is not None:
            return field.people
        if (key := (id(field.people), layout.m)) not in self._filled:
            self._filled_people += round(layout.m * field.people.households.mean_size)
            if self._filled_people > limits.FILLED_PEOPLE:
                size = f"{layout.key}.m" if self._axes else "network.edges"
                raise SettingError(
                    "model.draws" if "draw" in self.grid.dims else size,
                    f"makes over {limits.FILLED_PEOPLE:,} people who differ, counting each m and "
                    "each draw. Lower it, or split the run.",
                )
            self._filled[key] = field.people.filling(layout.m)
        return self._filled[key]

    def _layout(self, row: Mapping[str, Any]) -> Layout:
        if (values := tuple(row[name] for name in self._axes)) not in self._layouts:
            kind = description(self.config.layout)
            self._layouts[values] = kind.layout(**vars(kind(*values)))
        return self._layouts[values]

    def _adopt(self, arrays: Arrays, needs_size: bool) -> None:
        written = self.models.written
        self.inputs |= arrays
        if written["people"] is not None:
            written["people"] = written["people"].in_order_of(arrays["names"], arrays.get("sizes"))
            arrays = arrays | {"sizes": written["people"].sizes}
        layout = network_layout(arrays)
        self._layouts[()] = layout
        of_people = written["people"] and written["people"].digest
        self.digest = joined_digest(
            digest_of(layout.identity, arrays["names"]), self.digest, of_people or ""
        )
        self.grid.values["m"] = np.full([1] * len(self.grid.dims), layout.m)
        self.grid.notes += arrays["warnings"].tolist()
        if layout.sizes is None or written["people"] is not None:
            return
        own = "network.households gives each household's size"
        if written["members"]:
            raise SettingError("model.members", f"cannot apply, as {own}. Remove one of the two.")
        if "n" in self.grid.dims or np.size(self.grid.values.get("n", 0)) > 1:
            raise SettingError("model.n", f"cannot vary, as {own}. Remove one of the two.")
        fitted = self.config.fitted
        if fitted is not None and fitted.has_people:
            raise SettingError(
                "network.households",
                "gives each household's size, which leaves no place for the fit's people and their "
                "factors. Remove its column `size`, or give `people` beside `from`.",
            )
        if (self.grid.values.pop("n", None) or written["sizes"]) and not needs_size:
            self.grid.notes.append(f"model.n and model.sizes have no effect, because {own}.")
        counted = Households.counted(layout.sizes)
        written |= {"n": None, "sizes": dict(zip(counted.sizes, counted.numbers, strict=True))}

    def _mean_link(self) -> float:
        """`z` in the weights that were given, which a layout may have scaled."""
        layout = self._layouts[()]
        assert isinstance(layout, NetworkLayout)
        return layout.mean_link * float(self.inputs["weight"].max() / layout.graph.weights.max())

    def _link_rate_units(self) -> np.ndarray:
        """`z n` at each point."""
        return self._mean_link() * np.array([p.households.mean_size for p in self.points])

    @property
    def link_rate_unit(self) -> float:
        """On a network, the `b` at a `link_rate` of 1, for the first point."""
        return float(self._link_rate_units()[0])

    def _set_b(self) -> None:
        self._build_points()  # for the sizes, which do not depend on b
        b = self.grid.column("link_rate") * self._link_rate_units()
        if not b.max() <= limits.RATE:
            problem = f"makes b = {b.max():g}, and the limit is {limits.RATE:g}. Lower it."
            raise SettingError("model.link_rate", problem)
        self.grid.set_column("b", b, like="link_rate")

    def _set_fitted_rates(self) -> None:
        """The archive gives the rates that were simulated, which vary with a draw or a share."""
        for name in ("w", "b", "gamma", "importation", "spread"):
            values = [getattr(field, name) for field in self.fields]
            is_wanted = name in self.grid.values or (name != "w" and any(values))
            if is_wanted and name not in self.grid.dims and not self.fields[0].members:
                self.grid.set_column(name, np.array(values, float), like=name)

    def refuse_fitted_season(self) -> None:
        """For a study that needs a steady state."""
        if self.fields[0].season is not None:
            raise SettingError(
                "model.from",
                "the fit has a season, which leaves no steady state. Use `study: ensemble`, or fit "
                "again without it.",
            )

    @property
    def groups(self) -> tuple[str, np.ndarray] | None:
        """The dimension along which people differ, and its coordinate."""
        if types := self.models.types:
            return "member", np.array(types)
        field = self.fields[0]
        has_sizes = field.people is not None or self.models.written["sizes"]
        return ("size", np.array(field.sizes)) if has_sizes else None

    @property
    def household_names(self) -> np.ndarray:
        return self.inputs.get("names", np.arange(self.grid.values["m"].max()))
