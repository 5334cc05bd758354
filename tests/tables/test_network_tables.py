"""Networks as people keep them: one canonical form, or a message that names the row."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hhjax.errors import InputError
from hhjax.tables import caps
from hhjax.tables.network import read_network

EDGES = "source,target,weight\n10,2,1.5\nBé,2,2\n1,10,0.25\n2,10,1.5\n1,x,0\n"
NAMES = ["1", "2", "x", "10", "Bé"]
LINKS = [(0, 3, 0.25), (1, 3, 1.5), (1, 4, 2)]
HOMES = "household,size\nx,1\nalone,2\n10,3\n2,4\n1,5\nBé,6\n"


@pytest.fixture
def load(tmp_path):
    def saved(name, content):
        if not isinstance(content, str | bytes):
            return content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return lambda edges, homes=None: read_network(saved("e.csv", edges), saved("h.csv", homes))


def listed(network):
    return list(zip(network.source, network.target, network.weight, strict=True))


def frame(text):
    return pd.read_csv(io.StringIO(text))


def xlsx(**sheets):
    with pd.ExcelWriter(stream := io.BytesIO()) as book:
        for name, text in sheets.items():
            frame(text).to_excel(book, sheet_name=name, index=False)
    return stream.getvalue()


SAVED = {
    "clean": EDGES,
    "utf-16": EDGES.replace(",", "\t").encode("utf-16"),
    "windows": EDGES.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": EDGES.replace(",", ";").replace(".", ","),
    "spaces": "# " + EDGES.replace(",", "  ").replace("source", "Source"),
    "title": "Contacts, by source\n\n" + EDGES.replace(",", " , ").replace("target", "TARGET"),
    "reversed": EDGES.replace("source,target", "target,source"),
    "sorted": "\n".join(sorted(EDGES.split(), reverse=True)),
    "packed": gzip.compress(EDGES.encode()),
    "joined": EDGES.replace("1,10,", ",,\nsource,target,weight\n1,10,"),
    "xlsx": xlsx(homes=HOMES, links=EDGES),
    "frame": frame(EDGES),
    "categories": frame(EDGES).astype("category").set_index("source"),
}


@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving_give_one_network(load, way):
    network = load(SAVED[way])
    assert (network.names, network.sizes, network.warnings) == (NAMES, None, [])
    assert listed(network) == LINKS


def test_the_list_gives_order_sizes_and_households_without_links(load):
    book = xlsx(homes=HOMES, links=EDGES)
    for network in (load(EDGES, HOMES + "x,1\n"), load(EDGES, frame(HOMES)), load(book, book)):
        assert network.names == ["x", "alone", "10", "2", "1", "Bé"]
        assert network.sizes.tolist() == [1, 2, 3, 4, 5, 6]
        assert listed(network) == [(2, 3, 1.5), (2, 4, 0.25), (3, 5, 2)]


def test_totals_are_no_links_and_no_households(load):
    network = load(EDGES + "Total,,5.25\n", HOMES + "Total,21\n")
    assert (len(network.names), len(network.source), len(network.warnings)) == (6, 3, 2)


def test_a_long_file_reads_alike_with_and_without_quotation_marks(load):
    text = "Links\nsource,target,weight\n" + "".join(
        f"é{i},é{i + 1},{i + 1}\n" for i in range(9999)
    )
    expected = [(i, i + 1, i + 1) for i in range(9999)]
    for saved in (text, text.replace("é5,", '"é5",')):
        assert listed(load(saved)) == expected
        with pytest.raises(InputError, match=r"row 10002: .* but 9000 in row 9002"):
            load(saved + "é9000,é8999,1")


@pytest.mark.parametrize("length", [7, 8, 15, 63, 64])
def test_names_that_differ_only_at_their_end(load, length):
    stem = "h" * length
    network = load(f"source,target\n{stem},{stem}1\n{stem}2,{stem}\n")
    assert network.names == [stem, f"{stem}1", f"{stem}2"]
    assert listed(network) == [(0, 1, 1), (0, 2, 1)]


def test_names_stay_text(load):
    network = load("source,target\n007,7\n")
    assert (network.names, listed(network)) == (["7", "007"], [(0, 1, 1)])
    assert "both '7' and '007'" in network.warnings[0]


def test_a_weight_or_size_under_another_header_is_noticed(load):
    network = load(EDGES.replace("weight", "hours"), HOMES.replace("size", "residents"))
    assert ["'residents'" in network.warnings[0], "'hours'" in network.warnings[1]] == [True] * 2


def test_a_graph_a_matrix_and_a_table_agree():
    nx = pytest.importorskip("networkx")
    graph = nx.gnm_random_graph(30, 70, seed=1)
    nx.set_edge_attributes(graph, {(i, j): 1 + i / 7 + j for i, j in graph.edges}, "weight")
    graph.add_node(30)
    expected = sorted((min(i, j), max(i, j), w) for i, j, w in graph.edges(data="weight"))
    homes = pd.DataFrame({"household": range(31)})
    matrix = nx.to_scipy_sparse_array(graph)
    for network in (
        *map(read_network, (graph, nx.MultiGraph(graph), matrix, sparse.lil_matrix(matrix))),
        read_network(nx.to_pandas_edgelist(graph), homes),
        read_network(matrix, homes),
    ):
        assert (network.names, listed(network)) == ([str(i) for i in range(31)], expected)
    for bad, message in (
        (nx.DiGraph(graph), "directed.*to_undirected"),
        (nx.Graph([(1, 2, {"weight": 2}), (2, 3)]), r"edge \('2', '3'\): the weight is missing"),
        (nx.Graph([(1, 2, {"weight": "much"})]), "'much'. Make it a number"),
        (nx.Graph([(1, "1")]), "2 nodes have the name '1'"),
        (nx.empty_graph(3), "no link"),
    ):
        with pytest.raises(InputError, match=message):
            read_network(bad)


def matrix(*rows):
    return sparse.csr_array(np.array(rows))


@pytest.mark.parametrize(
    ("edges", "homes", "message"),
    [
        (EDGES + "1,2,-1\n", None, "network.edges: .*e.csv: row 7: the weight is -1"),
        (EDGES + "1,2,\n", None, "row 7: the weight is missing"),
        (EDGES + "1,2,1e999\n", None, "row 7: the weight is inf"),
        (EDGES + "1,2,high\n", None, "row 7: 'weight' is 'high', not a number"),
        ("source;target;weight\na;b;1.500\n", None, "row 2.*thousands or decimals"),
        (EDGES + "\n2,2,1\n", None, "row 8: '2' is linked to itself"),
        (EDGES + "10,1,3\n", None, "row 7: .*'10' and '1' has the weight 3, but 0.25 in row 4"),
        (EDGES + "x,1,3\n", None, "row 7: .* weight 3, but 0 in row 6"),
        (EDGES + "1,,3\n", None, "row 7: 'target' is empty"),
        (EDGES + "1,02,3\n", HOMES, "row 7: household '02' is not in .*which has '2'"),
        (EDGES, HOMES + "2,9\n", "network.households: .*row 8: .*size 9, but 4 in row 5"),
        (EDGES, HOMES + "y,0\n", "row 8: 'size' is '0'"),
        ("source target weight\na 1\n", None, "row 2.*spaces do not show"),
        ("a,b\n2,3\n", None, "needs a header row that names 'source' and 'target'"),
        ("source,target,weight\na,b,0\n", None, "no link"),
        (xlsx(a=EDGES, b=EDGES), None, "'a' and 'b' both hold"),
        (matrix([0, 1], [0, 0]), None, r"not symmetric: entry \[0, 1\] is 1, but"),
        (matrix([0, 1], [1, 2]), None, r"entry \[1, 1\]: '1' is linked to itself"),
        (matrix([0, -1], [-1, 0]), None, r"entry \[0, 1\]: the weight is -1"),
        (matrix([0, 1, 1], [1, 0, 0]), None, "square"),
        (matrix([0, 1], [1, 0]), HOMES, "2 rows, but 6 households"),
        (matrix([0, 1], [1, 0]), "household\n1\n0\n", "another order"),
        (sparse.coo_array((caps.NETWORK_HOUSEHOLDS + 1,) * 2), None, "the limit is"),
        (np.eye(2), None, "not ndarray"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_bad_networks_are_refused_with_the_cause(load, edges, homes, message):
    with pytest.raises(InputError, match=message):
        load(edges, homes)
