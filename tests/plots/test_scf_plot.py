import io

import numpy as np
import xarray as xr
from numpy.testing import assert_array_equal

from hhjax.plots.scf import draw


def archive(extra=(), **coords):
    dataset = xr.Dataset(coords={"gamma": 1.0, "k": [0, 1, 2]} | coords)
    swept = [name for name in ("case", "n", "w", "b") if name in dataset.dims]
    variables = {"f": [], "sigma_household": [], "household_distribution": ["k"]} | dict(extra)
    for name, last in variables.items():
        shape = [dataset.sizes[dim] for dim in swept + last]
        dataset[name] = (swept + last, np.random.default_rng(0).uniform(size=shape))
    return dataset


def test_a_line_against_b_for_each_other_value():
    dataset = archive(n=3, w=[0.1, 0.2, 0.3], b=[2.0, 1.0])
    level, _ = draw(dataset).axes
    assert [line.get_label() for line in level.lines] == ["w = 0.1", "w = 0.2", "w = 0.3"]
    assert_array_equal(level.lines[1].get_data(), [[1, 2], dataset.f[1, ::-1]])


def test_two_long_sweeps_make_a_heat_map():
    dataset = archive(n=3, w=np.linspace(0, 1, 20), b=np.linspace(0, 2, 30))
    assert_array_equal(draw(dataset).axes[0].collections[0].get_array(), dataset.f)


def test_a_single_point_shows_its_households():
    dataset = archive(n=2, w=0.2, b=[1.0])
    heights = [bar.get_height() for bar in draw(dataset).axes[0].patches]
    assert_array_equal(heights, dataset.household_distribution[0])


def test_thinned_trajectories_say_so():
    dataset = archive({"f_trajectory": ["time"]}, b=np.linspace(0, 2, 30), time=[0.0, 1.0])
    assert draw(dataset).axes[-1].get_legend().get_title().get_text() == "12 of 30 lines"


def test_users_names_are_drawn_as_typed():
    names = ["$\\bad$", "_hidden"]
    figure = draw(archive({"f_member": ["member"]}, case=names, member=names, b=("case", [1, 2])))
    figure.savefig(io.BytesIO(), format="png")
    assert len(figure.axes[-1].get_legend().get_texts()) == 2
