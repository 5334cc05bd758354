"""Values as programs hold them mean what plain numbers, lists and dicts do."""

import array
from collections import ChainMap, UserList, deque
from decimal import Decimal
from fractions import Fraction
from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import small_config

import hhjax
from hhjax.studies import plan


def resolved(**simulation):
    return plan(small_config(**{"sample_every": None} | simulation))[1].config_text


@pytest.mark.parametrize(
    "kind",
    [np.int8, np.float32, np.longdouble, np.array, jnp.array, xr.DataArray, Fraction, Decimal],
)
def test_numbers(kind):
    assert resolved(t_max=kind(20), seed=kind(7)) == resolved()


@pytest.mark.parametrize(
    "kind",
    [
        *(tuple, deque, UserList, np.array, jnp.array, xr.DataArray, pd.Series, pd.Index),
        lambda values: array.array("d", values),
        lambda values: dict.fromkeys(values).keys(),
        lambda values: list(xr.DataArray(values)),
    ],
)
def test_sequences(kind):
    assert resolved(times=kind([0, 0.5, 20])) == resolved(times=[0, 0.5, 20])


@pytest.mark.parametrize("kind", [MappingProxyType, ChainMap, xr.Dataset])
def test_mappings(kind):
    config = small_config()
    given = MappingProxyType(config | {"model": kind(config["model"])})
    assert plan(given)[1].config_text == plan(config)[1].config_text


def test_workers_are_a_number_like_any_other():
    expected = hhjax.run(small_config())
    assert hhjax.run(small_config(), workers=xr.DataArray(np.int8(2))).equals(expected)
    for wrong in (True, 0, 1.5, "2", np.array([1, 2])):
        with pytest.raises(hhjax.InputError, match="workers: must be a whole number"):
            hhjax.run(small_config(), workers=wrong)


@pytest.mark.parametrize("last", [0.1 * 3, 0.7 - 0.4, np.float32(0.1) * 3])
def test_a_last_time_off_by_rounding_is_t_max(last):
    assert resolved(t_max=0.3, times=[0, last]) == resolved(t_max=0.3, times=[0, 0.3])


def test_a_last_time_off_by_more_is_not():
    assert "9999999.0" in resolved(t_max=1e7, times=[0, 9_999_999])
    with pytest.raises(hhjax.InputError, match=r"reach 0.3000001, past t_max = 0.3\."):
        resolved(t_max=0.3, times=[0, 0.3000001])
