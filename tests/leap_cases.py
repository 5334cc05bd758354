"""People, plans and a season for the tests of leaps."""

import dataclasses

import numpy as np
from support import reference

from hhjax.ensemble import driver
from hhjax.ensemble.task import Protocol, Task
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.model.season import Season
from hhjax.workspace import Workspace

_TABLE = {name: np.array(values) for name, values in reference("people")["people"].items()}
TYPE_NAMES = "adult", "child"
SIX_PEOPLE = People(
    sizes=np.bincount(_TABLE["household"]).astype(np.int32),
    exposure=_TABLE["exposure"][np.unique(_TABLE["household"], return_index=True)[1]],
    susceptibility=_TABLE["susceptibility"],
    recovery=_TABLE["recovery"],
    type=(_TABLE["type"] == "child").astype(np.int32),
    type_names=np.array(TYPE_NAMES),
)
SEASON = Season.of({"period": 1.8, "w": [2, 1, 0], "b": [0.4, 1.5, 1], "gamma": [1, 0.5, 1.7]})
TEST = {"sensitivity": 0.8, "specificity": 0.7}
ROUNDS = [
    {"at": 0.4, "treat": 0.3, "efficacy": 0.6},
    {"at": 1, "treat": 0.5, "by": "household", "efficacy": 0.7, "who": "child"},
    {"at": 1.5, "treat": 0.4, "efficacy": 0.8, "screen": TEST},
    {"at": 2, "treat": 0.6, "by": "household", "screen": TEST, "who": "adult"},
    {"at": 2.5, "treat": 0.3, "efficacy": 0.5, "screen": TEST | {"then": "household"}},
    {"at": 3, "treat": 0.4, "screen": TEST | {"then": "household"}, "who": "child"},
    {"at": 3.3, "treat": 0.4, "by": "household", "screen": TEST | {"then": "household"}},
]
DETECT = [
    {"at": 0.5, "until": 2.2, "detect": 0.4, "efficacy": 0.7},
    {"at": 1.3, "until": 3.5, "detect": 0.3, "efficacy": 0.6, "by": "household"},
]


def untyped(people):
    return dataclasses.replace(people, type=0 * people.type, type_names=np.zeros(0, str))


def of_people(people, layout, *rates):
    people = people if layout.sizes is not None else people.filling(layout.m)
    return Point(people.households, layout, *rates, people=people)


def leaps(point, tau, times, replicas, chances=(), **keys):
    point = point._replace(method="tau_leap", tau=tau)
    protocol = Protocol(1, np.array(times, float), float(times[-1]), **keys)
    driver.run_tasks([Task("a", point, 0, replicas, chances)], protocol, workspace := Workspace(1))
    return workspace.load("a")
