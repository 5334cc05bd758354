"""From a file or a mapping to a checked `Config`, with errors that name the line and the key."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from hhjax.config import document
from hhjax.config.document import DECIMAL_COMMA, Document, Key
from hhjax.config.sections import PATH_KEYS, Config, keys_under
from hhjax.config.values import shown
from hhjax.errors import InputError, SettingError, suggest
from hhjax.files import absolute, expanded

Source = str | os.PathLike[str] | Mapping[str, Any]

IN_MEMORY = "(from Python)"  # stands in a config for a table that has no path

_SECTIONS = {
    name: type(field.default)
    for name, field in Config.model_fields.items()
    if isinstance(field.default, BaseModel)
}


def _without_nulls(data: Any, section: Key = ()) -> Any:
    """A known key with no value counts as left out."""
    if isinstance(data, list) and section[-1:] == ("interventions",):
        return [_without_nulls(item, (*section, str(index))) for index, item in enumerate(data)]
    if not isinstance(data, dict):
        return {} if data is None and section[:-1] == ("cases",) else data
    known = keys_under(section)
    kept = {name: value for name, value in data.items() if value is not None or name not in known}
    return {name: _without_nulls(value, (*section, name)) for name, value in kept.items()}


def _unknown_key(key: Key) -> str:
    name, choices = key[-1], keys_under(key[:-1])
    if re.match(r"\w+[:=]", name):
        return "is not a key. Write `key: value`, with a space after the colon."
    homes = [section for section, model in _SECTIONS.items() if name in model.model_fields]
    if homes and key[0] not in ("cases", "interventions"):
        return f"is not a key here. Put it under `{homes[0]}:`."
    return f"is not a key. {suggest(name, choices)}"


def _explain(details: Any) -> tuple[Key, str]:
    key = tuple(str(part) for part in details["loc"])
    cause, given = details.get("ctx", {}).get("error"), details["input"]
    if isinstance(cause, SettingError):
        return tuple(cause.key.split(".")), cause.problem
    if cause is not None:
        return key, str(cause)
    if details["type"] == "extra_forbidden":
        return key, _unknown_key(key)
    if details["type"] in ("model_type", "dict_type"):
        return (
            key,
            f"must hold `key: value` pairs, with a space after each colon, not {shown(given)}.",
        )
    has_comma = isinstance(given, str) and re.search(r"\d,\d", given)
    return (
        key,
        f"{details['msg']}, not {shown(given)}. {DECIMAL_COMMA if has_comma else ''}".strip(),
    )


def archive_path(source: Source) -> Path | None:
    """The path, if the source is an archive and not a config."""
    if not isinstance(source, str | os.PathLike) or "\n" in str(source):
        return None
    path = expanded(source)
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():  # a pipe can be read only once
            with path.open("rb") as file:
                return path if file.read(4) == b"\x89HDF" else None
    return path if path.suffix == ".nc" and not os.path.lexists(path) else None


def _from_mapping(source: Mapping[str, Any]) -> Document:
    if not isinstance(network := source.get("network"), Mapping):
        return document.from_mapping(source)
    tables = {k: v for k, v in network.items() if not isinstance(v, str | os.PathLike | None)}
    found = document.from_mapping(
        {**source, "network": {**network, **dict.fromkeys(tables, IN_MEMORY)}}
    )
    found.tables = tables
    return found


def open_document(source: Source, overrides: Sequence[str] = ()) -> Document:
    if isinstance(source, Mapping):
        found = _from_mapping(source)
    elif isinstance(source, str) and "\n" in source:
        found = document.parse(source, "the config text")
    elif isinstance(source, str | os.PathLike):
        found = document.read(expanded(source))
    else:
        raise InputError(f"a config is a path, YAML text or a dict, not {type(source).__name__}.")
    for assignment in overrides:
        found.override(assignment)
    return found


def validate(found: Document) -> Config:
    data = _without_nulls(found.data)
    for section, name in PATH_KEYS:
        keys = data.get(section)
        if isinstance(keys, dict) and isinstance(path := keys.get(name), str) and path != IN_MEMORY:
            keys[name] = str(absolute(path, found.folder))
    try:
        return Config.model_validate(data)
    except ValidationError as error:
        raise found.error(*_explain(error.errors(include_url=False)[0])) from None
