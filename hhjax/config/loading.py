"""From a file or a mapping to a checked `Config`, with errors that name the line and the key."""

import contextlib
import difflib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from hhjax.config import document
from hhjax.config.document import DECIMAL_COMMA, Document, Key
from hhjax.config.sections import PATH_KEYS, TABLE_KEYS, Config, keys_under
from hhjax.config.values import shown
from hhjax.errors import InputError, SettingError, suggest
from hhjax.files import absolute, expanded
from hhjax.names import LAYOUTS

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]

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
    name = key[-1]
    choices = keys_under(key[:-1])
    if re.match(r"\w+[:=]", name):
        return "is not a key. Write `key: value`, with a space after the colon."
    if key[0] in LAYOUTS and name == "exponent":
        return (
            "is not a key. Links do not weaken with distance here. For ones that do, give their "
            "weights in a table under `network:`."
        )
    homes = [section for section, model in _SECTIONS.items() if name in model.model_fields]
    is_misspelt = difflib.get_close_matches(name, choices, cutoff=0.8)
    if not homes or is_misspelt or key[0] in ("cases", "interventions"):
        return f"is not a key. {suggest(name, choices)}"
    if key[0] in LAYOUTS and homes[0] in LAYOUTS:
        return f"is not a key of a {key[0]}, but of a {homes[0]}. {suggest(name, choices)}"
    # One word may mean another thing in another section, so the hint says what it means there.
    meaning = _SECTIONS[homes[0]].model_fields[name].description or ""
    meant = f' if you mean this: "{meaning}"' if meaning else "."
    return f"is not a key here. Put it under `{homes[0]}:`{meant} {suggest(name, choices)}"


def _explain(details: Any) -> tuple[Key, str]:
    key = tuple(str(part) for part in details["loc"])
    cause = details.get("ctx", {}).get("error")
    given = details["input"]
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


def archive_path(source: ConfigSource) -> Path | None:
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
    data = dict(source)
    tables = {}
    for section, name in TABLE_KEYS:
        keys = data.get(section)
        if isinstance(keys, Mapping) and not isinstance(keys.get(name), str | os.PathLike | None):
            tables[name] = keys[name]
            data[section] = {**keys, name: IN_MEMORY}
    found = document.from_mapping(data)
    found.tables = tables
    return found


def open_document(source: ConfigSource, overrides: Sequence[str] = ()) -> Document:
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


def with_file_names(data: Mapping[str, Any]) -> dict[str, Any]:
    """A config in which each path is cut to its file's name, as an archive keeps it."""
    cut = dict(data)
    for section, name in PATH_KEYS:
        if isinstance(path := cut.get(section, {}).get(name), str):
            cut[section] = cut[section] | {name: Path(path).name}
    return cut


def look_beside(found: Document, archive: Path) -> None:
    """Prefer the archive's folder to the working one, for each file that its config names."""
    for section, name in PATH_KEYS:
        keys = found.data.get(section)
        if not isinstance(keys, dict) or found.place((section, name)).startswith("--set"):
            continue
        with contextlib.suppress(OSError, ValueError):
            if isinstance(path := keys.get(name), str) and (archive.parent / path).is_file():
                keys[name] = str((archive.parent / path).absolute())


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
