"""The table of what a fit can estimate, and of what follows from that.

A likelihood takes one vector: a value for each row of the table, and then the log of each effect.
A row that is named after a field of `household.Rates` is that rate.
"""

from typing import Any, NamedTuple

import numpy as np

from hhjax import limits
from hhjax.inference.objective import Transform

FACTORS = ("susceptibility", "recovery", "exposure")  # as `Rates.of_person` takes them
ACCURACY = ("sensitivity", "specificity")

LINEAR = Transform(lambda x: x, lambda z: z, lambda x: 1.0)
LOG = Transform(np.log, np.exp, lambda x: 1 / x)
LOGIT = Transform(
    lambda x: np.log(x / (1 - x)), lambda z: 1 / (1 + np.exp(-z)), lambda x: 1 / x / (1 - x)
)
# Logarithms that reach 0, or 1, at a plain bound.
FROM_ZERO = Transform(
    lambda x: np.log1p(100 * x), lambda z: np.expm1(z) / 100, lambda x: 1 / (x + 0.01)
)
TO_ONE = Transform(
    lambda x: -np.log1p(100 * (1 - x)), lambda z: 1 - np.expm1(-z) / 100, lambda x: 1 / (1.01 - x)
)
# A likelihood has a slope in a variance at 0, but none in a standard deviation.
VARIANCE = Transform(np.square, lambda z: np.sqrt(z + 1e-8), lambda x: 2 * max(x, 1e-4))

_POSITIVE, _CHANCE, _ANY = (0.0, np.inf), (0.0, 1.0), (-np.inf, np.inf)
_TINY = 1 / limits.RATE


class Parameter(NamedTuple):
    """`search`, `ceiling` and `starts` are in the `unit`, which is one of

    - "gamma": the rate at which an average person recovers;
    - "gap": 1 over the typical time between visits;
    - "radian": the period over 2 pi;
    - "contrast": 1 over a typical difference in an effect's column.
    """

    name: str
    meaning: str
    range: tuple[float, float]
    scale: Transform
    unit: str = ""
    search: tuple[float, float] | None = None  # None if it only follows from the others
    ceiling: float = np.inf  # of the search, where the likelihood's cost grows with the rates
    starts: tuple[float, ...] = ()
    default: float = 0.0
    allowed: tuple[float, float] = (0.0, limits.RATE)  # to hold it at


PARAMETERS = {
    parameter.name: parameter
    for parameter in (
        Parameter(
            "w",
            "rate of infecting each housemate",
            _POSITIVE,
            FROM_ZERO,
            "gamma",
            search=(0.0, 1e3),
            ceiling=20.0,
            starts=(0.03, 0.3, 3.0),
        ),
        Parameter(
            "b",
            "rate of contacts outside the household",
            _POSITIVE,
            LOG,
            "gamma",
            search=(1e-20, 1e6),
            ceiling=100.0,
            starts=(0.1, 0.5, 1.2, 3.0),
            allowed=(_TINY, limits.RATE),
        ),
        Parameter(
            "gamma",
            "rate of recovery",
            _POSITIVE,
            LOG,
            "gap",
            search=(1e-5, 30.0),
            starts=(0.1, 1.0),
            default=1.0,
            allowed=(_TINY, limits.RATE),
        ),
        Parameter(
            "exponent",
            "the rate per pair is w / (n - 1)^exponent",
            _POSITIVE,
            LINEAR,
            search=(0.0, 3.0),
            starts=(0.5,),
            allowed=(0.0, 3.0),
        ),
        Parameter(
            "f0",
            "share infected at the first time",
            _CHANCE,
            LOGIT,
            search=(2e-9, 1 - 2e-9),
            starts=(0.1,),
            allowed=(_TINY, 1.0),
        ),
        Parameter("f", "share infected in the steady state", _CHANCE, LINEAR),
        Parameter("R_star", "household outbreaks that one starts", _POSITIVE, LOG),
        Parameter("share_home", "share of infections caught at home", _CHANCE, LINEAR),
        Parameter("duration", "mean time infected, 1 / gamma", _POSITIVE, LOG),
        Parameter(
            "outside_force", "rate of being infected from outside, b f", _POSITIVE, FROM_ZERO
        ),
        Parameter(
            "spread",
            "standard deviation of the log of a household's exposure",
            _POSITIVE,
            VARIANCE,
            search=(0.0, 2.5),
            starts=(0.5,),
            allowed=(0.0, 2.5),
        ),
        Parameter(
            "season_amplitude",
            "log of the season's factor on the outside force, at its peak",
            _POSITIVE,
            LINEAR,
            search=(0.0, 5.0),
            starts=(0.3,),
            allowed=(0.0, 5.0),
        ),
        Parameter(
            "season_peak",
            "time within the period at which the outside force peaks",
            _ANY,
            LINEAR,
            "radian",
            search=(-2 * np.pi, 4 * np.pi),
            starts=tuple(np.pi / 2 * np.arange(4)),
            allowed=(-limits.TIME, limits.TIME),
        ),
        Parameter(
            "sensitivity",
            "chance that an infected person tests positive",
            _CHANCE,
            TO_ONE,
            search=(0.3, 1.0),
            starts=(0.9,),
            default=1.0,
        ),
        Parameter(
            "specificity",
            "chance that an uninfected person tests negative",
            _CHANCE,
            TO_ONE,
            search=(0.72, 1.0),
            starts=(0.99,),
            default=1.0,
        ),
    )
}
ESTIMABLE = tuple(name for name, parameter in PARAMETERS.items() if parameter.search)
DERIVED = ("b", "f", "R_star", "share_home", "outside_force")  # what each likelihood works out


def parameter(name: str) -> Parameter:
    """A row of the table; or that of the log of an effect, such as `recovery:age=5-15`."""
    if name in PARAMETERS:
        return PARAMETERS[name]
    factor, _, column = name.partition(":")
    meaning = f"ratio of {factor}, " + ("to the first class" if "=" in column else "for each unit")
    return Parameter(name, meaning, _ANY, LINEAR, "contrast", (-12.0, 12.0), 5.0, (0.0,))


def named(vector: Any) -> dict[str, Any]:
    """The values in a vector, with those of the effects together under `effects`."""
    values = {name: vector[index] for index, name in enumerate(PARAMETERS)}
    return values | {"effects": vector[len(PARAMETERS) :]}


def factor_masks(effects: tuple[str, ...]) -> np.ndarray:
    """1 where an effect (column) acts on one of FACTORS (row)."""
    kinds = np.array([name.partition(":")[0] for name in effects], str)
    return (np.array(FACTORS)[:, None] == kinds[None]).astype(float)
