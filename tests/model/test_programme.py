from hhjax.model.programme import Change, Factors, programme


def times(entry, t_max):
    return [change.time for change in programme([entry | {"treat": 0.5}], t_max)]


def test_repeats_are_tidy_and_include_their_end():
    assert times({"at": 0, "every": 0.1, "until": 0.3}, 5) == [0, 0.1, 0.2, 0.3]
    assert times({"at": 0.7, "every": 0.7}, 2.1) == [0.7, 1.4, 2.1]
    assert times({"at": 1, "every": 2, "until": 100}, 6) == [1, 3, 5]
    assert times({"at": [2, 0.1 * 3], "until": None, "every": None}, 2) == [0.3, 2]
    assert times({"at": 2 / 3}, 2 / 3) == [2 / 3]
    assert len(times({"at": 0.01, "every": 0.01}, 100)) == 10_000


def test_overlapping_factors_multiply_and_end_exactly():
    entries = [
        {"at": 1, "until": 3, "scale": {"b": 0.3, "w": 0}},
        {"at": 2, "scale": {"b": 0.5, "importation": 2, "gamma": None}},
        {"at": 4, "until": 9, "scale": {"gamma": 3}},
    ]
    assert programme(entries, 5) == (
        Change(1, Factors(w=0, b=0.3)),
        Change(2, Factors(w=0, b=0.15, importation=2)),
        Change(3, Factors(b=0.5, importation=2)),
        Change(4, Factors(b=0.5, gamma=3, importation=2)),
    )


def test_treatments_at_one_time_are_consecutive_and_carry_the_factors():
    entries = [
        {"at": 1, "treat": 0.2, "by": "household"},
        {"at": 1, "until": 2, "scale": {"b": 0.5}},
        {"at": [0, 1], "treat": 0.4, "by": "person"},
    ]
    assert programme(entries, 2) == (
        Change(0, Factors(), 0.4),
        Change(1, Factors(b=0.5), 0.2, True),
        Change(1, Factors(b=0.5), 0.4),
        Change(2, Factors()),
    )
    assert programme([], 2) == ()
