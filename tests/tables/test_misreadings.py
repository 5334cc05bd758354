"""Habits that would be misread in silence are noticed, and clean tables are left in peace."""

import numpy as np
import pandas as pd
import pytest
from study_tables import advised, content, people, reading, said, survey

from hhjax.errors import InputError

PEOPLE = people()
LONG = PEOPLE.drop(columns="serial")
SURVEY = survey(PEOPLE)


def shuffled(table):
    return table.sample(frac=1, random_state=1)


def restarting(table, villages, persons):
    each = table.household.nunique() // villages
    codes = np.random.default_rng(2).permutation(10_000)
    person = {"own": table.person, "serial": table.serial, "random": codes[table.serial]}
    table = table.assign(q7=table.household // each, household=table.household % each + 1)
    table = table.assign(person=person.get(persons, 0)).drop(columns="serial")
    return table.drop(columns=["person", "time"]) if persons == "none" else table


@pytest.mark.parametrize("villages", [2, 4])
@pytest.mark.parametrize("persons", ["own", "serial", "random", "none"])
def test_numbers_that_restart_are_noticed_under_any_header(villages, persons):
    clean = PEOPLE[PEOPLE.time == 0] if persons == "none" else PEOPLE
    table = shuffled(restarting(clean, villages, persons))
    assert advised(said(table), "column") == ["household=q7,household"]
    for given in ("q7,household", ["household", "Q7"]):
        assert content(table, columns={"household": given}) == content(clean)
        assert said(table, columns={"household": given}) == ""


def test_villages_seen_on_other_days_or_with_few_numbers_in_common():
    later = restarting(PEOPLE, 3, "own").eval("time = time + 100 * q7")
    few = restarting(PEOPLE, 2, "random").eval("household = household + 16 * q7")
    sized = restarting(PEOPLE.eval("size = 5 + household % 5"), 2, "random")
    for table in (later, few, sized.rename(columns={"q7": "phase"})):
        assert "splits" in said(shuffled(table))


def test_joined_names_do_not_run_together():
    table = pd.DataFrame({"a": ["1", "11", "x /", "x"], "b": ["11", "1", "y", "/ y"], "result": 1})
    assert len(content(table, columns={"household": ["a", "b"]})) == 4


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_table_with_ordinary_columns_gets_no_warning(seed):
    sizes = [(2, 3, 4), (1, 2, 3, 4, 6, 9), (30, 40, 50)][seed % 3]
    table = people(seed, 10 if 30 in sizes else 60, sizes=sizes)
    rng = np.random.default_rng(seed)

    def by(key, values):
        return rng.choice(values, table[key].max() + 1)[table[key]]

    table = table.assign(
        sex=by("serial", ["F", "M"]),
        q1=by("serial", [1, 2]),
        q2=np.minimum(table.person, 3),
        q3=by("serial", range(90)),
        q4=by("household", range(20, 80)),
        q5=by("household", range(1, 5)),
        q6=table.time // 31,
        q7=rng.choice(["a", "b", "c"], len(table)),
        q8=table.result.map({0: "", 1: "E. coli"}),
        q10=table.household % 3 + max(sizes) + 6,
        q9=range(len(table)),
        date_of_birth=by("serial", ["1980-01-02", "2011-05-06"]),
        members=table.groupby("household").person.transform("max"),
        coverage=by("household", ["total", "partial"]),
    )
    first = table[table.time == 0].drop(columns="time")
    for clean in (table, table.assign(person=table.serial), first, survey(table)):
        assert said(shuffled(clean)) == ""


def with_row(table, row, place):
    return pd.concat([table[:place], pd.DataFrame([row]), table[place:]], ignore_index=True)


@pytest.mark.parametrize("label", ["Total", "Zusammen", "", 999, None])
@pytest.mark.parametrize("place", [0, 5, 1000])
def test_a_row_of_totals_is_left_out(label, place):
    for rows in (SURVEY[:9], SURVEY):
        table = with_row(rows, rows.sum().to_dict() | {"household": label}, place)
        table = table.drop(columns="household") if label is None else table
        assert content(table) == content(rows)
        assert f"Totals are not data, and are left out: row {min(place, len(rows))}." in said(table)


@pytest.mark.parametrize("grand", [False, True])
def test_subtotals_are_left_out(grand):
    rows = SURVEY.assign(zone=SURVEY.household // 6)
    sums = rows.groupby("zone", as_index=False).sum()
    top = [rows.sum().to_frame().T] * grand
    below = pd.concat([rows, sums]).sort_values("zone", kind="stable")
    above = pd.concat([sums, rows]).sort_values("zone", kind="stable")
    for table in (below.drop(columns="zone"), above.drop(columns="zone"), shuffled(below)):
        assert content(pd.concat([*top, table])) == content(SURVEY)


def test_totals_in_other_kinds_of_table():
    counts = SURVEY.value_counts(["size", "infected"]).reset_index(name="households")
    series = pd.DataFrame({"time": [0, 1, 2], "tested": 50, "positive": [3, 9, 20], "size": 3})
    for table, row in (
        (counts, {"size": "All", "households": len(SURVEY)}),
        (counts, counts.sum()),
        (counts, SURVEY.sum()[["size", "infected"]].to_dict() | {"households": len(SURVEY)}),
        (series, {"time": "Sum", "tested": 150, "positive": 32}),
        (LONG, {"household": "Everyone", "person": 99, "time": 0, "result": LONG.result.sum()}),
        (LONG, LONG.sum()),
        (LONG, {"household": "Mean", "result": 0.31}),
        (SURVEY, {"household": "Mean", "size": 3.5, "infected": 1.1}),
    ):
        assert content(with_row(table, row, 2)) == content(table)


def test_a_total_that_does_not_add_up_is_refused():
    with pytest.raises(InputError, match="row 4: it is labelled as a total"):
        reading(with_row(SURVEY, {"household": "TOTAL:", "size": 30, "infected": 2}, 4))


def test_a_total_beside_a_mean():
    table = with_row(SURVEY[:9], {"household": "Mean", "size": 3.5, "infected": 1.1}, 9)
    assert content(with_row(table, SURVEY[:9].sum(), 9)) == content(SURVEY[:9])


def test_an_answer_that_sounds_like_a_total_is_kept():
    roof = np.where(SURVEY.household % 6, "good", "average")
    assert said(SURVEY.assign(household=roof)) == ""


def test_a_household_that_happens_to_be_a_sum_is_kept():
    for rows in (
        [(2, 0, 5), (2, 1, 3), (3, 1, 1), (3, 2, 1), (4, 1, 10)],
        [(2, 0), (2, 1), (4, 1)],
    ):
        table = pd.DataFrame(rows, columns=["size", "infected", "households"][: len(rows[0])])
        assert (len(content(table)[0]), said(table)) == (len(rows), "")


def test_units_and_footnotes_are_left_out():
    table = with_row(LONG, {"household": "-", "time": "(days)", "result": "0/1"}, 0)
    table = with_row(table, {"household": "Source: the field book"}, 1000)
    assert content(table) == content(LONG)
    assert "Row 0 is left out" in said(table)


LISTED = LONG.groupby("household").person.transform("max")


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("q12", LISTED + LONG.household % 3),
        ("q12", LISTED + (LONG.household == 4)),
        ("q12", 5 + LONG.household % 4),
        ("wakazi", (LISTED + 1).where(LONG.person == 1)),
        ("q12", (LISTED + 2).mask(LONG.household == 3, 99).mask(LONG.household == 5, 1)),
        ("HHSize", 6),
    ],
)
def test_a_size_is_noticed_by_how_it_behaves(header, size):
    assert advised(said(shuffled(LONG.assign(**{header: size}))), "column") == [f"size={header}"]


