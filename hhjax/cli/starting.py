"""`hhjax init` and `hhjax schema`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from hhjax.cli.common import Force
from hhjax.console import say, tell
from hhjax.errors import InputError, suggest


def _shipped_configs() -> dict[str, Path]:
    """A wheel holds them in the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def init(
    name: Annotated[str | None, typer.Argument(help="The config to write here.")] = None,
    force: Force = False,
) -> None:
    """List the shipped configs, or write one here."""
    from hhjax.files import atomic, check_writable

    configs = _shipped_configs()
    if name is None:
        for stem, path in configs.items():
            say(f"{stem:20} {path.read_text('utf-8').splitlines()[0].removeprefix('# ')}")
        return
    if (stem := name.removesuffix(".yaml")) not in configs:
        raise InputError(f"no config called '{name}' is shipped. {suggest(stem, configs)}")
    files = {Path(path.name): path.read_bytes() for path in configs[stem].parent.glob(f"{stem}.*")}
    for path, content in files.items():
        check_writable(path)
        if path.exists() and path.read_bytes() != content and not force:
            raise InputError(f"{path} exists, and differs. Move it, or replace it with --force.")
    for path, content in files.items():
        with atomic(path) as draft:
            draft.write_bytes(content)
    tell(f"Wrote {', '.join(sorted(map(str, files)))}. Next: hhjax run {stem}.yaml")


def schema() -> None:
    """Print the config's JSON Schema, for an editor."""
    from hhjax.config.sections import Config

    say(json.dumps(Config.model_json_schema(), indent=2))
