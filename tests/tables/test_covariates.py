"""`effects`, `cuts`, `where`, `conflicts` and `season`: what is read, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import hhjax
from hhjax.studies import plan

PEOPLE = pd.DataFrame(
    {
        "household": [1, 1, 1, 1, 2, 2, 3, 3],
        "person": [1, 2, 1, 2, 1, 2, 1, 1],
        "time": [0, 0, 10, 10, 5, 5, 0, 7],
        "result": [1, 0, 1, 1, 0, 0, 1, 0],
        "age": [4, 15, 5, 15, 14.9, 40, 30, 30],
        "sex": ["m", "F", "m", "F", "F", "F", "m", "m"],
        "net": [0, 0, 1, 1, 1, 1, 0, 0],
    }
)
SURVEY = pd.DataFrame({"size": 3, "infected": [0, 1, 1], "net": [0, 1, 0]})
SERIES = pd.DataFrame({"time": [0, 1, 2], "tested": 9, "positive": 1, "size": 3, "net": [0, 1, 0]})
CONFLICT = pd.concat([PEOPLE, PEOPLE[:1].assign(result=0)], ignore_index=True)


def read(frame, **keys):
    return plan({"study": "fit", "fit": keys}, frame=frame)[1].reading


def homes(frame, **keys):
    return read(frame, **keys).groups[""].households


def test_cuts_are_closed_below_and_the_first_class_is_the_reference():
    reading = read(
        PEOPLE, effects={"recovery": "sex", "susceptibility": "age"}, cuts={"Age": [5, 15]}
    )
    assert reading.effects == (
        "susceptibility:age=5-15",
        "susceptibility:age=15+",
        "recovery:sex=m",
    )
    first, second, _ = reading.groups[""].households
    assert first.covariates.tolist() == [[[0, 0, 1], [0, 1, 0]], [[1, 0, 1], [0, 1, 0]]]
    assert second.covariates.tolist() == [[[1, 0, 0], [0, 1, 0]]]


def test_declared_classes_keep_their_order(tmp_path):
    ordered = PEOPLE.assign(sex=pd.Categorical(PEOPLE.sex, ["m", "F"]))
    ordered.to_stata(tmp_path / "a.dta", write_index=False)
    keys = {"effects": {"recovery": "sex"}}
    from_file = plan({"study": "fit", "fit": keys | {"data": str(tmp_path / "a.dta")}})[1].reading
    assert read(ordered, **keys).effects == from_file.effects == ("recovery:sex=F",)


def test_a_value_holds_before_a_persons_first_row_and_an_exposure_is_everyones():
    late = PEOPLE.drop(index=[1, 2])
    first = homes(late, effects={"susceptibility": "age", "exposure": "net"})[0]
    assert first.covariates.tolist() == [[[4, 0], [15, 0]], [[4, 1], [15, 1]]]


def test_a_missed_visit_needs_no_covariates():
    missed = PEOPLE.assign(
        age=PEOPLE.age.mask(PEOPLE.index == 2), result=PEOPLE.result.mask(PEOPLE.index == 2)
    )
    assert homes(missed, effects={"recovery": "age"})[0].covariates[:, 0, 0].tolist() == [4, 4]


def test_rows_with_a_gap_can_be_skipped_and_a_code_can_mark_one():
    gappy = PEOPLE.assign(age=PEOPLE.age.mask(PEOPLE.index == 7, -9))
    reading = read(gappy, effects={"recovery": "age"}, codes={"missing": -9}, skip_incomplete=True)
    assert len(reading.groups[""].households[2].times) == 1
    assert "1 with no 'age' (row 7)" in reading.warnings[0]


def test_where_keeps_rows_by_text_or_number():
    assert [h.results.size for h in homes(PEOPLE, where={"sex": "f"})] == [2, 2]
    assert len(homes(PEOPLE, where={"household": [1, "3.0"], "net": 0})) == 2
    assert "sex" not in read(PEOPLE, where={"sex": "m"}).unused_columns


def test_conflicts_are_left_out_or_both_count():
    reading = read(CONFLICT, conflicts="missing")
    assert reading.groups[""].households[0].results.tolist() == [[-1, 0], [1, 1]]
    assert "2 results contradict" in reading.warnings[0]
    first = homes(CONFLICT, sensitivity=0.9)[0]
    assert (first.times.tolist(), first.results.tolist()) == ([0, 0, 10], [[0, 0], [1, -1], [1, 1]])


def test_dates_count_from_1970():
    dated = PEOPLE.assign(time=pd.Timestamp("1970-01-23") + pd.to_timedelta(PEOPLE.time, "D"))
    assert [h.start for h in homes(dated, season=12)] == [10, 3, 10]
    assert [h.start for h in homes(dated)] == [0, 0, 0]


def effect(factor, *columns, **keys):
    return {"effects": {factor: list(columns)}} | keys


MANY = pd.DataFrame({"household": np.arange(42) // 2, "result": [0, 1] * 21})
CROWD = pd.DataFrame({"household": np.arange(36) // 12, "result": 1, "x": np.arange(36.0)})


@pytest.mark.parametrize(
    ("frame", "keys", "message"),
    [
        (PEOPLE, effect("recovery", "agee"), "no column 'agee'. Did you mean 'age'"),
        (PEOPLE, effect("recover", "age"), "Did you mean 'recovery'"),
        (PEOPLE, effect("recovery", "age", "Age"), "given twice"),
        (PEOPLE, effect("recovery", "result"), "holds the results"),
        (PEOPLE.assign(x=2), effect("recovery", "x"), "'x' is the same in every row"),
        (
            PEOPLE.assign(x=2 - PEOPLE.age),
            effect("recovery", "age", "x"),
            "recovery:x .* combination of recovery:age",
        ),
        (PEOPLE.assign(x=PEOPLE.age / 1e5), effect("recovery", "x"), "smaller unit"),
        (
            PEOPLE.assign(age=PEOPLE.age.mask(PEOPLE.index == 7)),
            effect("recovery", "age"),
            "row 7: 'age' is empty",
        ),
        (
            PEOPLE.assign(x=[*"1234567", "old"]),
            effect("recovery", "x"),
            "row 7: 'x' is 'old', not a number",
        ),
        (PEOPLE, effect("exposure", "sex"), "'sex' differs .* same household"),
        (MANY.assign(x="v" + MANY.household.astype(str)), effect("exposure", "x"), "21 classes"),
        (
            PEOPLE,
            effect("exposure", "household", group_by="household"),
            "constant within each group",
        ),
        (
            PEOPLE[4:7],
            {"effects": {"susceptibility": "age", "recovery": "age"}},
            "combination of susceptibility:age",
        ),
        (PEOPLE, {"cuts": {"age": 5}}, "not in `effects`"),
        (PEOPLE, effect("recovery", "age", cuts={"age": [15, 5]}), "rising order"),
        (PEOPLE, effect("recovery", "age", cuts={"age": [5, 50]}), r"is in 50\+"),
        (PEOPLE, effect("recovery", "sex", cuts={"sex": 5}), "not a number"),
        (PEOPLE, effect("recovery", "age", fixed={"recovery:sex": 2}), "no effect 'recovery:sex'"),
        (SURVEY, effect("recovery", "net"), "exposure alone"),
        (SERIES, effect("exposure", "net"), "series cannot take effects"),
        (SERIES, {"free": ["gamma", "spread"]}, "not spread"),
        (SERIES, {"free": ["gamma"], "season": 2}, "not a series"),
        (SURVEY, {"season": 2}, "not a survey"),
        (PEOPLE, {"season": 365.25}, "cover too little"),
        (PEOPLE, {"season": 0}, "greater than 0"),
        (PEOPLE, {"fixed": {"season_peak": 3}}, "no effect without `season`"),
        (MANY.assign(time=MANY.household), {"season": 20}, "needs the recovery rate"),
        (
            CROWD.assign(time=CROWD.household),
            effect("recovery", "x", season=3, fixed={"gamma": 1}),
            "too many kinds",
        ),
        (PEOPLE, {"free": "sensitivity", "sensitivity": 0.9}, "both given and free"),
        (PEOPLE, {"fixed": {"sensitivity": 0.9}}, "under the key `sensitivity`"),
        (PEOPLE, {"where": {"sex": "male"}}, "no row that is left has 'male'"),
        (PEOPLE, {"where": {"site": 1}}, "no column 'site'"),
        (PEOPLE, {"conflicts": "missing"}, "no results conflict"),
        (CONFLICT, {}, "--conflicts missing"),
    ],
)
def test_what_cannot_be_fitted_is_refused(frame, keys, message):
    with pytest.raises(hhjax.InputError, match=message):
        read(frame, **keys)
