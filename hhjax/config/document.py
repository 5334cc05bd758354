"""A YAML file as plain lists, dicts and strings, with the line of each key.

Scalars stay text, so that a number means the same with or without quotes and a case may be called
`1e3` or `no`. The config's own types give them meaning.
"""

import contextlib
import io
import numbers
import os
import re
from collections.abc import Iterator, KeysView, Mapping, Sequence, ValuesView
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError, events

from hhjax import limits
from hhjax.errors import InputError, SettingError
from hhjax.text import MixedEncodings, decode

Key = tuple[str, ...]

DECIMAL_COMMA = "Write numbers with a decimal point, as in 0.2, and with no thousands separator."
_TIME_WEIGHT = 0.25
_TAB = "YAML does not allow a tab here. Use spaces."
_TOO_DEEP = f"is nested more than {limits.CONFIG_DEPTH} levels deep. Flatten it."
_TOO_MANY = (
    f"has more than {limits.CONFIG_VALUES:,} values, counting each use of an alias. "
    "Write long lists as {start, stop, num}."
)


@dataclass
class Document:
    data: dict[str, Any]
    name: str = ""
    folder: Path = field(default_factory=Path)  # where relative paths start
    places: dict[Key, str] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)  # those that are Python objects

    def place(self, key: Key) -> str:
        """Where the key, or failing that its section, was written."""
        prefixes = (key[:length] for length in range(len(key), 0, -1))
        return next((self.places[k] for k in prefixes if k in self.places), self.name)

    def error(self, key: Key, problem: str) -> InputError:
        return InputError(": ".join(filter(None, (self.place(key), ".".join(key), problem))))

    @contextlib.contextmanager
    def locating(self) -> Iterator[None]:
        """Add the file and line to any error about a key."""
        try:
            yield
        except SettingError as error:
            known = (key for key in self.places if ".".join(key) == error.key)
            raise self.error(next(known, tuple(error.key.split("."))), error.problem) from None

    def override(self, assignment: str) -> None:
        """Apply one `section.key=value`."""
        dotted, equals, text = assignment.partition("=")
        key = tuple(dotted.strip().split("."))
        place = f"--set {assignment}"
        if not equals or not all(key) or len(key) > limits.CONFIG_DEPTH:
            raise InputError(f"{place}: write it as section.key=value, such as model.b=1.2.")
        node: Any = self.data
        for name in key[:-1]:
            slot = _slot(node, name, place)
            child = (node[slot] if isinstance(node, list) else node.get(slot)) or {}
            if not (
                isinstance(child, dict) or (name == "interventions" and isinstance(child, list))
            ):
                raise InputError(f"{place}: {name} holds a value, not keys. Set it as a whole.")
            node[slot] = node = child.copy()  # a copy, as an alias may share it
        node[_slot(node, key[-1], place)] = _Builder(text, place).build()
        self.places = {k: v for k, v in self.places.items() if k[: len(key)] != key} | {key: place}


def _slot(node: Any, name: str, place: str) -> Any:
    if not isinstance(node, list):
        return name
    if name not in map(str, range(len(node))):
        last = len(node) - 1
        raise InputError(f"{place}: name an intervention by its number, from 0 to {last}.")
    return int(name)


def _weight(key: Key) -> float:
    """How much a value counts towards the limit, which leaves room for a long list of times."""
    return _TIME_WEIGHT if key[-2:-1] == ("at",) else 1


