"""Files as studies keep them read as the plain table does, and each refusal shows the way on."""

import datetime
import gzip
import re
import time

import numpy as np
import pandas as pd
import pytest
import rdata
from study_tables import advised, content, people, reading, said, survey

from hhjax.config.loading import open_document, validate
from hhjax.errors import InputError
from hhjax.tables import caps

LONG = people(households=12).drop(columns="serial")
CLEAN = content(LONG)
WIDE = LONG.pivot(index=["household", "person"], columns="time", values="result")
WIDE = WIDE.add_prefix("m").reset_index()
VISITS = {"m0": 0, "m31": 31, "m62": 62}
DATES = pd.Timestamp("2018-12-01") + pd.to_timedelta(LONG.time, unit="D")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pairs(message, flag):
    return dict(value.split("=", 1) for value in advised(message, flag))


def test_the_advice_on_headers_works():
    own = {"household": "HH id", "person": "pid", "time": "visit_date", "result": "it's ESBL"}
    table = LONG.assign(age=30, time=DATES).rename(columns=own)
    assert pairs(said(table), "column") == own
    assert content(table, columns=own) == CLEAN


@pytest.mark.parametrize("household", ["HH ID", "household"])
@pytest.mark.parametrize("size", ["Members", "size"])
def test_counts_are_not_advised_as_results(household, size):
    table = pd.DataFrame({household: list("abcd"), size: [3, 2, 4, 1], "No. pos": [2, 0, 3, 1]})
    expected = {"infected": "No. pos"} | ({} if size == "size" else {"size": size})
    assert pairs(said(table), "column") == expected


def test_codes_of_members_are_not_advised_as_counts():
    table = pd.DataFrame({"HH ID": list("aabb"), "Members": 3, "No. pos": [2, 0, 3, 1]})
    assert pairs(said(table), "column")["result"] == "No. pos"


def test_a_header_may_hold_a_comma():
    table = LONG.rename(columns={"household": "home, id"})
    for given in ("home, id", ["home", "id"]):
        assert content(table, columns={"household": given}) == CLEAN


@pytest.mark.parametrize(
    "words", [(2, 1, 9), ("Not detected", "Detected", "Refused"), ("non-carrier", "carrier", -99)]
)
def test_the_advice_on_codes_works(words):
    skipped = LONG.index % 7 == 3
    table = LONG.assign(result=np.array(words, object)[LONG.result.mask(skipped, 2)])
    codes = pairs(said(table), "code")
    assert codes == dict(zip(("negative", "positive", "missing"), map(str, words), strict=True))
    assert content(table, codes=codes) == content(LONG[~skipped])


def test_own_codes_replace_the_usual_ones():
    assert (
        content(LONG.eval("result = result + 1"), codes={"positive": 2, "negative": "1.0"}) == CLEAN
    )
    assert "'result' is '1'" in said(LONG.eval("result = result + 1"), codes={"positive": 2})
    blanks = LONG.assign(result=LONG.result.map({1: "x"}))
    assert content(blanks, codes={"positive": "X", "negative": ""}) == CLEAN


def test_a_missing_code_does_not_eat_a_real_size_or_time():
    table = LONG.assign(size=np.where(LONG.person == 1, 9, 99))
    assert content(table, codes={"missing": "9,31,99"}) == content(LONG.assign(size=9))


def test_a_dash_beside_0_and_1_is_not_taken_for_negative():
    table = LONG.assign(result=LONG.result.astype(str).mask(LONG.index == 4, "-"))
    assert pairs(said(table), "code")["missing"] == "-"
    assert content(table, codes={"missing": "-"}) == content(LONG.drop(index=4))


def test_a_column_for_each_visit():
    assert list(pairs(said(WIDE), "visit")) == list(VISITS)
    days = {"m0": "2018-12-01", "m31": "2019-01-01", "m62": "2019-02-01"}
    dates = {"m0": datetime.date(2018, 12, 1), "M31": "1 Jan 2019", "m62": "when"}
    for table, visits in (
        (WIDE, VISITS),
        (WIDE.drop(columns="person"), VISITS),
        (WIDE.rename(columns=VISITS), {0: 0.125, 31: "31.125", 62: 62.125}),
        (WIDE.rename(columns=days), {day: day for day in days.values()}),
        (WIDE.assign(when="2019-02-01"), dates),
    ):
        assert (content(table, visits=visits), said(table, visits=visits)) == (CLEAN, "")
    assert advised(said(WIDE, visits={"m0": 0, "m31": 31}), "visit") == ["m62=TIME"]
    assert "row 2: 'm31' is '7'" in said(
        WIDE.assign(m31=WIDE.m31.mask(WIDE.index == 2, 7)), visits=VISITS
    )


