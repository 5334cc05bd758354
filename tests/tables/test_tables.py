"""Data as people save them: the same reading as a clean file, or a message that names the row."""

import datetime
import io
import time
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhjax.config.fit_section import FitSection
from hhjax.errors import InputError
from hhjax.likelihood.data import Household, Survey
from hhjax.tables import caps, read

SURVEY = "size,infected,households\n2,0,4\n3,1,15\n3,2,3\n"
PEOPLE = (
    "household,person,time,result,size\n"
    "Bé,1,0,1,3\nBé,2,0,0,3\nBé,1,14,0,3\nBé,2,14,,3\nc,1,2,1,2\nc,1,31,1,2\n"
)
SERIES = "time,tested,positive,size\n0,200,4,3\n1.5,1200,90,3\n3,180,41,3\n"


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def load(content, **keys):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(FitSection(data=str(path), **keys))

    return load


def plain(value):
    if isinstance(value, Household | Survey):
        value = value[:4]  # without a start or covariates
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, tuple) else value


def data(reading):
    return plain(reading.groups[""])


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_clean_files_give_their_values(load):
    assert data(load(SURVEY)) == [[2, 3, 3], [2, 3, 3], [0, 1, 2], [4, 15, 3]]
    assert data(load(SERIES)) == [3, [0, 1.5, 3], [200, 1200, 180], [4, 90, 41]]
    households = [["Bé", 3, [0, 14], [[1, 0], [0, -1]]], ["c", 2, [0, 29], [[1], [1]]]]
    assert data(load(PEOPLE)) == [households]


SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "padding": lambda text: text.replace(",", " ,\u00a0").replace("size", "SIZE"),
    "title": lambda text: f"Survey, 2018; draft\n\n{text}",
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "extra column": lambda text: text.replace("\n", ',"a note,\nof two lines"\n'),
    "row order": lambda text: "\n".join(text.splitlines()[:1] + text.splitlines()[:0:-1]),
    "xlsx": lambda text: workbook([["notes"]], [["Title"], *(r.split(",") for r in text.split())]),
}


@pytest.mark.parametrize("text", [SURVEY, PEOPLE, SERIES], ids=["survey", "people", "series"])
@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving_read_alike(load, text, way):
    reading = load(SAVED[way](text))
    assert (data(reading), reading.warnings) == (data(load(text)), [])


@pytest.mark.parametrize("text", [SURVEY, PEOPLE, SERIES], ids=["survey", "people", "series"])
def test_a_frame_reads_like_its_file(load, text):
    frame = pd.read_csv(io.StringIO(text))
    for same in (frame, frame.convert_dtypes(), frame.set_index(frame.columns[0])):
        assert data(read(FitSection(), same)) == data(load(text))


@pytest.mark.parametrize(
    "words",
    ["POS Neg NA", "positive negative n/a", "+ - N/A", "Yes no NaN", "TRUE false NA", "1.0 0.0 NA"],
)
def test_spellings_of_results(load, words):
    rows = "".join(f"a,{person},{word}\n" for person, word in enumerate(words.split()))
    assert data(load(f"household,person,result\n{rows}")) == [[["a", 3, [0], [[1, 0, -1]]]]]


def dated(*times):
    return "time;tested;positive;size\n" + "".join(f"{time};9;1;3\n" for time in times)


@pytest.mark.parametrize(
    "dates",
    [
        ("2018-04-11", "2018-05-13"),
        ("2018/4/11", "2018/05/13 00:00"),
        ("11-Apr-18", "13-MAY-18"),
        ("11th April 2018", "May 13, 2018"),
        ("11/04/2018", "13/05/2018"),
        ("4/11/18 12:00 AM", "5/13/18"),
        ("11.04.2018", "13.05.2018"),
        ("20180411", "20180513"),
        ("2018-04-11T02:00+02:00", "2018-05-13T00:00Z"),
    ],
)
def test_dates_become_days(load, dates):
    reading = load(dated(*dates))
    assert (data(reading)[1], reading.times_are_dates) == ([0, 32], True)


def test_dates_in_a_workbook(load):
    rows = [[datetime.date(2018, month, 1), 9.0, 1, 3] for month in (4, 5)]
    assert data(load(workbook([["time", "tested", "positive", "size"], *rows])))[1] == [0, 30]


