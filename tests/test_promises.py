"""What users rely on. These lists and archives may grow, and nothing in them may change."""

import inspect
import shutil
from pathlib import Path

import pytest
import typer.main
import xarray as xr
from support import ROOT, config_keys

import hhjax
from hhjax.cli import app
from hhjax.config.sections import keys_under
from hhjax.names import METHODS, STUDIES
from hhjax.studies import plan

ARCHIVES = ROOT / "tests" / "archives"

# Arguments that may be positional, then "*", then those that are keywords only.
SIGNATURES = {
    "Model": "n w b gamma * sizes members exponent importation people spread season link_rate",
    "Ring": "m L *",
    "Torus": "m L *",
    "Network": "edges households * columns repeats directed",
    "simulate": "model ring * seed t_max replicas method tau order initial sample_every times "
    "burn_in quasi_stationary record workers interventions cases baseline",
    "run": "config * output workers force",
    "fit": "data *",
    "fitted_model": "fit * group imported",
    "log_likelihood": "data *",
    "scf.action": "model *",
    "scf.household_moment": "model order *",
    "scf.matrices": "model f *",
    "scf.trajectory": "model times fraction *",
} | {
    f"scf.{name}": "model *"
    for name in (
        *("endemic_level", "member_levels", "household_distribution", "sigma_household"),
        *("threshold", "reproduction_number", "growth_rate", "is_stable"),
        *("lna_variance_per_household", "series_coefficients", "series_level"),
    )
}
FLAGS = {
    "init": "--force",
    "run": "-o --output --set --workers --shard --dry-run --force",
    "show": "--csv",
    "plot": "-o --output --force",
    "scf": "-n -w -b --gamma",
    "fit": "-o --output --gamma --sensitivity --specificity --column --fixed --free --group-by "
    "--size --date-order --force --shared --code --visit --skip-incomplete --sheet --encoding "
    "--range --layout --seed --effect --cut --season --where --conflicts",
    "compare": "",
    "submit": "-o --output --set --wait --dry-run --force",
    "status": "",
    "merge": "--force",
    "schema": "",
    "doctor": "",
}
FORMAT_1_STUDIES = "ensemble", "scf", "finite_size", "range", "critical", "fit"
KEYS = {
    "model": "n w b gamma exponent sizes members importation from group "
    "people spread season link_rate imported draws",
    "ring": "m L",
    "torus": "m L",
    "network": "edges households columns repeats directed",
    "initial": "fraction count steady households",
    "simulation": "method tau order replicas t_max sample_every times burn_in seed "
    "quasi_stationary record baseline",
    "critical": "precision exponents",
    "lifetime": "precision",
    "fit": "data columns fixed free group_by sensitivity specificity size date_order "
    "shared codes visits skip_incomplete sheet encoding L layout seed "
    "effects cuts season where conflicts",
    "cluster": "jobs partition account time cpus gpus memory setup options",
}
INNER_KEYS = {
    "cases.name": "n w b gamma importation m L tau order interventions imported spread link_rate",
    "interventions.0": "at every until scale treat by efficacy never who screen detect",
    "interventions.0.scale": "w b gamma importation",
    "interventions.0.screen": "sensitivity specificity then",
    "model.season": "period w b gamma importation",
}


def test_python_names():
    public = {*hhjax.__all__, *(f"scf.{name}" for name in hhjax.scf.__all__)}
    assert public == {*SIGNATURES, "scf", "InputError", "ResultWarning"}
    assert issubclass(hhjax.InputError, ValueError)
    for name, promised in SIGNATURES.items():
        function = getattr(hhjax.scf if "." in name else hhjax, name.removeprefix("scf."))
        parameters = inspect.signature(function).parameters.values()
        positional, keywords = (part.split() for part in promised.split("*"))
        assert [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD] == positional
        assert {p.name for p in parameters if p.kind == p.KEYWORD_ONLY} == set(keywords)


def test_commands_and_flags():
    found = {
        name: {flag for option in command.params for flag in option.opts if flag.startswith("-")}
        for name, command in typer.main.get_command(app).commands.items()
    }
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}


def test_config_keys():
    dotted = {f"{section}.{key}" for section, keys in KEYS.items() for key in keys.split()}
    assert set(config_keys()) == {"study", "cases", "interventions", *dotted}
    assert set(STUDIES) == {*FORMAT_1_STUDIES, "lifetime"}
    assert set(METHODS) == {"exact", "tau_leap", "sequential"}


@pytest.mark.parametrize("place", INNER_KEYS)
def test_inner_config_keys(place):
    assert set(keys_under(tuple(place.split(".")))) == set(INNER_KEYS[place].split())


@pytest.mark.parametrize("study", FORMAT_1_STUDIES)
def test_a_format_1_archive_opens(cli, study):
    path = ARCHIVES / "format1" / f"{study}.nc"
    archive = xr.load_dataset(path)
    assert (archive.hhjax_format, archive.study) == (1, study)
    assert cli("show", path).out == path.with_suffix(".txt").read_text("utf-8")
    assert cli("show", path, "--csv").out.count("\n") >= 2
    assert cli("plot", path).code == 0
    assert Path(f"{study}.png").stat().st_size > 10_000
    if study != "fit":  # its data are not stored
        assert plan(archive.config)[1].points >= 1


@pytest.mark.parametrize(
    "path",
    sorted(ARCHIVES.glob("format[2-9]/*.nc")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_an_archive_of_a_later_format_opens(cli, path):
    assert f"format{xr.load_dataset(path).hhjax_format}" == path.parent.name
    assert cli("show", path).out == path.with_suffix(".txt").read_text("utf-8")
    assert cli("plot", path).code == 0
    assert plan(path)[1].points >= 1


@pytest.mark.slow
@pytest.mark.parametrize("study", [study for study in FORMAT_1_STUDIES if study != "fit"])
def test_a_format_1_config_gives_the_variables_that_it_gave(study):
    path = ARCHIVES / "format1" / f"{study}.nc"
    old, new = xr.load_dataset(path), hhjax.run(path)
    assert {name: new[name].dims for name in old.variables} == {
        name: old[name].dims for name in old.variables
    }


def shapes(dataset, names):
    return {name: (dataset[name].dims, dataset[name].dtype.kind) for name in names}


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    sorted([ARCHIVES / "format1" / "fit.nc", *ARCHIVES.glob("format[2-9]/*.nc")]),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_an_archive_runs_again_with_every_variable_that_it_had(cli, path):
    shutil.copy(path, "old.nc")
    has_data = path.parent.name != "format1"
    data = () if has_data else ("--set", f"fit.data={ROOT / 'configs' / 'fit_esbl.csv'}")
    code, _, err = cli("run", "old.nc", "-o", "new.nc", *data)
    assert code == 0, err
    old = xr.load_dataset("old.nc")
    assert shapes(xr.load_dataset("new.nc"), old.variables) == shapes(old, old.variables)
