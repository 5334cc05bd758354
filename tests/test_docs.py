"""The manual's examples run, and it covers every key, flag and variable."""

import math
import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer.main
import xarray as xr
from support import ROOT, agrees, config_keys

import hhjax
from hhjax.cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)

QUICK = "README", "usage", "config"  # the pages whose examples scripts/test runs

WALKS = "study-to-plans", "network-to-lifetime"  # whose examples build on each other


def blocks(language):
    return [
        pytest.param(
            text, id=f"{page.stem}-{index}", marks=() if page.stem in QUICK else pytest.mark.slow
        )
        for page in PAGES
        if page.stem not in WALKS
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


def run_commands(cli, text):
    for program, *arguments in filter(
        None, (shlex.split(line, comments=True) for line in text.splitlines())
    ):
        if program.endswith("hhjax"):
            code, _, err = cli(*arguments)
            assert code == 0, err
        else:
            assert (ROOT / program).exists()


@pytest.mark.parametrize("text", blocks("sh"))
def test_commands_run(folder, cli, text):
    run_commands(cli, text)


def walk(cli, name):
    """Do what the page says, in an empty folder."""
    page = (ROOT / "docs" / f"{name}.md").read_text("utf-8")
    for prose, language, text in re.findall(r"(.*?)```(\w+)\n(.*?)```", page, re.S):
        if language == "yaml":
            Path(re.search(r"Save this as `(.+?)`", prose)[1]).write_text(text, "utf-8")
        elif language == "python":
            exec(text, {})
        else:
            run_commands(cli, text)


@pytest.mark.slow
def test_the_walk_from_a_study_to_plans(cli):
    walk(cli, "study-to-plans")
    plain, better, plans = (xr.load_dataset(f"{name}.nc") for name in ("plain", "better", "plans"))
    assert plain.deviance_p_value < 0.01 < better.deviance_p_value
    assert round(float(plain.aic - better.aic)) == 96
    averted = plans.burden_averted.sel(case=["everyone", "children", "contacts"])
    for draws, stated in zip(averted.values, (0.78, 0.50, 0.60), strict=True):
        error = draws.std(ddof=1) * (2 / draws.size) ** 0.5  # the page's draws are others
        assert agrees(draws.mean(), stated, error, rounding=0.005)


@pytest.mark.slow
def test_the_walk_from_a_network_to_a_lifetime(cli):
    walk(cli, "network-to-lifetime")
    peak = xr.load_dataset("network_threshold.nc")
    assert agrees(peak.link_rate_peak, 0.168, peak.link_rate_peak_se * 2**0.5, rounding=0.0005)
    found = xr.load_dataset("lifetime.nc")
    for rate, stated in {0.1: 3, 0.15: 12, 0.2: 200}.items():
        point = found.sel(link_rate=rate)
        assert agrees(point.log10_lifetime, math.log10(stated), point.log10_lifetime_se, 0.05)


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


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.stem)
def test_links_lead_to_headings(page):
    def headings(path):
        found = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in found}

    links = re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text("utf-8"))
    lost = [
        (name, anchor)
        for name, anchor in links
        if anchor not in headings(page.parent / (name or page.name))
    ]
    assert lost == []