def test_the_order_of_day_and_month_is_never_guessed(load):
    text = dated("01/02/2018", "01/03/2018")
    with pytest.raises(InputError, match=r"row 2.*01/02/2018.*ambiguous.*--date-order"):
        load(text)
    assert data(load(text, date_order="day_first"))[1] == [0, 28]
    assert data(load(text, date_order="month_first"))[1] == [0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SURVEY + "3,4,1\n", "row 5: 'infected' is 4, more than 'size'"),
        ("size,tested,infected\n3,2,3\n", "row 2: 'infected' is 3, more than 'tested'"),
        ("size,tested,infected\n3,4,3\n", "row 2: 'tested' is 4, more than 'size'"),
        (SURVEY + "\n3,,1\n", "row 6: 'infected' is empty"),
        (SURVEY + "many,1,2\n", "row 5: 'size' is 'many'.*--code missing=many"),
        (SURVEY + "3,0,2.5\n", "row 5.*not a whole number"),
        (SURVEY + "3,0,1.250\n", "row 5.*thousands or decimals"),
        (SURVEY + "3,0,1,250\n", "row 5: it has 4 cells"),
        (SURVEY + "51,0,1\n", "row 5.*from 1 to 50"),
        ('size,infected,note\n3,1,"a\n3,2,b"\n', "row 2.*quotation mark"),
        ("size,infected,Size\n3,1,3\n", "more than one column"),
        ("size,cases\n3,1\n", "lack 'infected'.*--column"),
        ("size,infected\n", "no rows"),
        ("size,infected,tested\n3,0,0\n", "nothing to fit"),
        ("", "no table"),
        ("household,person,result,size,infected\na,1,1,1,1\n", "both survey and people"),
        (PEOPLE + "c,1,40,maybe,2\n", "row 8: 'result' is 'maybe'"),
        (PEOPLE + "c,1,31,0,2\n", "row 8: its result contradicts row 7"),
        (PEOPLE + "c,1,,0,2\n", "row 8: it has a result but no time"),
        (PEOPLE + "c,1,40,0,3\n", "row 8: the size is 3, but it is 2 in row 6"),
        (PEOPLE + "".join(f"c,{p},2,0,2\n" for p in range(51)), "row 6: .*'c' lists 51 people"),
        (PEOPLE + ",1,2,0,2\n", "row 8: 'household' is empty"),
        (PEOPLE + "c,1,2018-04-11,0,2\n", "row 8.*numbers or dates"),
        (SERIES + "3,10,1,3\n", "row 5: its time is also that of row 4"),
        (SERIES + "4,10,11,3\n", "row 5: 'positive' is 11"),
        (dated("13/01/2018", "01/14/2018"), "row 3.*day first"),
        (dated("2018-04-11", "43201"), "row 3.*number among dates"),
        (dated("18-04-11", "18-05-13"), "row 2.*not a time"),
        (dated("0", "1.500"), "row 3.*thousands or decimals"),
        ("time,tested,positive\n0,9,1\n1,9,2\n", "needs the household size"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
        (PEOPLE.encode() + "Bé,3,0,1,3".encode("cp1252"), "row 8.*not UTF-8"),
        (b"PK\x03\x04 cut short", "not a sound xlsx"),
        (workbook(*[[["size", "infected"], [3, 1]]] * 2), "both hold data"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "binary",
)
def test_bad_data_are_refused_with_the_cause(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (SURVEY, {"size": 3}, "fit.size: has no effect"),
        (SERIES, {"size": 3}, "fit.size: has no effect"),
        (SURVEY, {"date_order": "day_first"}, "fit.date_order: has no effect"),
        (SERIES, {"date_order": "day_first"}, "fit.date_order: has no effect"),
        (SURVEY, {"columns": {"person": "id"}}, "fit.columns.person: has no effect"),
        (SURVEY, {"columns": {"tested": "swabs"}}, "no column 'swabs'"),
        (SURVEY, {"group_by": "sise"}, "Did you mean 'size'"),
    ],
)
def test_keys_that_do_not_suit_the_data_are_refused(load, text, keys, message):
    with pytest.raises(InputError, match=message):
        load(text, **keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SURVEY.replace("households", "Count"), "'Count' is not used"),
        (SURVEY + "2,0,1\n", "row 5. Their households are added up"),
        (PEOPLE + "C,1,0,1,2\n", "both 'c' and 'C'"),
        (PEOPLE + "d,1,,,4\n", "only in the mix of sizes: see row 8"),
        ("household,person,result,visit_date\na,1,1,3\n", "'visit_date' is not used"),
    ],
)
def test_likely_mistakes_get_a_warning(load, text, message):
    (warning,) = load(text).warnings
    assert message in warning


def test_an_exact_repeat_counts_once_with_a_warning(load):
    reading = load(PEOPLE + "c,1,31,pos,2\n")
    assert data(reading) == data(load(PEOPLE))
    assert reading.warnings == ["Exact repeats of an earlier test count once: row 8."]


