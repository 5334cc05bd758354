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


def test_a_fit_that_did_not_converge_exits_with_1(command):
    status, report, errors = command(f"fit counts.csv {COLUMNS} --fixed w=0.1 --fixed b=0.1")
    assert status == 1
    assert "did not converge" in report
    assert "impossible" in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--column ROLE=HEADER"),
        ("--column size", "--column household=hid"),
        (f"{COLUMNS} --gamma 1 --fixed gamma=2", "given twice"),
        (f"{COLUMNS} --sensitivity 80", "fit.sensitivity"),
        (f"{COLUMNS} --size 3", "fit.size: has no effect"),
        (f"{COLUMNS} --date-order day-first", "fit.date_order: has no effect"),
        (f"{COLUMNS} --free exponent", "two sizes"),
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
