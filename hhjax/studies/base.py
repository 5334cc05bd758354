"""The contract of a study: what its work units are, and how they reduce to a result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hhjax.archive.netcdf import Result
from hhjax.archive.summary import MOST_ROWS, summary_table, table_text
from hhjax.config.document import dump
from hhjax.config.loading import with_file_names
from hhjax.config.sections import Config
from hhjax.errors import SettingError
from hhjax.workspace import Arrays, Workspace

Load = Callable[[str], Arrays]

# Reasons to refuse keys, for a study's `refused_keys`.
ENSEMBLE_ONLY = MappingProxyType(
    {
        "model.draws": "has no effect here, as only `study: ensemble` runs over draws. Remove it.",
        "simulation.baseline": "compares plans, which needs `study: ensemble`. Remove it.",
    }
)
NO_STEADY_STATE = MappingProxyType(
    {
        "model.season": "leaves no steady state. Remove it, or use `study: ensemble`.",
        "model.imported": "lets no extinction last. Remove it, or use `study: ensemble`.",
    }
)
# A study that takes its fields from `models.Models` states its own.
_NEED_MODELS = MappingProxyType(
    ENSEMBLE_ONLY
    | {
        f"model.{name}": "has no effect in this study. Remove it, or use `study: ensemble`."
        for name in ("people", "spread", "season", "link_rate", "imported")
    }
)


class Unit(NamedTuple):
    name: str  # letters, digits and hyphens: it names a file
    seconds: float  # estimated for one core, by a formula that is the same on every machine


class Footprint(NamedTuple):
    """Estimated bytes."""

    memory: float  # the least that the work needs
    archive: float  # uncompressed
    reduced: float = 0  # what the parts hold besides, and the archive only as summaries

    @property
    def parts(self) -> float:
        return self.archive + self.reduced


class Study(ABC):
    """One validated config. The constructor does every check, and none of the work.

    `jobs` calls `compute` and `reduce` with 64-bit JAX switched on, perhaps in different
    processes, so they share nothing but the saved arrays.

    A study that reads tables exposes them as `inputs`: arrays of numbers, booleans or text, under
    names of letters, digits and underscores. The parts and the archive keep them, and hand them
    back as the constructor's keyword `stored`. The study then opens no file, and must arrive at
    the same `resolved`, `digest` and `inputs`.
    """

    keys: ClassVar[frozenset[str]]  # the sections, or dotted keys, that have an effect here
    refused_keys: ClassVar[Mapping[str, str]] = _NEED_MODELS  # within those sections, and why
    columns: ClassVar[tuple[str, ...]] = ()  # the variables that `report` tabulates
    long_names: ClassVar[Mapping[str, str]] = MappingProxyType({})  # beside those in `variables`
    # The sections, or dotted keys, that decide `inputs`. To `--set` one is to read the files anew.
    reading_keys: ClassVar[frozenset[str]] = frozenset()

    resolved: dict[str, Any]  # the config with its defaults filled in, and without `cluster`
    units: Sequence[Unit]
    points: int
    digest: str = ""  # of any input besides the config; with `resolved`, it identifies the run
    inputs: Mapping[str, np.ndarray] = MappingProxyType({})

    @abstractmethod
    def __init__(self, config: Config) -> None: ...

    @abstractmethod
    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        """Save each unit's arrays under its name, and credit its seconds.

        Long work calls `workspace.raise_if_stopped` often, and may save checkpoints under names
        that start with its unit's name and a dot.
        """

    @abstractmethod
    def reduce(self, load: Load) -> Result:
        """Join the saved arrays of all units."""

    def kernel(self, device: Any) -> str:
        """The name of the kernel that will compute on this JAX device.

        It may be slow, warn or raise, so `jobs` calls it once, and only where it computes.
        """
        return "jax"

    @classmethod
    def refuse_idle_keys(cls, config: Config) -> None:
        for written, key in config.written_keys().items():
            if key in cls.refused_keys:
                raise SettingError(written, cls.refused_keys[key])
            if key not in cls.keys and key.partition(".")[0] not in cls.keys:
                takes = ", ".join(sorted(cls.keys))
                problem = f"has no effect in `study: {config.study}`, which takes {takes}."
                raise SettingError(written, f"{problem} Remove it.")

    @cached_property
    def config_text(self) -> str:
        """`resolved` as YAML. Configs that mean the same give the same text."""
        return dump(Config.model_validate(self.resolved).given())

    @cached_property
    def archived_config_text(self) -> str:
        """Without the folders of its files, since people share archives."""
        return dump(with_file_names(Config.model_validate(self.resolved).given()))

    def footprint(self) -> Footprint:
        return Footprint(memory=0, archive=0)

    @classmethod
    def table(cls, dataset: xr.Dataset) -> pd.DataFrame:
        """The rows that `hhjax show --csv` prints."""
        return summary_table(dataset)

    @classmethod
    def report(cls, dataset: xr.Dataset) -> str:
        """The text that `hhjax run` and `hhjax show` print."""
        found = islice(cls.findings(dataset), MOST_ROWS)
        lines = [f"{label}: {finding}" if label else finding for label, finding in found]
        return "\n\n".join(filter(None, (table_text(dataset, cls.columns), "\n".join(lines))))

    @classmethod
    def findings(cls, dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
        """The conclusions under the table, each with the part of the sweep that it is about."""
        return iter(())
