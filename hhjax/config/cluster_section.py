"""The `cluster:` section of a config. It never affects a number."""

import math
import re
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from hhjax.config.values import Number, Reader, mapping_schema, shown

_TEXT = {"type": ["string", "number"]}
_LONGEST_MINUTES = 365 * 24 * 60
# Options that hhjax or submitit set, with the key to use instead where there is one.
_RESERVED = {
    "partition": "partition",
    "account": "account",
    "time": "time",
    "cpus-per-task": "cpus",
    "mem": "memory",
    "array": "jobs",
} | dict.fromkeys(("output", "error", "signal", "nodes", "ntasks", "wrap", "no-requeue"), "")


def _line(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"must be text, not {shown(value)}.")
    if not str(value).strip() or not str(value).isprintable():
        raise ValueError("must be one line of printable text.")
    return str(value)


def _minutes(value: Any) -> int:
    """From any of Slurm's forms, or from `90m`, `4h` or `2d`."""
    text = _line(value).strip().lower()
    minutes = 0.0
    if match := re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?(m|min|h|d)?", text):
        minutes = float(match[1]) * {"h": 60, "d": 1440}.get(match[2], 1)
    elif match := re.fullmatch(r"(?:(\d{1,6})-)?(\d{1,6}(?::\d\d){0,2})", text):
        fields = [int(field) for field in match[2].split(":")]
        sizes = (1, 1 / 60) if len(fields) == 2 and not match[1] else (60, 1, 1 / 60)
        minutes = 1440 * int(match[1] or 0) + sum(map(math.prod, zip(fields, sizes, strict=False)))
    if not 0 < minutes <= _LONGEST_MINUTES:
        raise ValueError(
            f"must be a time up to a year, as 90m, 4h or 1-12:00:00, not {shown(value)}."
        )
    return math.ceil(minutes - 1e-9)


def _memory(value: Any) -> str:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([MGT])I?B?", _line(value).strip().upper())
    if not match:
        raise ValueError(f"must be a size with its unit, as 500M or 16G, not {shown(value)}.")
    return f"{math.ceil(float(match[1]) * 1024 ** 'MGT'.index(match[2]))}M"


def _setup(value: Any) -> list[str]:
    lines = value if isinstance(value, list) else [value]
    if not all(isinstance(line, str) for line in lines):
        raise ValueError("must be a list of shell lines. Put quotes round a line with a colon.")
    return lines


def _options(value: Any) -> dict[str, str | bool]:
    if not isinstance(value, dict):
        raise ValueError("must map sbatch options to values, as in {qos: long, exclusive: true}.")
    options: dict[str, str | bool] = {}
    for written, setting in value.items():
        name = written.lstrip("-").replace("_", "-")
        if not re.fullmatch(r"[a-z][a-z0-9-]+", name):
            raise ValueError(f"{shown(written)} is not the long name of an sbatch option.")
        if name in _RESERVED:
            remedy = f"Use cluster.{_RESERVED[name]}" if _RESERVED[name] else "Remove it"
            raise ValueError(f"hhjax sets --{name} itself. {remedy}.")
        if (word := str(setting).lower()) != "false":
            options[name] = True if word == "true" else _line(setting)
    return options


class ClusterSection(BaseModel):
    """What `hhjax submit` asks of Slurm."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    jobs: Annotated[Any, Reader(Number(1, 10_000, whole=True))] = Field(
        1, description="Jobs in the array."
    )
    partition: Annotated[Any, Reader(_line, _TEXT)] = Field(None, description="Slurm partition.")
    account: Annotated[Any, Reader(_line, _TEXT)] = Field(None, description="Account to charge.")
    time: Annotated[Any, Reader(_minutes, _TEXT)] = Field(60, description="Time limit of each job.")
    cpus: Annotated[Any, Reader(Number(1, 4096, whole=True))] = Field(
        1, description="Cores for each job."
    )
    gpus: Annotated[Any, Reader(Number(0, 64, whole=True))] = Field(
        0, description="GPUs for each job."
    )
    memory: Annotated[Any, Reader(_memory, _TEXT)] = Field(None, description="Memory for each job.")
    setup: Annotated[Any, Reader(_setup, {"type": "array", "items": _TEXT}, _TEXT)] = Field(
        [], description="Shell lines that run before hhjax in each job."
    )
    options: Annotated[
        Any, Reader(_options, mapping_schema({"type": ["string", "number", "boolean"]}))
    ] = Field({}, description="Further sbatch options.")
