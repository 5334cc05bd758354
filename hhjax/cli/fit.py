"""`hhjax fit` and `hhjax compare`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from hhjax.cli.common import Force, Output, output_path
from hhjax.cli.running import execute
from hhjax.console import say
from hhjax.errors import InputError


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def _pairs(flag: str, example: str, assignments: Iterable[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for assignment in assignments:
        parts = assignment.rpartition("=") if flag == "--fixed" else assignment.partition("=")
        name, _, value = (part.strip() for part in parts)
        if not name or not value:
            raise InputError(f"{flag} {assignment}: write it as in `{flag} {example}`.")
        if name in pairs:
            raise InputError(f"{flag} {assignment}: {name} is given twice. Keep one.")
        pairs[name] = value
    return pairs


def _columns(assignments: Iterable[str]) -> dict[str, str | list[str]]:
    return {
        role: [part.strip() for part in header.split(",")]
        if role in ("household", "person")
        else header
        for role, header in _pairs("--column", "household=hid", assignments).items()
    }


def _lists(flag: str, example: str, assignments: Iterable[str]) -> dict[str, list[str]]:
    lists: dict[str, list[str]] = {}
    for assignment in assignments:
        for name, value in _pairs(flag, example, [assignment]).items():
            lists.setdefault(name, []).append(value)
    return lists


def _split(lists: dict[str, list[str]]) -> dict[str, list[str]]:
    return {
        name: [part.strip() for value in values for part in value.split(",")]
        for name, values in lists.items()
    }


def fit(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A CSV, xlsx, Stata or R file.")],
    output: Output = None,
    gamma: Annotated[str | None, _option("RATE", "The recovery rate, if it is known.")] = None,
    sensitivity: Annotated[str | None, _option("CHANCE", "Of the test; 1 by default.")] = None,
    specificity: Annotated[str | None, _option("CHANCE", "Of the test; 1 by default.")] = None,
    column: Annotated[
        list[str] | None,
        _option(
            "ROLE=HEADER", "A column under another header; or household=village,hh. Repeatable."
        ),
    ] = None,
    fixed: Annotated[
        list[str] | None, _option("NAME=VALUE", "Hold a parameter. Repeatable.")
    ] = None,
    free: Annotated[
        list[str] | None,
        _option(
            "NAME", "Also fit exponent, spread, sensitivity, specificity or gamma. Repeatable."
        ),
    ] = None,
    effect: Annotated[
        list[str] | None,
        _option(
            "FACTOR=HEADER",
            "A column that acts on susceptibility, recovery or exposure. Repeatable.",
        ),
    ] = None,
    cut: Annotated[
        list[str] | None, _option("HEADER=5,15", "Make classes of a number. Repeatable.")
    ] = None,
    season: Annotated[
        str | None, _option("PERIOD", "Of a season; 365.25 for a year of dates.")
    ] = None,
    where: Annotated[
        list[str] | None, _option("HEADER=VALUE", "Keep only the rows with this value. Repeatable.")
    ] = None,
    conflicts: Annotated[
        str | None, _option("missing", "Leave out unlike results of one person at one time.")
    ] = None,
    group_by: Annotated[
        str | None, _option("HEADER", "Fit each value of this column apart.")
    ] = None,
    shared: Annotated[
        list[str] | None, _option("NAME", "A parameter common to all groups. Repeatable.")
    ] = None,
    size: Annotated[str | None, _option("INTEGER", "The household size, for a series.")] = None,
    date_order: Annotated[
        str | None, _option("day_first|month_first", "How to read a date such as 11/04/2018.")
    ] = None,
    code: Annotated[
        list[str] | None,
        _option("MEANING=CODE", "A code for positive, negative or missing. Repeatable."),
    ] = None,
    visit: Annotated[
        list[str] | None, _option("HEADER=TIME", "A column of one visit's results. Repeatable.")
    ] = None,
    skip_incomplete: Annotated[
        bool,
        typer.Option(
            "--skip-incomplete", help="Leave out rows that lack a name, a time or a covariate."
        ),
    ] = False,
    sheet: Annotated[str | None, _option("NAME", "A sheet, or a table in an R file.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The file's encoding, such as gbk.")] = None,
    reach: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="L", help="Fit at this range, or at each of 1,3,10."),
    ] = None,
    layout: Annotated[str | None, _option("ring|torus", "With --range; ring by default.")] = None,
    seed: Annotated[str | None, _option("INTEGER", "With --range; 0 by default.")] = None,
    force: Force = False,
) -> None:
    """Fit the rates to a survey, to people's test results, or to prevalence over time."""
    held = [*([] if gamma is None else [f"gamma={gamma}"]), *(fixed or ())]
    ranges = [part for listed in reach or () for part in listed.strip("[] ").split(",")]
    section = {
        "data": str(data),
        "columns": _columns(column or ()),
        "codes": _lists("--code", "positive=1", code or ()),
        "visits": _pairs("--visit", "m1=31", visit or ()),
        "skip_incomplete": skip_incomplete or None,
        "sheet": sheet,
        "encoding": encoding,
        "fixed": _pairs("--fixed", "w=0.1", held),
        "free": free,
        "effects": _split(_lists("--effect", "susceptibility=age", effect or ())),
        "cuts": _split(_lists("--cut", "age=5,15", cut or ())),
        "season": season,
        "where": _lists("--where", "survey=community", where or ()),
        "conflicts": conflicts,
        "group_by": group_by,
        "shared": shared,
        "sensitivity": sensitivity,
        "specificity": specificity,
        "size": size,
        "date_order": date_order,
        "L": ranges[0] if len(ranges) == 1 else ranges or None,
        "layout": layout,
        "seed": seed,
    }
    from hhjax.studies import plan

    study = plan({"study": "fit", "fit": section})[1]
    execute(study, output_path(data, output), force=force)


def compare(
    archives: Annotated[
        list[Path],
        typer.Argument(metavar="FIT.nc...", help="Two or more fits of the same results."),
    ],
) -> None:
    """Rank fits of the same results by Akaike's information criterion."""
    from hhjax.studies.fit.compare import comparison

    say(comparison(archives))
