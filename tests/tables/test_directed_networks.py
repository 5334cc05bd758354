"""Directed links from every kind of source."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hhjax.errors import InputError
from hhjax.model.connectivity import largest_eigenvalue, part_sizes
from hhjax.model.links import Graph
from hhjax.tables.network import read_network

LINKS = [(0, 1, 1.0), (1, 0, 3.0), (1, 2, 2.5), (2, 0, 0.5)]
ROWS = "2 0 0.5\n1 0 3\n0 1 1\n1 2 2.5\n"
TABLE = "source,target,weight\n" + ROWS.replace(" ", ",")


@pytest.fixture
def load(tmp_path):
    def read(edges, directed=True, **keys):
        if isinstance(edges, str):
            (tmp_path / "links.txt").write_text(edges, "utf-8")
            edges = tmp_path / "links.txt"
        return read_network(edges, directed=directed, **keys)

    return read


def digraph(kind=nx.DiGraph):
    return kind([(source, target, {"weight": weight}) for source, target, weight in LINKS])


def listed(network):
    return list(zip(network.source, network.target, network.weight, strict=True))


SOURCES = {
    "file": TABLE,
    "konect": "% asym weighted\n" + ROWS,
    "snap": "# Directed graph\n# FromNodeId ToNodeId weight\n" + ROWS,
    "frame": pd.read_csv(io.StringIO(TABLE)),
    "graph": digraph(),
    "multigraph": digraph(nx.MultiDiGraph),
    "matrix": sparse.csc_array([[0, 1, 0], [3, 0, 2.5], [0.5, 0, 0]]),
}


@pytest.mark.parametrize("source", SOURCES)
def test_each_link_keeps_its_direction_and_weight(load, source):
    network = load(SOURCES[source])
    assert (network.names, listed(network), network.warnings) == (["0", "1", "2"], LINKS, [])


def test_a_repeat_is_a_row_with_the_same_direction(load):
    assert listed(load(TABLE + "0,1,4\n", repeats="sum")) == [(0, 1, 5), *LINKS[1:]]
    once = load(TABLE + "0,1,1\n")
    assert listed(once) == LINKS
    assert "1 pair is listed more than once" in once.warnings[0]


@pytest.mark.parametrize(
    ("edges", "warning"),
    [
        ("# Undirected graph\n" + TABLE, "Row 1 calls the network undirected"),
        ("source,target,type\na,b,Directed\nb,c,Undirected\n", "marked as undirected in row 3"),
    ],
)
def test_a_file_that_calls_links_undirected_is_doubted(load, edges, warning):
    assert warning in load(edges).warnings[-1]


@pytest.mark.parametrize(
    ("edges", "directed", "message"),
    [
        (TABLE, False, "row 4: .*network.directed: true"),
        (SOURCES["graph"], False, "directed=True"),
        (SOURCES["matrix"], False, "directed=True"),
        (TABLE + "0,1,4\n", True, r"row 6: .*weight 4, but 1 in row 4.*sum`\.$"),
        (nx.path_graph(3), True, "network.directed: has no effect"),
        ("% sym unweighted\n1 2\n2 3\n", True, "stands for both directions"),
        (
            "%%MatrixMarket matrix coordinate real symmetric\n3 3 1\n2 1 1\n",
            True,
            "both directions",
        ),
    ],
)
def test_a_direction_that_contradicts_the_source_is_refused(load, edges, directed, message):
    with pytest.raises(InputError, match=message):
        load(edges, directed)


def as_graph(graph):
    return Graph.of(nx.to_scipy_sparse_array(graph, dtype=float))


@pytest.mark.parametrize(
    "graph",
    [
        digraph(),
        nx.star_graph(400),
        nx.path_graph(300),
        nx.gnm_random_graph(300, 500, seed=1),
        nx.gnm_random_graph(400, 1200, seed=1, directed=True),
    ],
)
def test_the_largest_eigenvalue(graph):
    dense = np.linalg.eigvals(nx.to_numpy_array(graph)).real.max()
    assert largest_eigenvalue(as_graph(graph)) == pytest.approx(dense, rel=1e-6)


def test_only_cycles_give_a_directed_network_an_eigenvalue():
    chain = nx.path_graph(1000, nx.DiGraph)
    assert largest_eigenvalue(as_graph(chain)) == 0
    chain.add_edge(500, 499, weight=4)
    assert largest_eigenvalue(as_graph(chain)) == pytest.approx(2)
    assert part_sizes(as_graph(chain), "weak").tolist() == [1000]
    assert len(part_sizes(as_graph(chain), "strong")) == 999
