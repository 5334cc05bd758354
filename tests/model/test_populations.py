import numpy as np
import pytest

from hhjax import InputError, Ring
from hhjax.model.households import Households
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.layouts.torus import Torus, TorusLayout
from hhjax.model.links import Graph
from hhjax.model.point import Point
from hhjax.model.programme import programme


@pytest.mark.parametrize(
    ("shares", "m", "expected"),
    [
        ({1: 0.3, 2: 0.35, 4: 0.35}, 10, {1: 3, 2: 4, 4: 3}),
        ({2: 0.85, 1: 0.15}, 10, {1: 2, 2: 8}),
        ({1: 0.35, 2: 0.65}, 999_999_990, {1: 349_999_997, 2: 649_999_993}),
        ({1: 1, 2: 1, 3: 1}, 3, {1: 1, 2: 1, 3: 1}),
        ({1: 0.01, 2: 0, 3: 0.99}, 5, {3: 5}),
    ],
)
def test_shares_are_rounded_by_largest_remainder(shares, m, expected):
    found = Households.from_shares(shares, m)
    assert dict(zip(found.sizes, found.numbers, strict=True)) == expected


def test_groups_are_types_or_else_several_sizes():
    assert Households((3,), (5,), (2, 1)).groups == (10, 5)
    assert Households.counted(np.array([4, 1, 4])).groups == (1, 8)
    assert Households((3,), (5,)).groups == ()


@pytest.mark.parametrize(("L", "linked"), [(1, 4), (2, 12), (3, 28)])
def test_a_torus_links_those_within_a_distance(L, linked):
    layout = TorusLayout(49, L)
    offsets = set(zip(layout.links.rows.tolist(), layout.links.columns.tolist(), strict=True))
    assert len(offsets) == layout.mean_link == linked
    assert offsets == {(-row % 7, -column % 7) for row, column in offsets}
    assert layout.links == TorusLayout(49, L).links != TorusLayout(64, L).links


@pytest.mark.parametrize(("m", "L", "words"), [([49, 50], 1, "49 and 64"), (16, 2, "m >= 25")])
def test_a_torus_that_cannot_be_is_refused(m, L, words):
    with pytest.raises(InputError, match=words):
        Torus(m, L)


def test_a_ring_takes_all_as_a_result_holds_it():
    assert Ring(np.array(5), np.array("all")) == Ring(5, "all")


def test_networks_are_equal_by_content():
    def pair(weight, sizes=None):
        return NetworkLayout(Graph(np.arange(3), np.array([1, 0]), np.full(2, weight)), sizes)

    assert len({pair(2.0), pair(2.0), pair(3.0), pair(2.0, np.array([1, 2]))}) == 3
    assert (pair(2.0).m, pair(2.0).mean_link) == (2, 2)


def test_a_point_is_known_by_its_rates_and_not_its_programme():
    point = Point.plain(3, 501, "all", 0.5, 1, 2)
    rates = "0x1.0000000000000p-1 0x1.0000000000000p+0 0x1.0000000000000p+1 0x0.0p+0"
    assert point.identity == f"exact 3 501 all {rates}"
    treated = point._replace(programme=programme([{"at": 1, "treat": 0.5}], 2))
    assert treated.identity == point.identity != point._replace(importation=0.1).identity


def test_identical_types_are_as_active_as_one():
    plain = Point.plain(3, 21, 2, 0.3, 1.5, 0.9)
    typed = plain._replace(
        households=Households((3,), (21,), (2, 1)),
        w=((0.3, 0.3),) * 2,
        b=((1.0, 0.5),) * 2,
        gamma=(0.9, 0.9),
    )
    assert typed.activity == pytest.approx(plain.activity)
    assert typed.typical_infected == pytest.approx(plain.typical_infected)
