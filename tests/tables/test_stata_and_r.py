"""Labels, declared missing values and other objects in Stata and R files; and R's text files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import r_files as r
from study_tables import advised, content, people, reading, said

from hhjax.errors import InputError
from hhjax.tables.network import read_network

STUDY = people(households=6, times=(0, 10, 25), sizes=(2, 3)).drop(columns="serial")
CLEAN = content(STUDY)
GAPS = STUDY.index.isin([2, 11])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(data):
    Path("file").write_bytes(data.encode() if isinstance(data, str) else data)
    return "file"


def as_stata(table, **labels):
    table.to_stata("file", write_index=False, value_labels=labels, version=118)
    return "file"


def as_r(table, **labels):
    columns = {name: r.labelled(table[name], own) for name, own in labels.items()}
    return saved(r.workspace(study=r.data_frame(table, **columns)))


both_formats = pytest.mark.parametrize("save", [as_stata, as_r])


@both_formats
def test_results_keep_their_labels_when_one_is_repeated(save):
    stored = 1 - STUDY.result
    stored[GAPS] = [8, 9]
    labels = {0: "positive", 1: "negative", 8: "missing", 9: "missing"}
    path = save(STUDY.assign(result=stored), result=labels)
    for missing in ([8, 9], ["missing"]):
        assert content(path, codes={"missing": missing}) == content(STUDY[~GAPS])
    stored = (
        (1 - STUDY.result).mask(GAPS & (STUDY.result == 0), 2).mask(GAPS & (STUDY.result == 1), 3)
    )
    labels = {0: "positive", 1: "negative", 2: "negative", 3: "positive"}
    assert content(save(STUDY.assign(result=stored), result=labels)) == CLEAN


@both_formats
def test_labels_that_are_other_numbers(save):
    path = save(STUDY.assign(result=STUDY.result + 1), result={1: "0", 2: "1"})
    for codes in ({}, {"positive": 2, "negative": 1}, {"positive": 1, "negative": 0}):
        assert content(path, codes=codes) == CLEAN
    assert "could mean the labels" in said(path, codes={"positive": 1})


@both_formats
def test_a_number_with_no_label_does_not_contradict_the_labels(save):
    assert "not a known result" in said(save(STUDY, result={0: "positive"}))


@both_formats
def test_a_size_or_a_time_with_a_label_is_its_number(save):
    sized = STUDY.assign(size=3 + STUDY.household % 2)
    path = save(sized, size={3: "small family"}, time={0: "baseline", 10: "day 10", 25: "end"})
    assert content(path) == content(sized)
    assert "so 'small family' is 3" in said(path)
    encoded = save(sized.assign(size=sized["size"] - 2), size={1: "3", 2: "4"})
    assert content(encoded) == content(sized)


@both_formats
def test_a_code_with_a_label_is_no_time(save):
    visits = STUDY.assign(time=STUDY.time.map({0: 1, 10: 2, 25: 3}))
    path = save(visits, time={1: "first", 2: "second", 3: "last"})
    assert advised(said(path), "visit") == ["first=TIME", "second=TIME", "last=TIME"]
    assert content(path, visits={"first": 0, "second": 10, "last": 25}) == CLEAN
    path = save(STUDY.assign(time=STUDY.time.mask(GAPS, 999)), time={999: "unknown"})
    assert "'time' is 'unknown'" in said(path)
    assert content(path, codes={"missing": 999}, skip_incomplete=True) == content(STUDY[~GAPS])


@both_formats
def test_a_household_has_one_name_at_both_ends_of_its_links(save):
    links = pd.DataFrame({"source": [1, 2, 3], "target": [2, 4, 4]})
    shared = {1: "Banda", 2: "Phiri", 3: "Banda", 4: "Mwale"}
    distinct = {1: "a", 2: "b", 3: "c", 4: "d"}
    apart = links.assign(target=[1, 2, 2]), {"source": distinct, "target": {1: "b", 2: "d"}}
    for table, labels, names in (
        (links, {"source": shared, "target": shared}, "1234"),
        (links, {"source": shared}, "1234"),
        (links, {"source": distinct}, "abcd"),
        (*apart, "abcd"),
    ):
        network = read_network(save(table, **labels))
        assert network.names == list(names)
        assert (network.source.tolist(), network.target.tolist()) == ([0, 1, 2], [1, 3, 3])


@pytest.mark.parametrize("declared", [{"na_values": [999]}, {"na_range": [900, np.inf]}])
def test_values_that_the_file_declares_missing(declared):
    time = r.labelled(STUDY.time.mask(GAPS, 999), {999: "skipped"}, **declared)
    path = saved(r.workspace(study=r.data_frame(STUDY, time=time)))
    assert content(path, skip_incomplete=True) == content(STUDY[~GAPS])
    result = r.labelled(STUDY.result.mask(GAPS, 999), **declared)
    path = saved(r.workspace(study=r.data_frame(STUDY, result=result)))
    assert content(path) == content(path, codes={"missing": 999}) == content(STUDY[~GAPS])


def test_dates_from_strptime():
    at = pd.DatetimeIndex(pd.Timestamp("2020-12-24 18:00") + pd.to_timedelta(STUDY.time / 4, "D"))
    fields = at.second * 1.0, at.minute, at.hour, at.day, at.month - 1, at.year - 1900
    time = r.vector([r.vector(f.tolist()) for f in fields], {"class": ["POSIXlt", "POSIXt"]})
    path = saved(r.workspace(study=r.data_frame(STUDY, time=time)))
    assert content(path) == content(STUDY.assign(time=STUDY.time / 4))
    assert reading(path).times_are_dates


def test_other_objects_and_columns_do_no_harm():
    rows = len(STUDY)
    argument = r.ints(0x402, 1) + r.text("x") + r.ints(251, 254)
    objects = {
        "function": r.ints(0x403, 253) + argument + r.ints(1) + r.text("x"),
        "from_base": r.ints(0x403, 250) + argument + r.ints(1) + r.text("x"),
        "raw": r.ints(24, 3) + b"abc",
        "package": r.ints(248, 0, 1) + r.text("package:stats"),
    }
    columns = {
        "scaled": r.vector([0.5] * rows, {"dim": [rows, 1]}),
        "matrix": r.vector([0.5] * 2 * rows, {"dim": [rows, 2]}),
        "list": r.vector([r.vector([1, 2])] * rows),
        "nested": r.data_frame(STUDY),
        "never": r.vector([np.inf] * rows, {"class": ["Date"]}),
    }
    path = saved(r.workspace(**objects, study=r.data_frame(STUDY, **columns)))
    assert (content(path), reading(path).unused_columns) == (CLEAN, list(columns))
    with pytest.raises(InputError, match="'list' holds a list or a matrix"):
        reading(path, columns={"person": "list"})


@pytest.mark.parametrize(("mark", "quote"), [(" ", '"'), ("\t", '"'), (",", '"'), ("\t", "")])
def test_write_table_gives_row_names_no_header(mark, quote):
    lines = [mark.join(f"{quote}{name}{quote}" for name in STUDY)]
    lines += [mark.join([f"{quote}{i + 1}{quote}", *map(str, row)]) for i, row in STUDY.iterrows()]
    path = saved("\n".join(lines))
    assert content(path) == CLEAN
    assert ("one cell more than the header" in said(path)) == (not quote)


def test_a_decimal_comma_is_no_row_name():
    with pytest.raises(InputError, match="row 2: it has 4 cells"):
        read_network(saved("source,target,weight\n1,2,0,5\n2,3,1,5\n"))


def test_a_difference_of_dates_is_in_days():
    expected = content(STUDY.assign(time=STUDY.time / 8))
    table = STUDY.assign(time=pd.to_timedelta(3 * STUDY.time, "h"))
    assert content(table) == content(table.astype({"time": object})) == expected
    assert content(saved(table.to_csv(index=False))) == expected


@pytest.mark.parametrize("order", [["visit", "date"], ["date", "visit"]])
def test_the_hint_prefers_a_date_to_the_number_of_a_visit(order):
    dates = pd.Timestamp("2021-03-15") + pd.to_timedelta(STUDY.time, "D")
    table = STUDY.assign(visit=STUDY.time.rank(method="dense"), date=dates)
    table = table[["household", "person", *order, "result"]]
    for kept in (table, table.rename(columns={"result": "swab"}), table.assign(result=1)):
        assert "time=date" in said(kept)
        assert "time=visit" not in said(kept)


@pytest.mark.parametrize("mark", [",", " "])
def test_a_test_that_is_commented_out_is_left_out(mark):
    lines = STUDY.to_csv(index=False, sep=mark).splitlines()
    lines[3], lines[12] = f"# {lines[3]}", f"#{lines[12]}"
    path = saved("\n".join(lines))
    assert content(path) == content(STUDY[~GAPS])
    assert "Comments are left out: rows 4, 13" in said(path)
