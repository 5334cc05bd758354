"""`hhjax fit`: its flags, its outputs and its exit status."""

import pytest
import xarray as xr

import hhjax
from hhjax.cli import main

COUNTS = "N;cases;households;site\n3;0;60;a\n3;1;22;a\n3;2;11;a\n3;3;7;a\n"
COLUMNS = "--column size=N --column infected=cases"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "counts.csv").write_text(COUNTS)

    def command(line):
        with pytest.raises(SystemExit) as ending:
            main(line.split())
        return ending.value.code, *capsys.readouterr()

    return command


@pytest.mark.slow
def test_flags_are_the_config_keys(command, tmp_path):
    flags = "--gamma 0.5 --sensitivity 0.9 --specificity 0.99 --group-by site"
    status, report, _ = command(f"fit counts.csv {COLUMNS} {flags}")
    same = hhjax.fit(
        "counts.csv",
        columns={"size": "N", "infected": "cases"},
        fixed={"gamma": 0.5},
        sensitivity=0.9,
        specificity=0.99,
        group_by="site",
    )
    assert status == 0
    xr.testing.assert_identical(xr.load_dataset("counts.nc"), same)
    assert command("show counts.nc")[1] == report
    assert command("show counts.nc --csv")[1].startswith("group,parameter,estimate,")
    assert (tmp_path / "counts.png").exists()


def test_the_flags_for_reading_combine(command, tmp_path, monkeypatch):
    text = "村,hh,a,b\n甲,1,阳性,2\n甲,1,2,9\n乙,1,3,2\n乙,,2,2\n"
    (tmp_path / "wide.csv").write_text(text, "gbk")
    studies = []
    monkeypatch.setattr("hhjax.cli.fit.execute", lambda study, *_, **__: studies.append(study))
    flags = (
        "--column household=村,hh --code positive=阳性 --code positive=3 --code negative=2 "
        "--code missing=9 --visit a=2018-04-11 --visit b=2018-05-13 --skip-incomplete "
        "--encoding gbk"
    )
    assert command(f"fit wide.csv {flags}")[0] == 0
    households = studies[0].reading.groups[""].households
    assert [h.results.tolist() for h in households] == [[[1], [0]], [[1, 0], [0, -1]]]
    assert households[0].times.tolist() == [0, 32]


def test_a_fit_that_did_not_converge_exits_with_1(command):
    status, report, errors = command(f"fit counts.csv {COLUMNS} --fixed w=0.1 --fixed b=0.1")
    assert status == 1
    assert "did not converge" in report
    assert "impossible" in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "`--column size=N --column infected=cases`"),
        ("--column size", "--column household=hid"),
        (f"{COLUMNS} --gamma 1 --fixed gamma=2", "given twice"),
        (f"{COLUMNS} --sensitivity 80", "fit.sensitivity"),
        (f"{COLUMNS} --size 3", "fit.size: has no effect"),
        (f"{COLUMNS} --date-order day-first", "fit.date_order: has no effect"),
        (f"{COLUMNS} --free exponent", "two sizes"),
        (f"{COLUMNS} --code positive", "--code positive=1"),
        (f"{COLUMNS} --code postive=1", "Did you mean 'positive'?"),
        (f"{COLUMNS} --visit a=1 --visit b=1", "time of another visit"),
        (f"{COLUMNS} --encoding klingon", "not an encoding"),
        (f"{COLUMNS} --sheet one", "fit.sheet: has no effect"),
        (f"{COLUMNS} --skip-incomplete", "fit.skip_incomplete: has no effect"),
        (f"{COLUMNS} --shared w", "--group-by HEADER"),
        (f"{COLUMNS} --group-by site --shared gama", "Did you mean 'gamma'?"),
        (f"{COLUMNS} --group-by site --shared w --fixed w=1", "both fixed and shared"),
    ],
)
def test_bad_input_exits_with_2_before_any_work(command, tmp_path, flags, message):
    status, report, errors = command(f"fit counts.csv {flags}")
    assert (status, report) == (2, "")
    assert message in errors
    assert [path.name for path in tmp_path.iterdir()] == ["counts.csv"]
