"""A small config for each pair of a key and a method, layout or study."""

import copy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from support import ROOT

SIZE = 16
FIT = str(ROOT / "tests" / "archives" / "format2" / "fit.nc")
LAYOUTS = {
    "ring": {"ring": {"m": SIZE, "L": 3}},
    "L: all": {"ring": {"m": SIZE, "L": "all"}},
    "torus": {"torus": {"m": SIZE, "L": 1}},
    "network": {"network": {"edges": "edges.csv"}},
}
METHODS = {"exact": {}, "tau_leap": {"tau": 0.5}, "sequential": {"tau": 0.1}}
STUDIES = "scf", "finite_size", "range", "critical", "lifetime"
COLUMNS = [*METHODS, *LAYOUTS, *STUDIES]


class Key(NamedTuple):
    """`given` has the key, and `control` is a config that differs from it in little else.

    Both are dotted keys to change, where None removes one.
    """

    given: dict
    control: dict
    layout: str = "ring"
    method: str = "exact"


def _plan(**keys):
    return {"interventions": [{"at": 0.5, "every": 0.5, "treat": 0.6} | keys]}


def _order(order):
    """The orders differ by only 4% in f."""
    return {"simulation.order": order, "simulation.replicas": 8192}


_FROM = {"model": {"from": FIT, "n": 2}}
_TYPES = {"model.n": None, "model.members": {"adult": 1, "child": 1}}
_ONE_CASE = {"initial.households": [0]}
_CASES = {"cases": {"none": {"interventions": []}, "plan": _plan()}}
KEYS = {
    "simulation.order": Key(_order(1), _order(2), method="tau_leap"),
    "model.sizes": Key({"model.n": None, "model.sizes": {1: 0.5, 6: 0.5}}, {}),
    "model.members": Key(_TYPES | {"model.gamma": {"adult": 1, "child": 3}}, {}),
    "model.people": Key({"model.n": None, "model.people": "people.csv"}, {}),
    "model.spread": Key({"model.spread": 2}, {}),
    "model.season": Key({"model.season": {"period": 1, "b": [0.1, 0.5]}}, {}),
    "model.imported": Key(_FROM | {"model.imported": 1}, _FROM),
    "model.draws": Key(_FROM | {"model.draws": 3}, _FROM),
    "model.link_rate": Key({"model.b": None, "model.link_rate": 0.05}, {}, "network"),
    "network.columns": Key({"network.columns": {"weight": "hours"}}, {}, "network"),
    "network.repeats": Key({"network.repeats": "sum"}, {}, "network"),
    "network.directed": Key({"network.directed": True}, {}, "network"),
    "initial.households": Key(_ONE_CASE, {}),
    "record: [spreading]": Key(_ONE_CASE | {"simulation.record": ["spreading"]}, _ONE_CASE),
    "efficacy": Key(_plan(efficacy=0.2), _plan()),
    "never": Key(_plan(never=0.8), _plan()),
    "who": Key(_TYPES | _plan(who="child"), _TYPES | _plan()),
    "screen": Key(_plan(screen={"sensitivity": 0.2}), _plan()),
    "detect": Key({"interventions": [{"at": 0, "detect": 1, "by": "household"}]}, {}),
    "simulation.baseline": Key(_CASES | {"simulation.baseline": "none"}, _CASES),
}


def write_tables():
    """A ring with chords. One pair is listed many times, and has nearly all the hours."""
    links = [(i, (i + step) % SIZE, 1) for i in range(SIZE) for step in (1, 2)]
    links = [(min(a, b), max(a, b), 1) for a, b, _ in links]
    rows = [f"{a},{b},{500 if (a, b) == (0, 1) else 1}" for a, b, _ in links + [(0, 1, 1)] * 300]
    Path("edges.csv").write_text("\n".join(["source,target,hours", *rows]))
    people = [f"{i},{recovery}" for i in range(SIZE) for recovery in (1.5, 3)]
    Path("people.csv").write_text("\n".join(["household,recovery", *people]))


def _in_study(study, config):
    config["study"] = study
    layout = config.get("ring", {})
    if study == "scf":
        config.pop("ring", None)
        config["simulation"] = {"times": [0, 3, 4]}
    elif study == "finite_size" and layout:
        layout["m"] = [SIZE, 2 * SIZE]
    elif study == "range" and layout:
        layout["L"] = [2, 3]
    elif study in ("critical", "lifetime"):
        config["simulation"] = {"seed": 1}
        config[study] = {"precision": 0.1}


def config(key, column, *, control=False):
    """With the key's own layout and method, unless the column is another."""
    own = KEYS[key]
    method = column if column in METHODS else own.method
    made = copy.deepcopy(LAYOUTS[column if column in LAYOUTS else own.layout]) | {
        "model": {"n": 2, "w": 0.3, "b": 1.6},
        "simulation": {"replicas": 512, "times": [0, 3, 4], "seed": 1, "method": method}
        | METHODS[method],
    }
    if column in STUDIES:
        _in_study(column, made)
    for dotted, value in copy.deepcopy(own.control if control else own.given).items():
        section, _, name = dotted.rpartition(".")
        place = made.setdefault(section, {}) if section else made
        place[name] = value
    if column == "critical":
        made["model"].pop("b", None)
    return made


DATA = "survey", "people", "series", "L"
FIT_KEYS = {
    "effects.susceptibility": {"effects": {"susceptibility": ["x"]}},
    "effects.recovery": {"effects": {"recovery": ["x"]}},
    "effects.exposure": {"effects": {"exposure": ["x"]}},
    "cuts": {"effects": {"exposure": ["x"]}, "cuts": {"x": [2]}},
    "season": {"season": 12},
    "spread": {"free": ["spread"]},
    "sensitivity": {"free": ["sensitivity"]},
    "specificity": {"free": ["specificity"]},
    "conflicts": {"conflicts": "missing"},
    "where": {"where": {"x": [0, 1, 2]}},
}


def fit_config(key, column):
    """It writes the data. A fit at finite range has people who are seen once."""
    row = np.arange(48)
    people = {"household": row // 2, "person": row % 2, "time": row // 4, "x": row // 2 % 4}
    people["result"] = (row % 5 < 2).astype(int)
    if key == "conflicts":  # a second result for the first person
        people = {name: np.append(cells, 0) for name, cells in people.items()}
    table = {
        "survey": {"size": 2 + row % 3, "infected": row % 5 % 3, "x": row % 4},
        "series": {"time": row, "tested": 100, "positive": 5 + row, "size": 3, "x": row % 4},
    }.get(column, people)
    pd.DataFrame(table).to_csv("data.csv", index=False)
    keys = {"data": "data.csv", "fixed": {"gamma": 1}} | ({"L": 2} if column == "L" else {})
    return {"study": "fit", "fit": keys | FIT_KEYS[key]}
