import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hhjax.errors import SettingError
from hhjax.model import Model, Ring, pair_rate

FAMILY = {"child": 1, "adult": 2}


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        *[({"n": n}, "n") for n in (None, 0, 2.5, True, "3", 1001, [2, 3], np.nan)],
        *[({"w": w}, "w") for w in (None, -0.1, np.nan, np.inf, True, "1", 1e13, 10**400, 1j)],
        *[({"b": b}, "b") for b in ([1, True], [1, -1], [[1], [1, 2]], np.array([True]))],
        ({"b": {"adult": {"adult": 1}}}, "b"),
        ({"gamma": 0}, "gamma"),
        ({"gamma": np.array([1.0, 0.0])}, "gamma"),
        ({"exponent": -1}, "exponent"),
        *[({"importation": rate}, "importation") for rate in (-1, np.nan, "1", {"adult": 1})],
        ({"sizes": {2: 1}}, "sizes"),
        *[({"n": None, "sizes": s}, "sizes") for s in ({}, {0: 1}, {2: 0}, {2: -1}, {2: [1, 2]})],
        *[({"n": None, "members": m}, "members") for m in ({}, {1: 1}, {"a": 0}, {"a": 256})],
        ({"n": None, "members": FAMILY, "w": {"adult": 1}}, "w"),
        ({"n": None, "members": FAMILY, "w": {"adult": {"child": -1}}}, "w"),
        ({"n": None, "members": FAMILY, "gamma": {"adult": 1}}, "gamma"),
        ({"n": None, "members": FAMILY, "w": np.eye(2), "gamma": [1, 2]}, "gamma"),
    ],
)
def test_a_bad_setting_is_refused_by_name(changes, key):
    with pytest.raises(SettingError) as caught:
        Model(**{"n": 3, "w": 0.2, "b": 1.0} | changes)
    assert caught.value.key == f"model.{key}"


def test_a_misspelt_type_gets_a_suggestion():
    with pytest.raises(SettingError, match="Did you mean 'child'"):
        Model(members=FAMILY, w={"adult": {"chlid": 1}}, b=1)


def test_rates_are_copied_at_full_precision():
    b = np.array([0.1, 0.3])
    model = Model(3, 0.1, b)
    b[0] = 5
    assert model.w == 0.1
    assert model.b.tolist() == [0.1, 0.3]
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.w = 1


def test_only_rates_are_leaves():
    assert jax.tree.leaves(Model(3, 0.2, 1)) == [0.2, 1.0, 1.0]
    assert jax.tree.leaves(Model(sizes={2: 1}, w=0.2, b=1, exponent=0.5)) == [0.2, 1.0, 1.0, 0.5]
    assert jax.tree.leaves(Model(3, 0.2, 1, importation=0)) == [0.2, 1.0, 1.0, 0.0]
    for model in (Model(3, 0.2, 1), jax.tree.map(float, Model(3, 0.2, 1))):
        assert model.importation is None
        assert "importation" not in vars(model)


def test_tracers_and_gradients_are_not_checked():
    assert jax.jit(lambda w: Model(3, [w, 1.0], 1).w)(-1.0).tolist() == [-1, 1]
    assert jax.grad(lambda model: -model.w * model.b)(Model(3, 0.2, 2.0)).w == -2
    batch = Model(3, jnp.ones(2), jnp.ones(2), jnp.ones(2))
    assert jax.vmap(lambda model: model.w + model.n)(batch).tolist() == [4, 4]


def test_shares_are_normalised_and_sorted():
    assert list(Model(sizes={4: 3, 1: 1}, w=0, b=1).sizes.items()) == [(1, 0.25), (4, 0.75)]


def test_a_matrix_and_a_mapping_agree_and_survive_copying():
    mapping = Model(members=FAMILY, w={"child": {"adult": 0.3}}, b=1)
    matrix = Model(members=FAMILY, w=[[0, 0.3], [0, 0]], b=1)
    copies = pickle.loads(pickle.dumps(matrix)), dataclasses.replace(matrix, b=2)
    for model in (matrix, *copies, jax.tree.map(float, matrix)):
        assert model.w == mapping.w
        assert list(model.members) == ["child", "adult"]


def test_pair_rate():
    assert pair_rate(0.6, 5, 0.5) == pytest.approx(0.3)
    assert pair_rate(0.6, 1, 1.0) == pair_rate(0.6, 5, None) == 0.6
    assert type(pair_rate(0.6, 5, 0.5)) is float


def test_a_ring_normalises_its_values():
    assert Ring(2, "ALL") == Ring(2, "all")
    assert Ring(np.array([5, 7]), [1, 2]) == Ring((5, 7), (1, 2))


@pytest.mark.parametrize(
    ("m", "L", "key"),
    [
        *[(m, "all", "m") for m in (1, 2.5, True, [], 10**9 + 1)],
        *[(5, L, "L") for L in (0, 3, "some", [1, "all"], None)],
        (2, 1, "L"),
        ([5, 101], [1, 3], "L"),
    ],
)
def test_a_bad_ring_is_refused_by_name(m, L, key):
    with pytest.raises(SettingError) as caught:
        Ring(m, L)
    assert caught.value.key == f"ring.{key}"
