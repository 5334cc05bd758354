"""The folder `OUT.nc.parts/`: a manifest, and a file for each finished unit or checkpoint.

A part is an uncompressed `.npz`, whose checksums reveal a truncated or corrupt file. Nothing is
locked. Two jobs that do the same unit write the same numbers, and each rename is atomic.
"""

import contextlib
import errno
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import hhjax
from hhjax.errors import InputError, RunError, Unavailable
from hhjax.files import atomic
from hhjax.jobs.identity import Identity
from hhjax.studies.base import Unit
from hhjax.workspace import Arrays, Workspace

_MANIFEST = "manifest.json"
_STAMP = "_stamp"
INPUTS = "_inputs"  # the part that holds the tables that the study read
FALLBACK = "_fallback"  # the part that says why a GPU job ran on the slower kernel
_RELEASES = "0.1.0", "0.2.0"
MISMATCH = "is from another run"
_AFRESH = (
    "Restore what differs, choose another output with -o, or discard the parts by giving --force "
    "to `hhjax run` or `hhjax submit`."
)
_ONE_TYPE = " Keep Slurm jobs to one type of node with `cluster.options: {constraint: NAME}`."


def parts_folder(output: Path) -> Path:
    return output.with_name(f"{output.name}.parts")


def read_manifest(output: Path) -> Identity | None:
    path = parts_folder(output) / _MANIFEST
    try:
        manifest = Identity(**json.loads(path.read_text("utf-8")))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, TypeError) as error:
        if getattr(error, "errno", None) == errno.ENAMETOOLONG:
            return None
        raise InputError(
            f"{path} cannot be read. Delete it and run the config again; sound parts are kept."
        ) from None
    if (theirs := manifest.hhjax_version) in _RELEASES and theirs != hhjax.__version__:
        raise Unavailable(
            f"{path.parent} holds an unfinished run of hhjax {theirs}, and is left as it is. It "
            f"must be finished with {theirs}. To start afresh with this version, choose another "
            "output with -o, or delete that folder."
        )
    return manifest


def fallback_warning(workspace: Workspace) -> str:
    return str((workspace.load(FALLBACK) or {}).get("warning", ""))


class Parts(Workspace):
    durable = True

    def __init__(self, output: Path, identity: Identity, workers: int | None = None) -> None:
        super().__init__(workers)
        self.output = output
        self.folder = parts_folder(output)
        self.identity = identity
        self.has_saved = False

    def _refuse_other(self, place: Path, differences: list[str]) -> None:
        if differences:
            advice = _AFRESH
            if any(difference.startswith("the device") for difference in differences):
                advice += _ONE_TYPE
            raise InputError(f"{place} {MISMATCH}: {'; '.join(differences)}. {advice}")

    def verify(self) -> Identity | None:
        """The manifest, if there is one. Raises if it is another run's."""
        if found := read_manifest(self.output):
            self._refuse_other(self.folder, self.identity.differences(found))
            self.identity = self.identity.completed_by(found)
        return found

    def _make_folder(self) -> None:
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            problem = f"cannot make {self.folder}: {error.strerror}."
            raise InputError(f"{problem} Mend that, or choose another output with -o.") from None

    def claim(self, force: bool = False) -> None:
        """Make the folder this run's. With `force`, discard it all if any is another run's."""
        own = self.identity
        self._make_folder()
        try:
            found = self.verify()
            for path in self.folder.glob("*.npz") if force else ():
                self.load(path.stem)
        except InputError as error:
            if not force or isinstance(error, Unavailable):
                raise
            self.remove()
            self.identity = own
            found = None
        if found != self.identity:
            self._make_folder()
            with atomic(self.folder / _MANIFEST) as draft:
                draft.write_text(json.dumps(self.identity._asdict(), indent=1), "utf-8")

    def save(self, name: str, arrays: Arrays) -> None:
        stamp = np.array(self.identity.stamp)
        with atomic(self.folder / f"{name}.npz") as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays, **{_STAMP: stamp})
        self.has_saved = True

    def load(self, name: str) -> Arrays | None:
        """None if the part is missing or damaged, so that it is done again."""
        path = self.folder / f"{name}.npz"
        try:
            with path.open("rb") as file, np.load(file) as part:
                arrays = dict(part)
            stamp = Identity(*arrays.pop(_STAMP).tolist())
        except MemoryError:
            raise
        except Exception as error:  # damage surfaces as any of a dozen types
            if getattr(error, "errno", None) in (errno.EACCES, errno.EMFILE):
                raise RunError(f"cannot read {path}: {error}. Mend that, and go on.") from None
            return None
        self._refuse_other(path, self.identity.stamp.differences(stamp))
        self.identity = self.identity.completed_by(stamp)
        return arrays

    def drop(self, name: str) -> None:
        (self.folder / f"{name}.npz").unlink(missing_ok=True)

    def names(self, suffix: str) -> list[str]:
        return [path.stem for path in self.folder.glob(f"*{suffix}.npz")]

    def missing(self, units: Sequence[Unit]) -> list[Unit]:
        return [unit for unit in units if self.load(unit.name) is None]

    def remove(self) -> None:
        """Only hhjax's own files go."""
        for pattern in ("*.npz", ".*.tmp", _MANIFEST):
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
