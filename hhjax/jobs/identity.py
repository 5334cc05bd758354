"""What must be the same for two pieces of work to belong to one run."""

import hashlib
import platform
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

import jax

import hhjax
from hhjax.config.document import dump, parse
from hhjax.config.loading import with_file_names
from hhjax.devices import local_devices, own_settings
from hhjax.studies.base import Study

_LABELS = {
    "hhjax_version": "hhjax",
    "jax_version": "JAX",
    "device": "the device",
    "kernel": "the kernel (which HHJAX_KERNEL chooses)",
}


def _device_name(device: Any) -> str:
    return f"cpu ({platform.machine()})" if device.platform == "cpu" else device.device_kind


def _flat(data: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(data, dict):
        for name, value in data.items():
            yield from _flat(value, f"{key}.{name}" if key else name)
    else:
        yield key, data


def config_differences(theirs: str, ours: str) -> list[str]:
    if theirs == ours:
        return []
    old, new = (dict(_flat(parse(text, "a stored config").data)) for text in (theirs, ours))
    changed = [
        f"{key} is {old.get(key, 'absent')!s:.60} there and {new.get(key, 'absent')!s:.60} here"
        for key in old | new
        if old.get(key) != new.get(key)
    ]
    return changed[:5] or ["the cases or members are in another order"]


class Identity(NamedTuple):
    """Its fields become attributes of the archive."""

    config: str
    input_digest: str
    hhjax_version: str
    jax_version: str
    # These two are empty until some process computes.
    device: str = ""
    kernel: str = ""

    @classmethod
    def of(cls, study: Study) -> "Identity":
        runtime = version("jaxlib")
        jax_version = jax.__version__ + (
            f" (jaxlib {runtime})" if runtime != jax.__version__ else ""
        )
        return cls(study.config_text, study.digest, hhjax.__version__, jax_version)

    def computing(self, study: Study) -> "Identity":
        """With the device and the kernel that this process will use."""
        device = local_devices()[0]
        with own_settings():
            return self._replace(device=_device_name(device), kernel=study.kernel(device))

    def completed_by(self, other: "Identity") -> "Identity":
        return self._replace(device=self.device or other.device, kernel=self.kernel or other.kernel)

    @property
    def stamp(self) -> "Identity":
        """A short form, for each part to carry."""
        return self._replace(config=f"sha256: {hashlib.sha256(self.config.encode()).hexdigest()}")

    def input_differences(self, config: str, input_digest: str) -> list[str]:
        if differences := config_differences(config, self.config):
            return differences
        return [] if input_digest == self.input_digest else ["the data differ"]

    def archive_differences(self, config: str, input_digest: str) -> list[str]:
        """An archive names its files without their folders, or before 0.3.0 with them."""
        theirs, ours = (
            dump(with_file_names(parse(text, "a stored config").data))
            for text in (config, self.config)
        )
        return self._replace(config=ours).input_differences(theirs, input_digest)

    def differences(self, other: "Identity") -> list[str]:
        """How `other` differs from this, in words."""
        pairs = {
            label: (getattr(other, name), getattr(self, name)) for name, label in _LABELS.items()
        }
        return self.input_differences(other.config, other.input_digest) + [
            f"{label} is {theirs} there and {ours} here"
            for label, (theirs, ours) in pairs.items()
            if theirs and ours and theirs != ours
        ]
