"""One module for each `study:`. `base` has their contract, and `hhjax.names` lists them."""

import importlib
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from hhjax.config.loading import ConfigSource, archive_path, look_beside, open_document, validate
from hhjax.config.times import check_sample_count
from hhjax.names import STUDIES
from hhjax.studies.from_fit import with_fitted_model
from hhjax.studies.stored_config import INPUT_PREFIXES, StoredRun
from hhjax.workspace import Arrays

if TYPE_CHECKING:
    from hhjax.config.sections import Config
    from hhjax.studies.base import Study


def study_type(name: str) -> "type[Study]":
    return getattr(importlib.import_module(f"{__name__}.{name}"), STUDIES[name])


def _changes_any(overrides: Sequence[str], keys: Iterable[str]) -> bool:
    changed = [f"{assignment.partition('=')[0].strip()}." for assignment in overrides]
    return any(c.startswith(f"{k}.") or f"{k}.".startswith(c) for k in keys for c in changed)


def _unchanged(stored: Arrays, overrides: Sequence[str], reading_keys: Iterable[str]) -> Arrays:
    """The stored inputs, but for those of a file that an override has read anew."""

    def keys(name: str) -> Iterable[str]:
        return [
            key for key, start in INPUT_PREFIXES.items() if name.startswith(start)
        ] or reading_keys

    return {name: x for name, x in stored.items() if not _changes_any(overrides, keys(name))}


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
        earlier = StoredRun.read(archive)
        source, stored = earlier.config, earlier.inputs
    document = open_document(source, overrides)
    if archive:
        look_beside(document, archive)
        earlier.keep_leaps(document, not _changes_any(overrides, ["model", "cases"]))
    config = validate(document)
    with document.locating():
        check_sample_count(config)  # before the slow imports
        from hhjax.devices import own_settings

        kind = study_type(config.study)
        kind.refuse_idle_keys(config)
        stored = _unchanged(stored or {}, overrides, kind.reading_keys)
        config = with_fitted_model(config, stored)
        if document.tables:
            given["tables"] = document.tables
        if stored:
            given["stored"] = stored
        with own_settings():
            return config, kind(config, **given)
