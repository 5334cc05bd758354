"""Networks as they are published. Nothing is dropped, merged or made two-way in silence."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from support import agrees

import hhjax
from hhjax.errors import InputError
from hhjax.tables.network import read_network

PATH = [("1", "2", 1), ("2", "3", 3), ("3", "4", 1)]
PLAIN = [(source, target, 1) for source, target, _ in PATH]
ROWS = "1,2,1\n2,3,3\n3,4,1\n"
SPACED = ROWS.replace(",", " ")
TABBED = ROWS.replace(",", "\t")
PAIRS = "1\t2\n2\t3\n3\t4\n"
HEADED = "source,target,weight\n" + ROWS
NUMBERED = {"columns": {"source": "1", "target": "2", "weight": "3"}}


@pytest.fixture
def load(tmp_path):
    def saved(name, content):
        if not isinstance(content, str):
            return content
        (tmp_path / name).write_text(content, "utf-8")
        return tmp_path / name

    def read(edges, homes=None, **keys):
        return read_network(saved("e.txt", edges), saved("h.txt", homes), **keys)

    return read


def links_of(network):
    ends = zip(network.source, network.target, network.weight, strict=True)
    return [(network.names[source], network.names[target], w) for source, target, w in ends]


def graph(kind=nx.Graph, attribute="weight"):
    made = kind()
    made.add_weighted_edges_from(PATH, weight=attribute)
    return made


def lines(edges):
    return "\n".join(nx.generate_edgelist(edges))


CONTACTS = [(1, 2), (2, 3), (3, 2), (2, 3), (3, 4)]
CASES = {
    "comment": ("source target weight\n1 2 1\n# 1 4 9\n2 3 3\n3 4 1", {}, PATH, "out: row 3"),
    "tight comment": (HEADED + '#1,4,9\n% 5" apart\n', {}, PATH, "out: rows 5, 6"),
    "comment at the end": ("source target weight\n1 2 1 # kin\n2 3 3\n3 4 1", {}, PATH, ""),
    "prose above": ("# Links from one house to another\n" + PAIRS, {}, PLAIN, ""),
    "note below": ("source target weight\n" + SPACED + "Source: census 2020", {}, PATH, "census"),
    "from and to": ("From,To,Weight\n" + ROWS, {}, PATH, ""),
    "snap": ("# Undirected graph\n# FromNodeId\tToNodeId\n" + PAIRS, {}, PLAIN, ""),
    "snap, directed": ("# Directed graph: a\n# FromNodeId\tToNodeId\n" + PAIRS, {}, PLAIN, "Row 1"),
    "konect": ("% sym posweighted\n% 3 4 4\n1 2\t1\n2 3\t3\n3 4\t1", {}, PATH, ""),
    "konect, timed": ("% asym weighted\n1 2 1 7\n2 3 3 8\n3 4 1 9", {}, PATH, "directed"),
    "no header": (SPACED, {}, PATH, "no header"),
    "numbered": (ROWS, NUMBERED, PATH, ""),
    "time first": (
        "7 1 2\n8 2 3\n9 3 4",
        {"columns": {"source": "2", "target": "3"}},
        PLAIN,
        "'1'",
    ),
    "pandas' header": ("0,1\n1,2", {}, [("0", "1", 1), ("1", "2", 1)], "header that pandas"),
    "names only": ("Nan Na\nNa Null", {}, [("Na", "Nan", 1), ("Na", "Null", 1)], ""),
    "names with marks": ("source,target\n#a,#b\n#b,c", {}, [("c", "#b", 1), ("#a", "#b", 1)], ""),
    "write_edgelist": (lines(graph()), {}, PATH, ""),
    "its own attribute": (lines(graph(attribute="h")), {"columns": {"weight": "h"}}, PATH, ""),
    "tabs under spaces": ("source target weight\n" + TABBED, {}, PATH, ""),
    "spaces under tabs": ("source\ttarget\tweight\n1 2 1\n2\t3 3\n3\t4\t1", {}, PATH, ""),
    "both in the header": ("source target\tweight\n" + SPACED, {}, PATH, ""),
    "own headers": (
        "a,b,h\n" + ROWS,
        {"columns": {"source": "a", "target": "B", "weight": "h"}},
        PATH,
        "",
    ),
    "a year for a header": (
        "a,b,2019\n" + ROWS,
        {"columns": {"source": "a", "target": "b", "weight": "2019"}},
        PATH,
        "",
    ),
    "row numbers, named": ("row source target weight\n1 1 2 1\n2 2 3 3\n3 3 4 1", {}, PATH, ""),
    "zero diagonal": (HEADED + "2,2,0\n", {}, PATH, ""),
    "mirror image": (HEADED + "3,2,3.0000002\n", {}, PATH, ""),
    "repeat": (HEADED + "2,3,3\n", {}, PATH, "1 pair is listed more than once.*row 3"),
    "sum": (pd.DataFrame(CONTACTS, columns=["from", "to"]), {"repeats": "sum"}, PATH, ""),
    "sum of weights": (HEADED.replace("3,3", "3,1") + "3,2,2", {"repeats": "sum"}, PATH, ""),
    "multigraph": (nx.MultiGraph(CONTACTS), {}, PLAIN, "more than once"),
    "multigraph, summed": (nx.MultiGraph(CONTACTS), {"repeats": "sum"}, PATH, ""),
    "attribute": (graph(attribute="minutes"), {}, PLAIN, "{weight: 'minutes'}"),
    "attribute, named": (graph(attribute="h"), {"columns": {"weight": "h"}}, PATH, ""),
    "gephi": (
        "Source,Target,Type,Weight\n1,2,Undirected,1\n2,3,Directed,3\n3,4,,1",
        {},
        PATH,
        "directed in row 3,",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_what_is_read_and_what_is_said(load, case):
    edges, keys, expected, warning = CASES[case]
    network = load(edges, **keys)
    assert links_of(network) == expected
    assert re.search(warning or "^$", " ".join(network.warnings))


@pytest.mark.parametrize(
    ("edges", "keys", "message"),
    [
        ("ego,friend\na,b\nb,c", {}, "perhaps {source: 'ego', target: 'friend'}"),
        ("a,b,2019\n" + ROWS, {}, "perhaps {source: 'a', target: 'b'}.*{source: 1, target: 2}"),
        ("source target\n" + SPACED, {}, "one cell more than the header"),
        ("source\ttarget\n" + TABBED, {}, "one cell more than the header"),
        (PAIRS, {"homes": "household size\n1 2 5\n2 3 5"}, "one cell more than the header"),
        ("1 2 3 4\n2 3 4 5", {}, "no header, and 4 columns"),
        ("% bip unweighted\n1 1\n1 2", {}, "bipartite"),
        (HEADED + "#N/A,2,1", {}, "'#N/A', which marks a missing value"),
        (HEADED + "NaN,2,1", {}, "'NaN', which marks a missing value"),
        (HEADED + "3,2,3.001", {}, "network.repeats: sum"),
        (HEADED + "1,4,1e308\n4,1,1e308", {"repeats": "sum"}, "add up to more than"),
        (HEADED, {"columns": {"weight": "wieght"}}, "columns.weight: .*Did you mean 'weight'"),
        (HEADED, {"columns": {"source": "ego"}}, "columns.source: .*no column 'ego'"),
        (HEADED, {"columns": {"source": "target"}}, "one column two roles"),
        (HEADED, {"columns": {"size": "n"}}, "columns.size: has no effect without"),
        (ROWS, {"columns": {"weight": "4"}}, "columns.weight: .*no column '4'"),
        (graph(), {"columns": {"weight": "hours"}}, "no edge has 'hours'"),
        (graph(), {"columns": {"source": "a"}}, "columns.source: has no effect on a graph"),
        (graph(), {"repeats": "sum"}, "repeats: has no effect"),
        (nx.adjacency_matrix(graph()), {"repeats": "sum"}, "repeats: has no effect"),
        (nx.adjacency_matrix(graph()), {"columns": {"weight": "a"}}, "no effect on a matrix"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_refusals(load, edges, keys, message):
    with pytest.raises(InputError, match=message):
        load(edges, **keys)


def test_a_matrix_that_was_rounded_or_saved_as_matrix_market(load, tmp_path):
    matrix = np.diag(np.float32([1, 3, 1, 0]), 1)
    matrix += matrix.T
    io.mmwrite(tmp_path / "a.mtx", sparse.coo_array(matrix))
    network = load(tmp_path / "a.mtx")
    assert (network.names, links_of(network), network.warnings) == (list("12345"), PATH, [])
    matrix[1, 2] = np.nextafter(matrix[1, 2], np.float32(4))
    assert load(sparse.csr_array(matrix)).weight.tolist() == [1, 3, 1]


def test_names_that_a_program_rewrote(load):
    assert "both '1e+05' and '100000'" in load("source,target\n1,1e+05\n100000,2").warnings[0]
    assert "was rounded" in load("source,target\n1,1.23457E+11\n1,2").warnings[0]


def test_notes_in_a_list_of_households(load):
    homes = "Id\n1\n2\n3\n4\n5\n"
    keys = {"columns": {"household": "id"}}
    assert load(HEADED, homes, **keys).warnings == []
    noted = load(HEADED, homes + "Source: census 2020\n", **keys)
    assert (noted.names, "Row 7 is left out" in noted.warnings[0]) == (list("12345"), True)
    assert "'Total' is unlike the other" in load(HEADED, homes + "Total\n", **keys).warnings[0]


def on_network(edges, replicas=8, **keys):
    network = hhjax.Network(edges, **keys)
    return hhjax.simulate(hhjax.Model(n=1, w=0, b=3), network, t_max=3, replicas=replicas, seed=1)


def table(rows):
    return pd.DataFrame(rows, columns=["source", "target", "weight"])


@pytest.mark.slow
def test_the_keys_and_the_scale_of_weights_in_a_simulation():
    contacts = pd.DataFrame(CONTACTS, columns=["a", "b"])
    summed = on_network(contacts, columns={"source": "a", "target": "b"}, repeats="sum")
    assert summed.infected.equals(on_network(table(PATH)).infected)
    tiny, huge = (table(PATH).eval(f"weight = weight * {x}") for x in (2.0**-1060, 2.0**1022))
    np.testing.assert_array_equal(on_network(tiny).infected, on_network(huge).infected)


@pytest.mark.slow
@pytest.mark.parametrize(("faint", "unit"), [(1e-305, 1), (5e-324, 1e300), (1e-320, 1e-30)])
def test_faint_links_of_one_household_leave_the_others_alone(faint, unit):
    rows = [(0, 4, 1), (1, 2, 9), (1, 4, 9), (1, 5, 9), (2, 6, 1), (4, 6, 1)]
    rows = [(a, b, weight * unit) for a, b, weight in rows] + [(3, i, faint) for i in (0, 1, 2, 4)]
    infected = on_network(table(rows), replicas=4000).infected.sel(time=3)
    assert agrees(infected.mean(), 3.2419, infected.std() / 4000**0.5)  # the master equation's