def test_visits_by_name():
    table = LONG.assign(time="m" + LONG.time.astype(str))
    assert list(pairs(said(table), "visit")) == list(VISITS)
    assert content(table, visits=VISITS) == CLEAN
    assert advised(said(table, visits={"m0": 0, "m31": 31}), "visit") == ["m62=TIME"]


def test_rows_with_no_person_are_not_taken_for_people_if_they_are_visits():
    first = LONG[LONG.time == 0]
    assert content(first.drop(columns="person")) == content(first)
    named = LONG.assign(person=100 * LONG.household + LONG.person).rename(columns={"person": "q1"})
    assert advised(said(named.drop(columns="time")), "column") == ["person=q1"]
    for table in (named, named.rename(columns={"time": "date"})):
        with pytest.raises(InputError, match="--column person=q1"):
            reading(table)


def test_incomplete_rows_are_counted():
    extra = LONG[:3]
    table = pd.concat(
        [LONG, extra.assign(time="."), extra[:2].assign(household="#REF!", person=None)],
        ignore_index=True,
    )
    counts = r"5 rows are incomplete.*2 with no 'household'.*3 with no 'time' \(rows"
    assert re.search(f"{counts}.*--skip-incomplete", said(table))
    assert re.search(counts, said(table, skip_incomplete=True))
    assert content(table, skip_incomplete=True) == CLEAN
    rows = survey(LONG)
    gap = rows.assign(infected=rows.infected.mask(rows.index == 2, 99))
    assert content(gap, codes={"missing": 99}, skip_incomplete=True) == content(rows.drop(index=2))


def test_a_size_that_is_too_small_or_missing_gives_way():
    listed = LONG.groupby("household").person.transform("max")
    table = LONG.assign(size=(listed - (LONG.household < 3)).mask(LONG.household == 7))
    assert content(table) == CLEAN
    assert re.search(
        "In 3 households the size is below.*In 1 household the size is missing", said(table)
    )


def test_sheets():
    def save(**sheets):
        with pd.ExcelWriter("a.xlsx") as book:
            for name, table in sheets.items():
                table.to_excel(book, sheet_name=name, index=False)
        return "a.xlsx"

    codebook = pd.DataFrame({"variable": list(LONG), "meaning": "as it says"})
    explained = pd.DataFrame([dict.fromkeys(LONG, "as it says")])
    assert content(save(a=codebook, b=explained, form=LONG[:0], data=LONG)) == CLEAN
    own = LONG.rename(columns={"household": "hid", "result": "swab"})
    assert pairs(said(save(a=codebook, b=own)), "column") == {"household": "hid", "result": "swab"}
    assert "`--sheet 'Site A'` or `--sheet 2019`" in said(
        save(**{"Site A": LONG[:9], "2019": LONG})
    )
    assert content("a.xlsx", sheet=2019) == CLEAN
    assert "Did you mean 'Site A'" in said("a.xlsx", sheet="SiteA")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version):
    table = LONG.assign(time=DATES, result=(2 - LONG.result).mask(LONG.index == 4))
    labels = {"result": {1: "Carrier", 2: "Clear"}, "household": {0: "Banda", 1: "Banda"}}
    table.to_stata(
        "a.dta",
        write_index=False,
        version=version,
        value_labels=labels,
        convert_dates={"time": "tm"},
    )
    expected = content(LONG.drop(index=4))
    assert content("a.dta", codes=pairs(said("a.dta"), "code")) == expected
    assert content("a.dta", codes={"positive": 1, "negative": 2}) == expected


def test_an_old_stata_file_in_another_encoding():
    words = np.array([word.encode("gbk").decode("latin-1") for word in ("阴性", "阳性")])
    LONG.assign(result=words[LONG.result]).to_stata("a.dta", version=117)
    assert content("a.dta", encoding="gbk", codes={"positive": "阳性", "negative": "阴性"}) == CLEAN


@pytest.mark.parametrize("compression", ["gzip", "xz", "bzip2", None])
def test_r(compression):
    result = pd.Categorical.from_codes((1 - LONG.result).mask(LONG.index == 4, -1), ["pos", "neg"])
    table, expected = LONG.assign(result=result), content(LONG.drop(index=4))
    rdata.write_rds("a.rds", table, compression=compression)
    rdata.write_rda(
        "a.RData", {"n": 3, "key": WIDE, "study": {"all": table}}, compression=compression
    )
    assert content("a.rds") == content("a.RData") == expected
    rdata.write_rda("a.rda", {"one": table[:9], "two": table}, file_format="ascii")
    assert "`--sheet one` or `--sheet two`" in said("a.rda")
    assert content("a.rda", sheet="two") == expected


