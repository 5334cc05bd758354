"""`model.from`: the population that a fit's archive describes, with `imported` and `draws`."""

import functools
import logging
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hhjax.config.grid import Grid
from hhjax.config.sections import Config
from hhjax.config.values import expand, is_sweep
from hhjax.errors import InputError, SettingError
from hhjax.text import printable
from hhjax.workspace import Arrays

if TYPE_CHECKING:
    import xarray as xr

    from hhjax.model import Model
    from hhjax.studies.fit.model import FittedModel

_PREFIX = "fit_"
_RATES = ("w", "b", "gamma", "exponent")
_FILLED = (*_RATES, "n", "sizes")  # what the config gets, for its grid
_HOUSEHOLDS = ("n", "sizes", "members", "people")


class FitSource:
    """What a config takes from a fit. `inputs` hold all of it, and none of the survey's results."""

    def __init__(self, inputs: Arrays, written: dict[str, Any], given: Collection[str]) -> None:
        """`written` is the `model:` section, and `given` names the keys that replace the fit's."""
        from hhjax.model.links import digest_of
        from hhjax.studies.fit.model import FittedModel

        self.inputs, self.written, self._given = inputs, written, given
        self.digest = digest_of(*(inputs[name] for name in sorted(inputs)))
        self._arrays = {name.removeprefix(_PREFIX): values for name, values in inputs.items()}
        self._best = FittedModel(*(self._arrays[name] for name in FittedModel._fields))
        self.draws: int | None = written.get("draws")
        self._at = functools.lru_cache(maxsize=None)(self._fit_and_keywords)
        self.taken = taken = self._at(0 if self.draws else None)[1]
        self.has_people, self.has_season = "people" in taken, "season" in taken
        self.period = taken["season"]["period"] if self.has_season else None
        self.has_spread = bool(taken.get("spread"))
        self.type_names = taken["people"].type_names if self.has_people else np.zeros(0, str)
        self.filled = {name: taken[name] for name in _FILLED if name in taken}

    def _fit_and_keywords(self, draw: int | None) -> "tuple[FittedModel, dict[str, Any]]":
        fit = self._best
        if draw is not None:
            values, levels = (self._arrays[name][draw] for name in ("drawn", "drawn_levels"))
            fit = fit._replace(estimate=values, levels=levels)
        return fit, fit.keywords(self._given)

    def keywords(
        self, keywords: Mapping[str, Any], draw: int | None = None, imported: float | None = None
    ) -> dict[str, Any]:
        """Those of a point's `Model`, from the filled-in config's with the point's own values."""
        from hhjax.studies.fit.model import with_imported

        fit, taken = self._at(draw)
        model = dict(keywords)
        has_households = any(model.get(name) is not None for name in _HOUSEHOLDS)
        for name, value in taken.items():
            is_open = model.get(name) is None or model[name] == self.filled.get(name)
            if is_open and not (name in _HOUSEHOLDS and has_households):
                model[name] = value
        is_seasonal = "season" in taken and model["season"] is taken["season"]
        return with_imported(model, fit, imported or 0.0, is_seasonal)

    def annotate(self, dataset: "xr.Dataset") -> "xr.Dataset":
        dataset.attrs["from_fit"] = printable(Path(self.written["from"]).name)
        if not self.draws:
            return dataset
        drawn = {"long_name": "value drawn from the fit's likelihood"}
        names = {"long_name": "parameter or derived quantity of the fit"}
        dataset = dataset.assign_coords(parameter=("parameter", self._best.parameter, names))
        return dataset.assign(drawn=(("draw", "parameter"), self._arrays["drawn"], drawn))


def notes(dataset: "xr.Dataset") -> list[str]:
    """What the report of a plan must say of the fit under it."""
    if "from_fit" not in dataset.attrs:
        return []
    shares = np.unique(dataset.coords.get("imported", 0.0))
    assumed = f"{shares[0]:g}" if len(shares) == 1 else f"{shares[0]:g} to {shares[-1]:g}"
    remedy = "Sweep `model.imported` to see how much that matters." * (len(shares) == 1)
    found = [
        f"The share of the fitted outside force that comes from beyond this population is taken to "
        f"be {assumed}. The data cannot tell. {remedy}".rstrip()
    ]
    if "draw" not in dataset.dims:
        found.append(
            "The errors leave out the fit's, as its estimates are taken as known. Give "
            "`model.draws` to include them."
        )
    return found


