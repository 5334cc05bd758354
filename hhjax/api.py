"""The functions that return a Dataset. Each builds a config, so it has a config's checks."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from hhjax.archive.netcdf import open_result
from hhjax.config.loading import ConfigSource, open_document, validate
from hhjax.errors import InputError, ResultWarning
from hhjax.files import target
from hhjax.jobs import local
from hhjax.model import Model, Network, Ring, Torus
from hhjax.model.checks import whole
from hhjax.model.layouts import description
from hhjax.names import LAYOUTS
from hhjax.studies import plan
from hhjax.studies.from_fit import fitted_model as fitted_model

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def _check_workers(workers: int | None) -> None:
    if workers is not None:
        whole("workers", workers, 1, 4096)


def _with_warnings(dataset: xr.Dataset) -> xr.Dataset:
    notes = dataset.attrs.get("warnings", "") + "\n" + dataset.attrs.get("failure", "")
    for note in filter(None, notes.splitlines()):
        warnings.warn(note, ResultWarning, stacklevel=3)
    return dataset


def run(
    config: ConfigSource,
    *,
    output: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    force: bool = False,
) -> xr.Dataset:
    """Run any study.

    Args:
        config: The path of a YAML file or of an archive to run again, YAML text, or a dict.
        output: An archive to write. The run then resumes if it was stopped, need not fit in
            memory, and is returned as a lazily read Dataset.
        workers: The cores or GPUs to use; by default all that the process is allowed.
        force: Replace an `output` that holds another result.
    """
    _check_workers(workers)
    study = plan(config)[1]
    if output is None:
        return _with_warnings(local.run_in_memory(study, workers))
    path = target(output)
    if parts := local.open_parts(study, path, computes=True, workers=workers, force=force):
        local.run_to_archive(study, parts, force=force)
    return _with_warnings(open_result(path))


def simulate(
    model: Model,
    ring: Ring | Torus | Network,
    *,
    seed: int | None = None,
    t_max: float | None = None,
    replicas: int | None = None,
    method: str | None = None,
    tau: float | Sequence[float] | None = None,
    order: int | None = None,
    initial: Mapping[str, Any] | None = None,
    interventions: Sequence[Mapping[str, Any]] | None = None,
    sample_every: float | None = None,
    times: Sequence[float] | None = None,
    burn_in: float | None = None,
    quasi_stationary: bool | None = None,
    record: Sequence[str] | None = None,
    cases: Mapping[str, Mapping[str, Any]] | None = None,
    baseline: str | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Simulate an ensemble. The keywords, and their defaults, are the config's.

    `seed` is required, and so is `t_max` or `times`. A rate, `spread`, `m`, `L`, `tau` or a
    plan's number that is a list becomes a dimension of the result. `ring` may be any layout.
    """
    layout = {name: vars(ring) for name in LAYOUTS if isinstance(ring, description(name))}
    if not isinstance(model, Model) or not layout:
        raise InputError("simulate takes an hhjax.Model, then an hhjax.Ring, Torus or Network.")
    _check_workers(workers)
    simulation = {
        "method": method,
        "tau": tau,
        "order": order,
        "replicas": replicas,
        "t_max": t_max,
        "sample_every": sample_every,
        "times": times,
        "burn_in": burn_in,
        "seed": seed,
        "quasi_stationary": quasi_stationary,
        "record": record,
        "baseline": baseline,
    }
    config = {
        "model": vars(model),
        **layout,
        "initial": initial,
        "interventions": interventions,
        "simulation": simulation,
        "cases": cases,
    }
    return _with_warnings(local.run_in_memory(plan(config, needs_size=True)[1], workers))


def _fit_config(data: Data, keys: dict[str, Any]) -> tuple[dict[str, Any], pd.DataFrame | None]:
    if isinstance(data, pd.DataFrame):
        return {"study": "fit", "fit": keys}, data
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"the data must be a path or a DataFrame, not {type(data).__name__}.")
    return {"study": "fit", "fit": keys | {"data": os.fspath(data)}}, None


def fit(data: Data, **keys: Any) -> xr.Dataset:
    """Fit the rates to a file or a DataFrame. `keys` are those of a config's `fit:` section."""
    config, frame = _fit_config(data, keys)
    return _with_warnings(local.run_in_memory(plan(config, frame=frame)[1]))


def log_likelihood(data: Data, **keys: Any) -> Callable[[Mapping[str, Any]], Any]:
    """The data's log-likelihood, as a pure JAX function of a dict of rates. See `fit`."""
    from hhjax.studies import fit as study

    config, frame = _fit_config(data, keys)
    return study.log_likelihood(validate(open_document(config)).fit, frame)
