"""A layout, a study and a kernel are each one file and one line, as the map of the code says."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from kernel_choices import use_kernel
from stars import quasi_stationary
from support import agrees, start, write_config

import hhjax
from hhjax import kernels
from hhjax.names import STUDIES

LINES = """
LAYOUTS["line"] = "Line"
STUDIES["turnover"] = "Turnover"
KERNELS["portable"] = "cpu"
"""


def in_a_copy(tmp_path, **settings):
    """The environment of a process that finds a copy of the package, with the examples in it."""
    package = shutil.copytree(Path(hhjax.__file__).parent, tmp_path / "hhjax")
    for folder in kernels.__path__:  # an editable install keeps the library apart
        for library in Path(folder).glob("*.so"):
            shutil.copy(library, package / "kernels")
    shutil.copytree(Path(__file__).parent, package, dirs_exist_ok=True)
    with (package / "names.py").open("a") as names:
        names.write(LINES)

    # An editable install's import hook would win over the copy.
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.meta_path[:] = [f for f in sys.meta_path if 'hhjax' not in "
        "type(f).__module__]"
    )
    return os.environ | {"PYTHONPATH": str(tmp_path)} | settings


@pytest.mark.slow
def test_the_examples_run_in_a_copy_of_the_package(tmp_path, monkeypatch):
    use_kernel("native", monkeypatch)
    model = {"n": 3, "w": 0.3, "b": 1.5}
    simulation = {"replicas": 512, "t_max": 20, "seed": 1}
    config = {"study": "turnover", "model": model, "line": {"m": 30, "L": [1, 3]}}
    write_config(tmp_path / "street.yaml", config | {"simulation": simulation})
    env = in_a_copy(tmp_path, HHJAX_KERNEL="portable")
    process = start("run", "street.yaml", cwd=tmp_path, env=env)
    out, err = process.communicate()
    assert process.returncode == 0, err
    assert "turnover" in out and (tmp_path / "street.png").exists()

    found = xr.load_dataset(tmp_path / "street.nc").sel(L=1)
    assert found.kernel == "portable" and found.turnover == found.events.mean()
    street = hhjax.Network(pd.DataFrame({"source": range(29), "target": range(1, 30)}))
    same = hhjax.simulate(hhjax.Model(**model), street, **simulation)
    assert agrees(found.f, same.f, (found.f_se**2 + same.f_se**2) ** 0.5)


EVERY_STUDY = """
import contextlib, io, json, pathlib
from hhjax.cli import main

ended = {}
for path in pathlib.Path().glob("*.yaml"):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        try:
            main(["run", str(path)])
        except SystemExit as end:
            ended[path.stem] = end.code, said.getvalue()
pathlib.Path("ended.json").write_text(json.dumps(ended))
"""


@pytest.mark.slow
def test_the_layout_runs_in_every_study_or_is_refused_with_what_it_lacks(tmp_path):
    model = {"n": 1, "w": 0, "b": 3}
    line = {"line": {"m": 5, "L": 1}}
    seed = {"simulation": {"seed": 1}}
    sampled = {"model": model, "simulation": {"seed": 1, "t_max": 400, "quasi_stationary": True}}
    configs = {
        "ensemble": sampled | line,
        "finite_size": sampled | {"line": {"m": [5, 6], "L": 1}},
        "lifetime": {"model": model} | line | seed,
        "range": sampled | {"line": {"m": 5, "L": [1, 2]}},
        "critical": {"model": {"n": 1, "w": 0}, "line": {"L": 1}} | seed,
        "scf": {"model": model} | line,
        "fit": {"fit": {"data": "survey.csv", "L": 1, "layout": "line"}},
    }
    refusals = {
        "range": r"line: lacks what `study: range` needs: distances",
        "critical": r"line: lacks what `study: critical` needs: distances.*and a form for any",
        "scf": r"line\.m: has no effect in `study: scf`",
        "fit": r"fit\.layout: .*ring.*torus",
    }
    assert configs.keys() == STUDIES.keys()
    for study, config in configs.items():
        write_config(tmp_path / f"{study}.yaml", {"study": study} | config)
    env = in_a_copy(tmp_path)
    subprocess.run([sys.executable, "-c", EVERY_STUDY], cwd=tmp_path, env=env, check=True)
    ended = json.loads((tmp_path / "ended.json").read_text())

    for study, message in refusals.items():
        code, said = ended[study]
        assert code == 2 and re.search(message, " ".join(said.split())), said
    for study in configs.keys() - refusals.keys():
        assert ended[study][0] == 0 and (tmp_path / f"{study}.png").exists(), ended[study][1]

    infected = np.arange(32)[:, None] >> np.arange(5)[None] & 1
    links = np.eye(5, k=1) + np.eye(5, k=-1)
    flips = np.where(infected, 1, 3 / 1.6 * infected @ links)
    rates = np.zeros((32, 32))
    rates[np.arange(32)[:, None], np.arange(32)[:, None] ^ 1 << np.arange(5)[None]] = flips
    exact = quasi_stationary(rates, infected.mean(1))["lifetime"]
    found = {
        study: xr.load_dataset(tmp_path / f"{study}.nc") for study in configs - refusals.keys()
    }
    for run in found["ensemble"], found["finite_size"].sel(m=5):
        assert agrees(run.lifetime, exact, run.lifetime_se)
    run = found["lifetime"]
    assert agrees(run.log10_lifetime, np.log10(exact), run.log10_lifetime_se)