class _Builder:
    """Builds from the parser's events, so that limits apply before anything is expanded."""

    def __init__(self, text: str, name: str) -> None:
        self.text = text
        self.name = name
        self.events = YAML(typ="safe", pure=True).parse(text)
        self.places: dict[Key, str] = {}
        self.anchors: dict[str, tuple[Any, float]] = {}
        self.size = 0.0

    def at(self, event: Any) -> str:
        return f"{self.name}, line {event.start_mark.line + 1}"

    def build(self) -> Any:
        try:
            roots = [self._node(e, ()) for e in self.events if isinstance(e, events.NodeEvent)]
        except InputError:
            raise
        except (YAMLError, AssertionError, ValueError, OverflowError) as error:
            raise self._syntax_error(error) from None
        roots = [root for root in roots if root is not None]
        if len(roots) > 1:
            raise InputError(
                f"{self.name}: holds several YAML documents. Remove the `---` between."
            )
        return roots[0] if roots else None

    def _syntax_error(self, error: Exception) -> InputError:
        mark = getattr(error, "problem_mark", None)
        line = mark.line if mark else self.text.count("\n", 0, getattr(error, "position", 0))
        cause = getattr(error, "problem", None) or str(error).split("\n")[0]
        is_tab = "\t" in "".join(self.text.split("\n")[line : line + 1])
        advice = f"is not valid YAML: {cause}. Check the indentation, colons and brackets."
        return InputError(f"{self.name}, line {line + 1}: {_TAB if is_tab else advice}")

    def _grow(self, event: Any, size: float) -> None:
        self.size += size
        if self.size > limits.CONFIG_VALUES:
            raise InputError(f"{self.at(event)}: the config {_TOO_MANY}")

    def _node(self, event: Any, key: Key) -> Any:
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(
                    f"{self.at(event)}: define &{event.anchor} before *{event.anchor}."
                )
            value, size = self.anchors[event.anchor]
            self._grow(event, size)
            return value
        if len(key) > limits.CONFIG_DEPTH:
            raise InputError(f"{self.at(event)}: the config {_TOO_DEEP}")
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:[a-z]+", event.tag):
            raise InputError(f"{self.at(event)}: hhjax takes no YAML tags. Remove {event.tag}.")
        before = self.size
        self._grow(event, _weight(key))
        if isinstance(event, events.ScalarEvent):
            is_null = not event.style and event.value in ("", "~", "null", "Null", "NULL")
            value = None if is_null else event.value
        else:
            is_list = isinstance(event, events.SequenceStartEvent)
            value = self._list(key) if is_list else self._mapping(key)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - before
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), events.CollectionEndEvent):
            yield event

    def _follows_digit_and_comma(self, event: Any) -> bool:
        start = event.start_mark.index
        return bool(re.fullmatch(r"\d,\d", self.text[max(start - 2, 0) : start + 1]))

    def _list(self, key: Key) -> list[Any]:
        items = []
        for index, event in enumerate(self._children()):
            self.places[*key, str(index)] = self.at(event)
            items.append((event, self._node(event, (*key, str(index)))))
        tight = [self._follows_digit_and_comma(event) for event, _ in items[1:]]
        if any(a != b for a, b in pairwise(tight)) and not any("." in str(v) for _, v in items):
            place = self.at(items[0][0])
            raise InputError(
                f"{place}: {'.'.join(key)}: looks like decimal commas. {DECIMAL_COMMA}"
            )
        return [value for _, value in items]

    def _mapping(self, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for event in self._children():
            if not isinstance(event, events.ScalarEvent):
                raise InputError(f"{self.at(event)}: a key must be a plain name.")
            name = event.value
            is_split_number = self._follows_digit_and_comma(event)
            if name in own:
                dotted = ".".join((*key, name))
                first = self.places[*key, name].rsplit(", ")[-1]
                raise InputError(f"{self.at(event)}: {dotted}: is repeated from {first}. Keep one.")
            self.places[*key, name] = self.at(event)
            own[name] = self._node(next(self.events), (*key, name))
            if is_split_number and own[name] is None:
                dotted = ".".join((*key, *list(own)[-2:-1]))
                raise InputError(
                    f"{self.at(event)}: {dotted}: has a decimal comma. {DECIMAL_COMMA}"
                )
        merged = own.pop("<<", [])
        for inherited in merged if isinstance(merged, list) else [merged]:
            if not isinstance(inherited, dict):
                raise InputError(f"{self.places[*key, '<<']}: `<<` needs a mapping, or its alias.")
            own |= {name: value for name, value in inherited.items() if name not in own}
        return own


def parse(text: str, name: str, folder: Path = Path()) -> Document:
    builder = _Builder(text.replace("\xa0", " "), name)  # no-break spaces come from web pages
    data = builder.build()
    if not isinstance(data, dict):
        raise InputError(f"{name}: holds no `key: value` lines. `hhjax init` lists sample configs.")
    return Document(from_mapping(data).data, name, folder, builder.places)


def read(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.CONFIG_BYTES + 1)
        if len(raw) > limits.CONFIG_BYTES:
            raise InputError(f"{path}: a config may have {limits.CONFIG_BYTES:,} bytes. Is it one?")
        return parse(decode(raw), str(path), path.absolute().parent)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. `hhjax init` lists sample configs.") from None
    except MixedEncodings as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not a text file. Save the config as UTF-8.") from None


def _builtin(value: Any) -> Any:
    """An array, sequence, number, path or text of any library's, as Python's own. Not its items."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif hasattr(value, "__array__") and not hasattr(value, "columns"):  # a table is no list
        value = value.__array__().tolist()
    if isinstance(value, str | os.PathLike):
        return str.__str__(os.fsdecode(value))
    if isinstance(value, Sequence | KeysView | ValuesView) and not isinstance(value, bytes):
        # Long enough to be refused, however little its items count.
        return list(islice(value, int(limits.CONFIG_VALUES / _TIME_WEIGHT) + 1))
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def from_mapping(mapping: Mapping[str, Any]) -> Document:
    """A copy in plain Python types, under the same limits as a file."""
    size = 0.0

    def plain(value: Any, key: Key) -> Any:
        nonlocal size
        size += _weight(key)
        if (
            len(key) > limits.CONFIG_DEPTH
            or size + getattr(value, "size", 0) * _weight((*key, "-")) > limits.CONFIG_VALUES
        ):
            problem = _TOO_DEEP if len(key) > limits.CONFIG_DEPTH else _TOO_MANY
            raise InputError(f"{'.'.join(key[:2])}: the config {problem}")
        if isinstance(value, Mapping):
            return {str(name): plain(item, (*key, str(name))) for name, item in value.items()}
        if isinstance(value := _builtin(value), list):
            return [plain(item, (*key, "-")) for item in value]
        return value

    return Document(plain(mapping, ()))


def dump(data: Mapping[str, Any]) -> str:
    yaml = YAML(typ="safe", pure=True)
    text = io.StringIO()
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.width = limits.CONFIG_BYTES
    yaml.dump(from_mapping(data).data, text)
    return text.getvalue()