def fitted_model(
    fit: "xr.Dataset | str | os.PathLike[str]",
    *,
    group: str | None = None,
    imported: float = 0.0,
    **keys: Any,
) -> "Model":
    """The `Model` of a fit, with its people, spread and season, as `model.from` gives it.

    Args:
        fit: What `hhjax.fit` returned, or the path of a fit's archive.
        group: One of the fit's groups.
        imported: The share of the fitted outside force that comes from beyond the population.
        keys: Keywords of a `Model`, which replace the fit's.
    """
    import xarray as xr

    from hhjax.model import Model
    from hhjax.model.checks import is_number
    from hhjax.studies.fit.model import FittedModel, at_one_range, chosen_group, with_imported

    if not isinstance(fit, xr.Dataset | str | os.PathLike):
        raise InputError(f"the fit must be a Dataset or a path, not {type(fit).__name__}.")
    if not (is_number(imported) and 0 <= imported <= 1):
        raise SettingError("model.imported", "must be one number from 0 to 1.")
    dataset, stored = (at_one_range(fit), {}) if isinstance(fit, xr.Dataset) else _open(Path(fit))
    own = FittedModel.of(dataset, chosen_group(dataset, group), stored)
    keys = {name: value for name, value in keys.items() if value is not None}
    taken = own.keywords(keys)
    return Model(**with_imported(taken | keys, own, imported, "season" in taken))


def _is_random_mixing(config: Config, grid: Grid) -> bool:
    if config.layout != "ring":
        return False
    return all(
        row.get("L", "all") == "all" or 2 * row["L"] + 1 == row.get("m") for row in grid.rows()
    )


def _range_warnings(config: Config, layout: str, L: int | None) -> list[str]:
    """The rates were fitted on this layout at this range, or under random mixing."""
    grid = Grid(config, required=())
    is_mixing = _is_random_mixing(config, grid)
    if L is None:
        if is_mixing:
            return []
        fitted = "under random mixing"
        remedy = "Use `L: all`, or fit again with this `L`."
    else:
        if config.layout == layout and "L" in grid.values and set(grid.column("L").tolist()) == {L}:
            return []
        fitted = f"on a {layout} with L = {L}"
        remedy = f"Use that {layout}, or fit again for the range that you simulate."
    used = "assumes random mixing" if is_mixing else "has another range or layout"
    return [
        f"The rates of model.from were fitted {fitted}, but this run {used}. The same rates give "
        f"another level at another range, so it need not repeat the survey's. {remedy}"
    ]


def with_fitted_model(config: Config, stored: Arrays | None = None) -> Config:
    """The config with a `FitSource`, and with the fit's rates and sizes in place of `from`.

    `stored` are an earlier run's inputs, which spare reading the fit.
    """
    written = config.given().get("model", {})
    if "from" not in written:
        for name in ("group", "imported", "draws"):
            if name in written:
                raise SettingError(f"model.{name}", "has no effect without model.from. Remove it.")
        return config
    cases = [case.model_fields_set for case in config.cases.values()]
    given = {*written, *(set.intersection(*cases) if cases else ())}
    given |= {"b"} if "link_rate" in given else set()
    inputs, warnings = _inputs(written, config.simulation.seed or 0, stored or {})
    source = FitSource(inputs, written, given)
    if not source.taken and "imported" not in written:
        problem = (
            "has no effect, as the config gives every value. Remove those to take from the fit."
        )
        raise SettingError("model.from", problem)
    own = {name: value for name, value in written.items() if name not in ("from", "group")}
    filled = Config.model_validate(config.given() | {"model": source.filled | own})
    remarks = [f"the fit in {Path(written['from']).name} says: {x}" for x in inputs["fit_warnings"]]
    if "gamma" in given and {"w", "b"} & source.taken.keys():
        remarks.append("gamma replaces the fit's, but w and b stay in the fit's unit of time.")
    warnings += _cautions(filled, source, given.union(*cases))
    for note in remarks + warnings:  # before a run that may be long
        logging.getLogger("hhjax").warning("warning: %s", printable(note))
    return filled.with_warnings(*warnings).with_fitted(source)