def test_r_dates_and_labelled_columns():
    from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
    from rdata.conversion.to_r import ConverterFromPythonToR, build_r_list
    from rdata.unparser import unparse_file

    def give(vector, **attributes):
        as_r = convert_python_to_r_object
        vector.attributes = build_r_list(
            [
                (
                    ConverterFromPythonToR().convert_to_r_sym(name),
                    value if name == "labels" else as_r(value),
                )
                for name, value in attributes.items()
            ]
        )
        vector.info.attributes, vector.info.object = True, "class" in attributes
        return vector

    labels = give(convert_python_to_r_object(np.array([0.0, 1.0])), names=np.array(["pos", "neg"]))
    for kind, times in (
        (["Date"], 17866.0 + LONG.time),
        (["POSIXct", "POSIXt"], 86400.0 * (17866 + LONG.time)),
        (["yearmon"], 2018 + (11 + LONG.time // 31) / 12),
    ):
        data = convert_python_to_r_data(LONG.assign(time=times, result=1.0 - LONG.result))
        give(data.object.value[2], **{"class": np.array(kind)})
        give(data.object.value[3], labels=labels, **{"class": np.array(["haven_labelled"])})
        unparse_file("a.rds", data, file_type="rds")
        assert (content("a.rds"), reading("a.rds").times_are_dates) == (CLEAN, True)
        assert content("a.rds", codes={"positive": 0, "negative": 1}) == CLEAN


@pytest.mark.parametrize(
    ("encoding", "words"), [("gbk", "阴性 阳性"), ("cp932", "陰性 陽性"), ("cp1251", "нет да")]
)
def test_encodings(encoding, words):
    negative, positive = words.split()
    LONG.assign(result=np.array(words.split())[LONG.result]).to_csv("a.csv", encoding=encoding)
    assert f"`--encoding {encoding}`" in said("a.csv")
    assert (
        content("a.csv", encoding=encoding, codes={"positive": positive, "negative": negative})
        == CLEAN
    )
    assert "row 2 is not text in utf-8" in said("a.csv", encoding="utf-8")


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (lambda: b"<stata_dta><header><release>118</release>", "not a sound Stata"),
        (lambda: gzip.compress(b"RDX3\nX\n\0\0"), "not a sound R"),
        (lambda: gzip.compress(b"RDX3\nX\n")[:-3], "not a sound compressed"),
        (
            lambda: gzip.compress(bytes(caps.UNPACKED_BYTES + 1), 1),
            "unpacks to more than the limit",
        ),
    ],
)
def test_damaged_and_oversized_files(tmp_path, raw, message):
    (tmp_path / "a").write_bytes(raw())
    assert message in said("a")


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (LONG, {"codes": {"missing": 77}}, "fit.codes: has no effect"),
        (LONG, {"codes": {"missing": 1, "positive": "1.0"}}, "two meanings"),
        (survey(LONG), {"codes": {"positive": 1}}, "only `missing` has an effect"),
        (LONG, {"visits": VISITS}, "fit.visits: 'm0' is neither"),
        (WIDE, {"visits": {"m0": 0, "m32": 1}}, "fit.visits: .*Did you mean 'm.[12]'"),
        (WIDE, {"visits": VISITS, "columns": {"time": "person"}}, "fit.columns.time: has no"),
        (LONG, {"columns": {"household": ["hamlet", "household"]}}, "no column 'hamlet'"),
        (LONG, {"columns": {"time": ["a", "b"]}}, "only household and person"),
        (LONG, {"encoding": "gbk"}, "fit.encoding: has no effect"),
        (LONG, {"encoding": "hex"}, "not an encoding of text"),
    ],
)
def test_keys_that_do_not_suit_are_refused(table, keys, message):
    assert re.search(message, said(table, **keys))


def test_the_keys_in_a_config(tmp_path):
    WIDE.rename(columns={"m0": 0}).assign(site="a").to_excel("a.xlsx", sheet_name="2019")
    config = """
    study: fit
    fit:
      data: a.xlsx
      sheet: 2019
      columns: {household: [site, household]}
      codes: {positive: [1, yes], negative: 0}
      visits: {0: 2018-12-01, m31: 2019-01-01, m62: 2019-02-01}
    """
    section = validate(open_document(config, ["fit.codes.missing=9"])).fit
    assert content("a.xlsx", **section.model_dump(exclude={"data"})) == CLEAN


def test_groups_of_50_on_many_visits_are_read_quickly():
    people(households=10, times=range(200), sizes=[50]).to_csv("a.csv")
    started = time.process_time()
    households = reading("a.csv").groups[""].households
    assert [household.results.shape for household in households] == [(200, 50)] * 10
    assert time.process_time() - started < 5
