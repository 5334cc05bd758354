"""One module for each `study:`. `base` has their contract, and `hhjax.names` lists them."""

import importlib
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hhjax.config.loading import ConfigSource, archive_path, look_beside, open_document, validate
from hhjax.config.times import check_sample_count
from hhjax.names import STUDIES
from hhjax.studies.from_fit import with_fitted_model
from hhjax.workspace import Arrays

if TYPE_CHECKING:
    from hhjax.config.sections import Config
    from hhjax.studies.base import Study


def study_type(name: str) -> "type[Study]":
    return getattr(importlib.import_module(f"{__name__}.{name}"), STUDIES[name])


def _unpack(archive: Path) -> tuple[str, Arrays]:
    from hhjax.archive.inputs import read_inputs
    from hhjax.archive.netcdf import open_archive

    with open_archive(archive) as dataset:
        stored = read_inputs(archive)
        if dataset.attrs.get("input_digest") and not stored:
            logging.getLogger("hhjax").warning(
                "warning: this archive holds no copy of its data, so they are read from the file "
                "that its config names, as that is today."
            )
        return dataset.attrs["config"], stored


def _changes_any(overrides: Sequence[str], keys: Iterable[str]) -> bool:
    changed = [f"{assignment.partition('=')[0].strip()}." for assignment in overrides]
    return any(c.startswith(f"{k}.") or f"{k}.".startswith(c) for k in keys for c in changed)


def plan(
    source: ConfigSource,
    overrides: Sequence[str] = (),
    *,
    stored: Arrays | None = None,
    **given: Any,
) -> "tuple[Config, Study]":
    """Check a config, or an archive's, through and through.

    `stored` are the study's `inputs` from an earlier reading. `given` go to the study too, as a
    fit's DataFrame does.
    """
    if archive := archive_path(source):
        source, stored = _unpack(archive)
    document = open_document(source, overrides)
    if archive:
        look_beside(document, archive)
    config = validate(document)
    with document.locating():
        check_sample_count(config)  # before the slow imports
        from hhjax.devices import own_settings

        kind = study_type(config.study)
        kind.refuse_idle_keys(config)
        config = with_fitted_model(config)
        if document.tables:
            given["tables"] = document.tables
        if stored and not _changes_any(overrides, kind.reading_keys):
            given["stored"] = stored
        with own_settings():
            return config, kind(config, **given)
