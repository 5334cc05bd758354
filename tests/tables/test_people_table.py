"""The table of `model.people`."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import hhjax
from hhjax import limits
from hhjax.model.people import People

TABLE = """\
household,type,susceptibility,recovery,exposure
b,child,2.5,1,0.5
a,adult,1,2,1
b,adult,0,0.25,0.5
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "people.csv").write_text(text, "utf-8")
        return People.of(tmp_path / "people.csv")

    return read


def test_housemates_are_gathered_from_any_rows(read):
    people = read(TABLE)
    assert {name: values.tolist() for name, values in people.arrays().items()} == {
        "sizes": [2, 1],
        "exposure": [0.5, 1],
        "susceptibility": [2.5, 0, 1],
        "recovery": [1, 0.25, 2],
        "type": [1, 0, 0],
        "type_names": ["adult", "child"],
        "names": ["b", "a"],
        "rows": ["2", "3"],
        "warnings": [],
    }


def test_every_form_gives_the_same_people(read, tmp_path):
    people = read(TABLE)
    frame = pd.read_csv(tmp_path / "people.csv")
    frame.to_excel(tmp_path / "people.xlsx", index=False)
    frame.astype({"type": "category"}).to_stata(tmp_path / "people.dta", write_index=False)
    forms = frame, frame.to_dict("list"), frame.set_index("household")
    for table in (*forms, tmp_path / "people.xlsx", str(tmp_path / "people.dta")):
        assert hhjax.Model(people=table, w=1, b=1).people == people
    assert read(f"Our village\n\n{TABLE}\n".replace(",", ";").replace(".", ",")) == people


def test_a_factor_that_is_left_out_is_1(read):
    assert read("household\n1\n1\n2\n") == People.alike(np.array([2, 1]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.5", "-1", r"row 2: 'susceptibility' is '-1', not a number from 0"),
        ("2.5", "inf", r"row 2: 'susceptibility' is 'inf', not a number"),
        ("2.5", "1e999", r"row 2: 'susceptibility' is '1e999', not a number"),
        ("2.5", "NA", r"row 2: 'susceptibility' is 'NA', not a number"),
        ("0.25", "", r"row 4: 'recovery' is empty, not a number"),
        ("0.25", "0", r"row 4: 'recovery' is '0', not a number from 1e-06"),
        ("0.25,0.5", "0.25,0.6", r"row 4: household 'b' has the exposure 0.6, but 0.5 in row 2"),
        ("a,adult", ",adult", r"row 3: 'household' is empty"),
        ("a,adult", "a,", r"row 3: 'type' is empty"),
        ("household", "home", r"the columns are 'home', 'type'.*names 'household'"),
        ("0.25,0.5\n", "0.25,0.5\nTotal,all,3.5,3.25,2\n", r"row 5: 'Total' looks like a row of"),
        (TABLE.partition("\n")[2], "", r"no rows under the header"),
    ],
)
def test_a_mistake_is_refused_with_its_row(read, old, new, message):
    with pytest.raises(hhjax.InputError, match=rf"model.people: .*people.csv: .*{message}"):
        read(TABLE.replace(old, new))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"household": [1] * 1001}, "row 0: household '1' has 1,001 people"),
        ({"household": range(61), "type": range(61)}, "row 60: .*limit of 60 types"),
        ({"household": [1, 2], "type": ["a"]}, "all must have one length"),
        ({"household": [1, 2], "exposure": [1, np.nan]}, "row 1: 'exposure' is empty"),
        ([1, 2], "expected a path or a DataFrame"),
    ],
)
def test_columns_from_python_are_checked(columns, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.Model(people=columns, w=1, b=1)


@pytest.mark.parametrize(
    ("old", "new", "doubt"),
    [
        ("susceptibility", "suceptibility", "'suceptibility' of model.people is not used"),
        ("recovery", "recovery_rate", "If it holds the recovery"),
        ("a,adult", "a,Adult", "holds both 'Adult' and 'adult'"),
        ("recovery", "size", "each row is one person"),
    ],
)
def test_a_likely_slip_draws_a_warning(read, old, new, doubt):
    (warning,) = read(TABLE.replace(old, new)).listing.warnings
    assert doubt in warning


@pytest.mark.parametrize("m", [50, 110, 333, 500])
def test_the_esbl_households_keep_their_mean_size(m):
    counts = pd.read_csv(ROOT / "configs" / "fit_esbl.csv")
    sizes = np.random.default_rng(1).permutation(counts["size"].repeat(counts.households))
    assert len(sizes) == 110
    filled = People.of({"household": np.repeat(np.arange(110), sizes)}).filling(m)
    assert len(filled.sizes) == m
    assert filled.sizes.mean() == pytest.approx(sizes.mean(), rel=0.03)


@pytest.mark.slow
def test_a_million_people(tmp_path):
    assert limits.LISTED_PEOPLE >= 10**6
    factors = np.random.default_rng(1).random(10**6).round(6)
    frame = pd.DataFrame({"household": np.arange(10**6) // 4, "susceptibility": factors})
    frame.to_csv(tmp_path / "people.csv", index=False)
    people = People.of(tmp_path / "people.csv")
    assert (people.sizes == 4).all()
    np.testing.assert_array_equal(people.susceptibility, factors)
