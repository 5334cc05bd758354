"""An archive's config, read so that it runs again as it first did."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hhjax.config.document import Document, parse
from hhjax.workspace import Arrays

# How the names of a study's `inputs` start, for each key of `model:` that reads a file.
INPUT_PREFIXES = {"model.people": "people_", "model.from": "fit_"}


class StoredRun(NamedTuple):
    config: str
    inputs: Arrays
    steps: list[float]  # the distinct values of `tau` that it took

    @classmethod
    def read(cls, archive: Path) -> "StoredRun":
        from hhjax.archive.inputs import read_inputs
        from hhjax.archive.netcdf import open_archive

        with open_archive(archive) as dataset:
            inputs = read_inputs(archive)
            if dataset.attrs.get("input_digest") and not inputs:
                logging.getLogger("hhjax").warning(
                    "warning: this archive holds no copy of its data, so they are read from the "
                    "file that its config names, as that is today."
                )
            steps = np.unique(dataset.coords.get("tau", [])).tolist()
            return cls(dataset.attrs["config"], inputs, steps)

    def keep_leaps(self, document: Document, has_same_rates: bool) -> None:
        """`document` is this config with any overrides. Leaps with no order were of order 1.

        Their default step was another, too. An order goes with the method that had it.
        """
        stored = parse(self.config, "a stored config").data
        keys = document.data.get("simulation")
        if not isinstance(keys, dict) or not _has_leaps(stored.get("simulation")):
            return
        if not _has_leaps(keys):
            if not document.place(("simulation", "order")).startswith("--set"):
                keys.pop("order", None)
        elif not _gives(stored, "order") and not _gives(document.data, "order"):
            keys["order"] = 1
            had_default = not _gives(stored, "tau") and not _gives(document.data, "tau")
            if had_default and has_same_rates and len(self.steps) == 1:
                keys["tau"] = self.steps[0]


def _has_leaps(keys: Any) -> bool:
    method = keys.get("method") if isinstance(keys, dict) else None
    return str(method).strip().lower().replace("-", "_") == "tau_leap"


def _gives(config: dict[str, Any], name: str) -> bool:
    cases = config.get("cases")
    sections = [config.get("simulation"), *(cases.values() if isinstance(cases, dict) else ())]
    return any(isinstance(keys, dict) and keys.get(name) is not None for keys in sections)
