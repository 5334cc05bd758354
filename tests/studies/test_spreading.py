"""An outbreak from chosen households."""

import numpy as np
import pandas as pd
import pytest
from kernel_choices import without_guard
from scipy.linalg import expm
from support import ROOT, agrees, write_config

import hhjax
from hhjax.studies import plan

TEXT = """model: {n: 2, w: 0.5, b: 3}
ring: {m: 31, L: 2}
initial: {households: [29, 3]}
simulation: {replicas: 256, t_max: 3, record: [spreading], seed: 1}
"""
CHAIN = pd.DataFrame({"source": ["x", "007"], "target": ["007", "7"]})


@pytest.fixture(autouse=True)
def _unguarded(monkeypatch):
    without_guard(monkeypatch)


def changed(*changes):
    return plan(TEXT, changes)[1].config_text


@pytest.mark.filterwarnings("ignore::hhjax.ResultWarning")
@pytest.mark.parametrize(
    ("layout", "shape"),
    [
        ("ring={m: 31, L: 2}", (31,)),
        pytest.param("torus={m: 49, L: 1}", (7, 7), marks=pytest.mark.slow),
    ],
)
def test_the_summaries_are_those_of_the_households(layout, shape):
    record = "simulation.record=[spreading, households]"
    found = hhjax.run(changed("ring=", layout, record), workers=1)
    counts = found.households.values.astype(float)
    assert set(np.flatnonzero(counts[:, 0].sum(0))) == {3, 29}
    assert (counts[:, 0, [3, 29]] == 2).all()
    gaps = abs(np.indices(shape).reshape(len(shape), -1).T - np.unravel_index(29, shape))
    distances = counts @ (np.minimum(gaps, np.array(shape) - gaps) ** 2).sum(1)
    cases = counts.sum(2)
    np.testing.assert_allclose(found.f_mean, cases.mean(0) / (2 * np.prod(shape)))
    np.testing.assert_allclose(found.distance_squared, distances.sum(0) / cases.sum(0))
    without_each = (distances.sum(0) - distances) / (cases.sum(0) - cases)
    jackknife = np.sqrt(255 * without_each.var(0))
    np.testing.assert_allclose(found.distance_squared_se, jackknife, rtol=0.03, atol=1e-6)
    np.testing.assert_allclose(found.survival_se, (cases > 0).std(0) / 16)
    assert "infected" not in found
    assert "reach the far side" in found.warnings


def test_on_a_network_households_go_by_name(cli, tmp_path):
    CHAIN.to_csv(tmp_path / "chain.csv", index=False)
    keys = {
        "model": {"n": 1, "w": 0, "link_rate": 2},
        "network": {"edges": "chain.csv", "directed": True},
        "initial": {"households": ["007"]},
        "simulation": {"replicas": 8192, "times": [0, 1], "record": ["spreading"], "seed": 1},
    }
    code, out, _ = cli("run", write_config(tmp_path / "chain.yaml", keys), "-o", "chain.nc")
    assert code == 0
    assert "over all replicas, at time 1" in out
    assert cli("plot", "chain.nc").code == 0
    last = hhjax.run("chain.nc").sel(time=1)
    # The start recovers at rate 1, and until then infects its one target at rate 2.
    assert agrees(3 * last.f_mean, _cases_in_a_pair(), 3 * last.f_mean_se)
    assert "distance_squared" not in last


def _cases_in_a_pair():
    rates = np.array([[-3, 2, 0], [1, -2, 1], [0, 0, -1]])  # the source, both, the target
    return expm(rates)[0] @ [1, 2, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["ring.m=20"], "line 3: initial.households: there is no household '29'.*0 to 19"),
        (["ring.m=[20, 40]"], "no household '29'"),
        (["ring.L=all"], "line 3: initial.households: under `L: all`"),
        (["initial.households=[-1]"], "no household '-1'"),
        (["initial.households=[]"], "at least one"),
        (["initial.households=[3, 3]"], "lists '3' twice"),
        (["initial.households=[3, 03]"], "two spellings"),
        (["initial.households=[[1, 2]]"], "no name or whole number"),
        (["initial.count=2"], "cannot go with fraction, count or steady"),
        (["initial="], "line 4: simulation.record: .*Give initial.households"),
        (["simulation.quasi_stationary=true"], "line 4: simulation.record: .*replicas that die"),
        (["study=range", "ring.L=[1, 2]"], "no effect in `study: range`"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(hhjax.InputError, match=message):
        changed(*changes)


def test_a_name_that_the_network_lacks():
    with pytest.raises(hhjax.InputError, match=r"no household 'X'\. Did you mean 'x'"):
        hhjax.simulate(
            hhjax.Model(1, 0, 1),
            hhjax.Network(CHAIN),
            initial={"households": ["X"]},
            t_max=1,
            seed=1,
        )


@pytest.mark.slow
def test_the_powers_of_directed_percolation():
    found = hhjax.run(ROOT / "configs" / "spreading.yaml")
    for name, power in {"f_mean": 0.314, "survival": -0.159, "distance_squared": 1.265}.items():
        ratio = found[name].sel(time=1000) / found[name].sel(time=100)
        assert np.log10(ratio) == pytest.approx(power, abs=0.03), name
    assert not found.warnings
