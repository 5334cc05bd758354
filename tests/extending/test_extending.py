"""A layout, a study and a kernel are each one file and one line, as the map of the code says."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from kernel_choices import use_kernel
from support import agrees, start, write_config

import hhjax
from hhjax import kernels

LINES = """
LAYOUTS["line"] = "Line"
STUDIES["turnover"] = "Turnover"
KERNELS["portable"] = "cpu"
"""


@pytest.mark.slow
def test_the_examples_run_in_a_copy_of_the_package(tmp_path, monkeypatch):
    use_kernel("native", monkeypatch)
    package = shutil.copytree(Path(hhjax.__file__).parent, tmp_path / "hhjax")
    for folder in kernels.__path__:  # an editable install keeps the library apart
        for library in Path(folder).glob("*.so"):
            shutil.copy(library, package / "kernels")
    shutil.copytree(Path(__file__).parent, package, dirs_exist_ok=True)
    with (package / "names.py").open("a") as names:
        names.write(LINES)

    model = {"n": 3, "w": 0.3, "b": 1.5}
    simulation = {"replicas": 512, "t_max": 20, "seed": 1}
    config = {"study": "turnover", "model": model, "line": {"m": 30, "L": [1, 3]}}
    write_config(tmp_path / "street.yaml", config | {"simulation": simulation})
    # An editable install's import hook would win over the copy.
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.meta_path[:] = [f for f in sys.meta_path if 'hhjax' not in "
        "type(f).__module__]"
    )
    settings = {"HHJAX_KERNEL": "portable", "PYTHONPATH": str(tmp_path)}
    process = start("run", "street.yaml", cwd=tmp_path, env=os.environ | settings)
    out, err = process.communicate()
    assert process.returncode == 0, err
    assert "turnover" in out and (tmp_path / "street.png").exists()

    found = xr.load_dataset(tmp_path / "street.nc").sel(L=1)
    assert found.kernel == "portable" and found.turnover == found.events.mean()
    street = hhjax.Network(pd.DataFrame({"source": range(29), "target": range(1, 30)}))
    same = hhjax.simulate(hhjax.Model(**model), street, **simulation)
    assert agrees(found.f, same.f, (found.f_se**2 + same.f_se**2) ** 0.5)