def test_a_survey_whose_size_is_the_number_tested():
    table = SURVEY.assign(q12=SURVEY["size"] + SURVEY.household % 2)
    assert advised(said(table), "column") == ["size=q12", "tested=size"]


def timed(spellings):
    return LONG.assign(
        time=LONG.time.map(dict(zip((0, 31, 62), spellings.split("|"), strict=True)))
    )


@pytest.mark.parametrize(
    "spellings",
    [
        "201812|201901|201902",
        "2018-12|2019-01|2019/2",
        "12/2018|1/2019|02-2019",
        "12.2019|1.202|2.2020",
        "Dec 2018|January, 2019|FEB2019",
        "Dec-18|Jan-19|Feb-19",
        "2018 Dec|2019-Jan|2019Feb",
        "2018m12|2019m1|2019M02",
        "2018年12月|2019年1月|2019年2月",
    ],
)
def test_months_are_dates(spellings):
    table = timed(spellings)
    assert (content(table), said(table), reading(table).times_are_dates) == (
        content(LONG),
        "",
        True,
    )


@pytest.mark.parametrize(
    "spellings",
    [
        "2018.12|2019.01|2019.02",
        "1812|1901|1902",
        "122018|12019|22019",
        "201852|201901|201902",
        "181215|190115|190215",
        "151218|150119|150219",
        "51218|50119|150219",
        "15122018|5012019|15022019",
        "Apr-11|Apr-25|May-09",
        "12/18|01/19|02/19",
        "201812|201901|999999",
        "2018-12-01|2019-01-01|2019-02",
    ],
)
def test_what_may_or_may_not_be_a_month_is_refused(spellings):
    with pytest.raises(InputError, match=r"row \d+.*month"):
        reading(timed(spellings))


@pytest.mark.parametrize(
    "spellings", ["2010|2011|2012", "43101|43132|43163", "2018|2018.5|2019", "0|100000|200000"]
)
def test_plain_numbers_stay_plain(spellings):
    assert (reading(timed(spellings)).times_are_dates, said(timed(spellings))) == (False, "")


def test_months_whose_year_is_in_another_column():
    assert "'Year' is not used" in said(timed("12|1|2").assign(Year=2018 + (LONG.time > 0)))


@pytest.mark.parametrize("header", ["District", "q3"])
def test_sites_that_differ_in_prevalence(header):
    low, high = people(1, chance=0.1), people(2, chance=0.6).eval("household = household + 100")
    both = pd.concat([low, high]).drop(columns="serial")
    for table in (both, survey(both)):
        table = table.assign(**{header: np.where(table.household < 100, "lake", "hill")})
        assert advised(said(table), "group-by") == [header]
        assert "in 'lake' to" in said(table)
        assert said(table, group_by=header) == ""


def test_sites_that_do_not_differ_are_seldom_noticed():
    rows = survey(people(households=90, sizes=(1, 2, 3, 4, 6, 9)))
    draws = np.random.default_rng(0).integers(0, 3, (150, len(rows)))
    assert sum(bool(said(rows.assign(village=draw))) for draw in draws) <= 10  # 1.5 expected
