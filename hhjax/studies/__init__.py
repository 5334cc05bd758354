"""One module for each `study:`. `base` has their contract, and `hhjax.names` lists them."""

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from hhjax.config.loading import Source, open_document, validate
from hhjax.config.times import check_sample_count
from hhjax.names import STUDIES

if TYPE_CHECKING:
    from hhjax.config.sections import Config
    from hhjax.studies.base import Study


def study_type(name: str) -> "type[Study]":
    return getattr(importlib.import_module(f"{__name__}.{name}"), STUDIES[name])


def plan(source: Source, overrides: Sequence[str] = (), **inputs: Any) -> "tuple[Config, Study]":
    """Check a config through and through. `inputs` go to the study, as a fit's DataFrame does."""
    document = open_document(source, overrides)
    config = validate(document)
    with document.locating():
        check_sample_count(config)  # before the slow imports
        kind = study_type(config.study)
        kind.refuse_idle_keys(config)
        return config, kind(config, **inputs)
