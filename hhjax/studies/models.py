"""The model at each row of a grid: a config's keys, its table of people and its fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hhjax.config.grid import Grid
from hhjax.config.loading import IN_MEMORY
from hhjax.config.sections import Config
from hhjax.errors import SettingError
from hhjax.model import Model
from hhjax.model.field import Field
from hhjax.model.links import digest_of
from hhjax.model.people import People
from hhjax.studies.stored_config import INPUT_PREFIXES
from hhjax.workspace import Arrays

_PREFIX = INPUT_PREFIXES["model.people"]
_SWEPT = ("n", "w", "b", "gamma", "importation", "spread")


def joined_digest(*digests: str) -> str:
    """Of those that are not empty. One alone stays as it is."""
    given = list(filter(None, digests))
    return digest_of(*given) if len(given) > 1 else "".join(given)


def _listed_people(path: str, stored: Arrays, tables: Mapping[str, Any]) -> People:
    kept = {name: values for name, values in stored.items() if name.startswith(_PREFIX)}
    if kept:
        return People.of_arrays({k.removeprefix(_PREFIX): v for k, v in kept.items()})
    if path == IN_MEMORY and "people" not in tables:
        problem = "came from Python, and this text does not hold it. Give it again."
        raise SettingError("model.people", problem)
    return People.of(tables.get("people", path))


class Models:
    """`written` holds the keywords of a `Model` that all rows share, with sweeps as written."""

    def __init__(
        self,
        config: Config,
        grid: Grid,
        stored: Arrays | None = None,
        tables: Mapping[str, Any] | None = None,
    ) -> None:
        self.fitted = config.fitted
        self.written = config.model.keywords()
        self.inputs: Arrays = {}
        self.digest = ""
        self._fields: dict[tuple[Any, ...], Field] = {}
        if config.model.people is not None:
            people = _listed_people(config.model.people, stored or {}, tables or {})
            self.written["people"] = people
            self.inputs = {_PREFIX + name: x for name, x in people.arrays().items()}
            self.digest = people.digest
            grid.notes += people.listing.warnings.tolist() if people.listing else []
        if self.fitted is not None:
            self.inputs |= self.fitted.inputs
            self.digest = joined_digest(self.digest, self.fitted.digest)
        imports = {"importation", "imported"} & grid.values.keys()
        if (self.written["season"] or {}).get("importation") and not imports:
            problem = "has no effect without model.importation. Add that, or remove this."
            raise SettingError("model.season.importation", problem)

    def keywords(self, row: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a `Model`. The row has one value for each parameter that sweeps."""
        keywords = self.written | {name: row[name] for name in _SWEPT if name in row}
        if self.fitted is None:
            return keywords
        return self.fitted.keywords(keywords, row.get("draw"), row.get("imported", 0.0))

    def field(self, row: Mapping[str, Any]) -> Field:
        """Rows with the same model get the same object."""
        key = tuple(map(row.get, (*_SWEPT, "imported", "draw")))
        if key not in self._fields:
            self._fields[key] = Field.of(Model(**self.keywords(row)))
        return self._fields[key]

    @property
    def types(self) -> list[str]:
        """The names of the types of people, if there are any."""
        if self.written["members"]:
            return list(self.written["members"])
        if self.written["people"] is not None:
            return self.written["people"].type_names.tolist()
        if self.fitted is None or self.written["n"] or self.written["sizes"]:
            return []
        return np.asarray(self.fitted.type_names).tolist()