def test_columns_are_mapped_and_groups_split(load):
    text = "N,Size,Cases,site\n3,big,1,x\n3,big,1,y\n2,small,0,x\n3,big,1,x\n"
    reading = load(text, columns={"size": "n", "infected": "CASES"}, group_by="Site")
    groups = {name: plain(group) for name, group in reading.groups.items()}
    assert groups == {"x": [[2, 3], [2, 3], [0, 1], [1, 2]], "y": [[3], [3], [1], [1]]}
    assert reading.unused_columns == ["Size"]


def test_many_rows_become_their_frequency_table_quickly(load):
    text = "size,infected\n" + "2,0\n3,1\n3,1\n3,2\n" * 25_000
    started = time.process_time()
    assert data(load(text))[3] == [25_000, 50_000, 25_000]
    assert time.process_time() - started < 2


def zip_bomb():
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(caps.UNPACKED_BYTES + 1))
    return stream.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        lambda: b" " * (caps.FILE_BYTES + 1),
        lambda: "size,infected\n" + "3,1\n" * (caps.ROWS + 1),
        lambda: "size,infected" + "," * caps.COLUMNS,
        zip_bomb,
    ],
    ids=["bytes", "rows", "columns", "unpacked"],
)
def test_past_a_limit_the_refusal_is_quick(load, make):
    content, started = make(), time.process_time()
    with pytest.raises(InputError, match="limit of"):
        load(content)
    assert time.process_time() - started < 2


TABLES = st.sampled_from([SURVEY, PEOPLE, SERIES])
NUMERIC = {"size", "infected", "households", "time", "result", "tested", "positive"}


def numeric_cell(text, draws):
    """The rows of a table, and the row and column of one of its numbers."""
    rows = [line.split(",") for line in text.splitlines()]
    places = [
        (row, column)
        for row in range(1, len(rows))
        for column, header in enumerate(rows[0])
        if header in NUMERIC and rows[row][column]
    ]
    return rows, *draws.draw(st.sampled_from(places))


def joined(rows):
    return "\n".join(map(",".join, rows))


@settings(max_examples=100)
@given(TABLES, st.sampled_from([" {} ", '"{}"', "{}\xa0", "\t{}", "{}.0"]), st.data())
def test_a_number_in_another_spelling_reads_the_same(load, text, spelling, draws):
    rows, row, column = numeric_cell(text, draws)
    cell = rows[row][column]
    rows[row][column] = spelling.format(cell).replace(".5.0", ".50")
    assert data(load(joined(rows))) == data(load(text))


NO_NUMBERS = st.sampled_from(["1e999", "1 2", "1-", "0x1", "1/0", "\u00bd"]) | st.text(
    st.characters(categories=["L", "S"], exclude_characters="|"), max_size=6
).map("3q{}".format)


@settings(max_examples=300)
@given(TABLES, NO_NUMBERS, st.data())
def test_a_cell_that_is_no_number_is_refused_with_its_row(load, text, cell, draws):
    rows, row, column = numeric_cell(text, draws)
    rows[row][column] = cell
    with pytest.raises(InputError, match=rf"row {row + 1}\b"):
        load(joined(rows))


BOOK = workbook([["size", "infected"], [3, 1]])


@settings(max_examples=100)
@given(st.integers(0, len(BOOK) - 1))
def test_a_workbook_that_is_cut_short_is_refused(load, length):
    with pytest.raises(InputError):
        load(BOOK[:length])


@settings(max_examples=100)
@given(st.binary(min_size=1, max_size=20), st.data())
def test_a_workbook_with_a_damaged_sheet_is_refused(load, noise, draws):
    sheet = zipfile.ZipFile(io.BytesIO(BOOK)).getinfo("xl/worksheets/sheet2.xml")
    start = sheet.header_offset + len(sheet.FileHeader())
    cut = start + draws.draw(st.integers(0, sheet.compress_size - 30))
    damage = bytes(byte ^ (mask or 255) for byte, mask in zip(BOOK[cut:], noise, strict=False))
    with pytest.raises(InputError):
        load(BOOK[:cut] + damage + BOOK[cut + len(damage) :])


@settings(max_examples=100)
@given(st.sampled_from(["utf-8", "utf-16"]), st.binary(min_size=2, max_size=20), st.data())
def test_stray_bytes_in_a_number_are_refused(load, encoding, noise, draws):
    rows, row, column = numeric_cell(PEOPLE, draws)
    rows[row][column] = "q@" + rows[row][column]
    before, after = joined(rows).encode(encoding).split(b"@")
    with pytest.raises(InputError):
        load(before + bytes(byte | 128 for byte in noise) + after)