def _inputs(written: Mapping[str, Any], seed: int, stored: Arrays) -> tuple[Arrays, list[str]]:
    """The stored ones if they have this group and these draws, or else the file's; and warnings."""
    path, draws = Path(written["from"]), written.get("draws")
    recipe = np.array([str(written.get("group", "")), str(draws), str(seed if draws else None)])
    kept = {name: values for name, values in stored.items() if name.startswith(_PREFIX)}
    is_same = kept.get("fit_recipe", np.zeros(3, str)) == recipe
    if kept and is_same.all():
        return kept, []
    if kept and is_same[0] and not draws:
        return {k: x for k, x in kept.items() if "_drawn" not in k} | {"fit_recipe": recipe}, []
    if kept and is_same[:2].all() and not path.is_file():
        warning = f"The draws are the archive's own, since new ones would need {path.name}."
        return kept | {"fit_recipe": recipe}, [printable(warning)]
    try:
        arrays = _read(path, written.get("group"), draws, seed) | {"recipe": recipe}
    except SettingError:
        raise
    except InputError as error:
        raise SettingError("model.from", str(error)) from None
    return {_PREFIX + name: values for name, values in arrays.items()}, []


def _open(path: Path) -> "tuple[xr.Dataset, Arrays]":
    """A fit's archive, and its inputs."""
    from hhjax.archive.inputs import read_inputs
    from hhjax.archive.netcdf import open_archive
    from hhjax.studies.fit.model import at_one_range

    with open_archive(path) as dataset:
        return at_one_range(dataset).load(), read_inputs(path)


def _read(path: Path, group: str | None, draws: int | None, seed: int) -> Arrays:
    from hhjax.studies.fit.model import FittedModel, chosen_group

    dataset, stored = _open(path)
    name = chosen_group(dataset, group)
    fit = FittedModel.of(dataset, name, stored)
    arrays = fit._asdict() | {
        "warnings": np.array(dataset.attrs.get("warnings", "").splitlines(), str),
        "layout": np.array(dataset.attrs.get("layout", "ring")),
        "L": np.array(int(dataset["L"]) if "L" in dataset.coords else 0),
    }
    if draws:
        from hhjax.studies.fit.draws import drawn

        found = drawn(dataset, stored, name, fit, draws, seed)
        arrays |= {"drawn": found.values, "drawn_levels": found.levels}
        arrays["drawn_warnings"] = found.warnings
    return arrays


def _cautions(config: Config, source: FitSource, given: Collection[str]) -> list[str]:
    """`given` names the keys that the config or any of its cases has."""
    inputs, found = source.inputs, []
    L = int(inputs["fit_L"]) or None
    if "b" in source.taken or source.taken.get("w"):
        found += _range_warnings(config, str(inputs["fit_layout"]), L)
    if "importation" in given:
        found.append(
            "importation adds to the fitted outside force, so it lifts the level above the "
            "survey's. To take a share of that force from beyond, give `model.imported` instead."
        )
    replaced = [name for name in (*_HOUSEHOLDS, "season", "link_rate") if name in given]
    has_effects = any(":" in name for name in inputs["fit_parameter"])
    if has_effects and not source.has_people and "people" not in given:
        found.append(
            f"{replaced[0]} replaces the fit's people, so everyone has the rates of its first "
            "classes, with every numeric column at 0. That need not repeat the survey's level."
        )
    shares = source.written.get("imported", 0)
    if np.any(expand(shares) if is_sweep(shares) else shares):
        replaced += [name for name in (*_RATES, "spread") if name in given]
        if replaced or L:
            cause = (
                f"the config replaces its {replaced[0]}" if replaced else "it has a finite range"
            )
            found.append(
                f"imported keeps the level of the fit under random mixing, but {cause}. So the "
                "level changes with imported."
            )
    fitted = inputs["fit_parameter"][inputs["fit_status"] != "fixed"].tolist()
    keys = dict.fromkeys(name.removesuffix("_amplitude") for name in fitted)
    if source.draws and (held := [key for key in keys if key in given]):
        found.append(
            f"The config's {' and '.join(held)} holds in every draw, so the draws need not keep "
            "the survey's level, and their range leaves out that part of the fit's error."
        )
    return found + np.asarray(inputs.get("fit_drawn_warnings", [])).tolist()
