"""Small populations, and a test of counts against their exact chances."""

import numpy as np
from scipy.stats import chi2

from hhjax.model import Ring
from hhjax.model.households import Households
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.model.programme import programme

# w, b and gamma for two adults and a child.
MEMBERS = ((0.2, 0.4), (0.3, 0.1)), ((0.5, 0.2), (0.6, 0.9)), (1.1, 0.7)
# Changes at the start, at one time and at the end, that overlap, and that stop everything.
PLAN = [
    {"at": 0, "treat": 0.2},
    {"at": 0.25, "until": 1.5, "scale": {"b": 3, "w": 0.5, "importation": 0}},
    {"at": 1, "until": 2.5, "scale": {"b": 0.5, "gamma": 1.5}},
    {"at": 1, "treat": 0.3, "by": "household"},
    {"at": [1, 4], "treat": 0.25},
    {"at": 2, "until": 2.75, "scale": {"w": 0, "b": 0, "gamma": 0, "importation": 0}},
    {"at": 3, "scale": {"importation": 40}},
]


def network(m, edges, sizes=None):
    source, target, weight = np.array(edges, float).T
    sizes = None if sizes is None else np.array(sizes, np.int32)
    return NetworkLayout.of(
        m, source.astype(np.int32), target.astype(np.int32), weight, sizes=sizes
    )


def hub(m):
    """One household linked to all but the last, which has no link."""
    return network(m, [(0, other, 1 + other % 7) for other in range(1, m - 1)])


def with_people(layout, importation=0.0, spread=0.0):
    """Households of 1 to 5, with two types and unlike factors."""
    sizes = np.arange(layout.m, dtype=np.int32) % 5 + 1
    index = np.arange(sizes.sum())
    types = (index % 3 == 0).astype(np.int32)
    factors = 0.5 + np.arange(layout.m) % 3 / 2, 0.4 + index % 4 / 2, 0.6 + index % 5 / 4
    people = People(sizes, *factors, types, np.array(["adult", "child"]))
    if isinstance(layout, NetworkLayout):
        layout = NetworkLayout(layout.graph, sizes)
    return Point(
        people.households, layout, 0.3, 1.4, 0.9, importation, people=people, spread=spread
    )


def fits(values, chances):
    """By a chi-square test that a sound sample fails once in a million tries."""
    counts = np.bincount(values, minlength=len(chances))
    expected = np.array(chances) * len(values)
    is_rare = expected < 10
    counts, expected = (np.append(x[~is_rare], x[is_rare].sum()) for x in (counts, expected))
    # With a floor, so that one stray in a pooled cell that expects next to none is no alarm.
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 10)).sum()
    return chi2.sf(statistic, len(counts) - 1) > 1e-6


def point_of(name, row):
    rates = [row[key] for key in ("w", "b", "gamma")]
    if "members" in row:
        households = Households((sum(row["members"]),), (row["m"],), tuple(row["members"]))
        rates = [tuple(map(tuple, rates[0])), tuple(map(tuple, rates[1])), tuple(rates[2])]
    else:
        households = Households.counted(np.array(row.get("sizes") or [row["n"]] * row["m"]))
    if "edges" in row:
        layout = network(households.m, row["edges"], row["sizes"])
    else:
        layout = (TorusLayout if "torus" in name else Ring.layout)(households.m, row["L"])
    plan = programme(row.get("interventions", []), row["t"])
    return Point(households, layout, *rates, row.get("importation", 0.0), row.get("exponent"), plan)
