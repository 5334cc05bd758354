"""The network that a config names, read from its tables or from an earlier reading."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hhjax.config.layout_sections import NetworkSection
from hhjax.config.loading import IN_MEMORY
from hhjax.errors import SettingError
from hhjax.model.layouts.network import NetworkLayout
from hhjax.workspace import Arrays


def network_arrays(section: NetworkSection, tables: Mapping[str, Any]) -> Arrays:
    """What an archive keeps of a network. `tables` are those that came as Python objects."""
    from hhjax.tables.network import read_network

    origins = section.model_dump() | dict(tables)
    if origins["edges"] is None:
        raise SettingError("network.edges", "is missing. Give a table of source and target.")
    for name in ("edges", "households"):
        if isinstance(origins[name], str) and origins[name] == IN_MEMORY:
            problem = "came from Python, and this text does not hold it. Give it again."
            raise SettingError(f"network.{name}", problem)
    network = read_network(**origins)
    arrays = {
        "names": np.array(network.names, str),
        "source": network.source,
        "target": network.target,
        "weight": network.weight,
        "warnings": np.array(network.warnings, str),
    }
    if network.sizes is not None:
        arrays["sizes"] = network.sizes
    if section.directed:
        arrays["directed"] = np.array([True])
    return arrays


def network_layout(arrays: Arrays) -> NetworkLayout:
    links = (arrays[name] for name in ("source", "target", "weight"))
    return NetworkLayout.of(
        len(arrays["names"]), *links, sizes=arrays.get("sizes"), directed="directed" in arrays
    )
