"""The network that a config names, read from its tables or from an earlier reading."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hhjax.config.loading import IN_MEMORY
from hhjax.config.sections import NetworkSection
from hhjax.errors import SettingError
from hhjax.workspace import Arrays


def network_arrays(section: NetworkSection, tables: Mapping[str, Any]) -> Arrays:
    """What an archive keeps of a network. `tables` are those that came as Python objects."""
    from hhjax.tables.network import read_network

    origins = section.model_dump() | dict(tables)
    if origins["edges"] is None:
        raise SettingError("network.edges", "is missing. Give a table of source and target.")
    for name, origin in origins.items():
        if isinstance(origin, str) and origin == IN_MEMORY:
            problem = "came from Python, and this text does not hold it. Give it again."
            raise SettingError(f"network.{name}", problem)
    links = read_network(**origins)
    return {
        "names": np.array(links.names, str),
        "source": links.source,
        "target": links.target,
        "weight": links.weight,
        "warnings": np.array(links.warnings, str),
    } | ({} if links.sizes is None else {"sizes": links.sizes})
