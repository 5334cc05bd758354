"""`model.from`: a config with the rates and sizes that a fit's archive gives."""

import logging
from pathlib import Path

from hhjax.config.grid import Grid
from hhjax.config.sections import Config
from hhjax.errors import InputError, SettingError
from hhjax.text import printable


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


def with_fitted_model(config: Config) -> Config:
    """The values take the place of `from` and `group`, so that no later step needs the archive."""
    written = config.given().get("model", {})
    path = written.pop("from", None)
    group = written.pop("group", None)
    if path is None:
        if group is not None:
            raise SettingError("model.group", "has no effect without model.from. Remove it.")
        return config
    from hhjax.archive.netcdf import open_archive
    from hhjax.studies.fit import fitted_model

    cases = [case.model_fields_set for case in config.cases.values()]
    given = {*written, *(set.intersection(*cases) if cases else ())}
    try:
        with open_archive(Path(path)) as dataset:
            fitted = fitted_model(dataset, group, given=given)
            notes = dataset.attrs.get("warnings", "").splitlines()
            layout = dataset.attrs.get("layout", "ring")
            L = int(dataset["L"].values.flat[0]) if "L" in dataset.coords else None
    except SettingError:
        raise
    except InputError as error:
        raise SettingError("model.from", str(error)) from None
    if not fitted:
        problem = (
            "has no effect, as the config gives every value. Remove those to take from the fit."
        )
        raise SettingError("model.from", problem)
    notes = [f"the fit in {Path(path).name} says: {note}" for note in notes]
    if "gamma" in given and {"w", "b"} & fitted.keys():
        notes.append("gamma replaces the fit's, but w and b stay in the fit's unit of time.")
    filled = Config.model_validate(config.given() | {"model": fitted | written})
    takes_contacts = "b" in fitted or bool(fitted.get("w"))
    warnings = _range_warnings(filled, layout, L) if takes_contacts else []
    for note in notes + warnings:  # before a run that may be long
        logging.getLogger("hhjax").warning("warning: %s", printable(note))
    return filled.with_warnings(*warnings)
