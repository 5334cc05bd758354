"""What the stepping methods do not act on, and so refuse."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from hhjax.errors import SettingError
from hhjax.model.point import Point
from hhjax.model.programme import Change, Detection


class Feature(NamedTuple):
    key: str  # of a config
    name: str
    is_used: Callable[[Point], bool]


def _of_plan(name: str, is_used: Callable[[Change], bool]) -> Feature:
    return Feature("interventions", name, lambda point: any(map(is_used, point.programme)))


PEOPLE = Feature("model.people", "a table of people", lambda point: point.people is not None)
SPREAD = Feature("model.spread", "`spread`", lambda point: point.spread > 0)
SEASON = Feature("model.season", "a season", lambda point: point.season is not None)
NEVER = _of_plan("`never`", lambda change: change.never > 0)
EFFICACY = _of_plan("`efficacy`", lambda change: change.efficacy < 1)
WHO = _of_plan("`who`", lambda change: bool(change.who))
SCREEN = _of_plan("`screen`", lambda change: change.screen is not None)
DETECT = _of_plan("`detect`", lambda change: change.detection != Detection())


def refuse(point: Point, features: Iterable[Feature], cause: str) -> None:
    for feature in features:
        if feature.is_used(point):
            raise SettingError(
                feature.key,
                f"`method: {point.method}` cannot take {feature.name}, as {cause}. "
                "Use `method: exact`.",
            )
