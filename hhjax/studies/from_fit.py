"""`model.from`: a config with the rates and sizes that a fit's archive gives."""

import logging
from pathlib import Path

from hhjax.config.sections import Config
from hhjax.errors import InputError, SettingError
from hhjax.text import printable


def with_fitted_model(config: Config) -> Config:
    """The values take the place of `from` and `group`, so that no later step needs the archive."""
    written = config.given().get("model", {})
    path, group = written.pop("from", None), written.pop("group", None)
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
    for note in notes:
        logging.getLogger("hhjax").warning("warning: %s", printable(note))
    return Config.model_validate(config.given() | {"model": fitted | written})
