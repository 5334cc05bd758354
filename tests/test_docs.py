"""The manual's examples run, and it covers every key, flag and variable."""

import re
import shlex
import shutil

import pytest
import typer.main
import xarray as xr
from support import ROOT, config_keys

import hhjax
from hhjax.cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)

QUICK = "README", "usage", "config"  # the pages whose examples scripts/test runs


def blocks(language):
    return [
        pytest.param(
            text, id=f"{page.stem}-{index}", marks=() if page.stem in QUICK else pytest.mark.slow
        )
        for page in PAGES
        for index, text in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)
        )
    ]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    shutil.copytree(ROOT / "configs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(folder, code, capsys):
    exec(code, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("text", blocks("yaml"))
def test_configs_run(folder, text):
    assert hhjax.run(text).data_vars


@pytest.mark.parametrize("text", blocks("sh"))
def test_commands_run(folder, cli, text):
    for program, *arguments in filter(
        None, (shlex.split(line, comments=True) for line in text.splitlines())
    ):
        if program.endswith("hhjax"):
            code, _, err = cli(*arguments)
            assert code == 0, err
        else:
            assert (ROOT / program).exists()


def is_mentioned(name):
    return re.search(rf"`([^`\n]*[^\w`-])?{re.escape(name)}(?![\w-])", MANUAL)


def test_every_key_command_and_flag_is_covered():
    names = [key.removeprefix("fit.") for key in config_keys()]
    for name, command in typer.main.get_command(app).commands.items():
        names += [
            f"hhjax {name}",
            *(o for p in command.params for o in p.opts if o.startswith("-")),
        ]
    assert [name for name in names if not is_mentioned(name)] == []


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "archives").rglob("*.nc")), ids=lambda p: p.stem
)
def test_every_variable_is_covered(path):
    names = [re.sub(r"_(se|low|high)$", "", name) for name in xr.load_dataset(path).data_vars]
    assert [name for name in names if not is_mentioned(name)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
