"""The `model:` section of a config."""

from typing import Annotated, Any

from pydantic import create_model

from hhjax import limits
from hhjax.config.base import RATE, RECOVERY, SHARE, SIZE, SPREAD, Section, described
from hhjax.config.values import (
    Number,
    Reader,
    Sweep,
    is_range,
    mapping_schema,
)


def _or_by_type(number: Number, depth: int) -> Reader:
    """A sweep, or rates by member type in `depth` levels of mapping."""

    def by_type(value: Any, levels: int) -> Any:
        if not levels:
            return number(value)
        if not isinstance(value, dict):
            raise ValueError("takes {start, stop, num}, or with members {target: {source: rate}}.")
        return {name: by_type(item, levels - 1) for name, item in value.items()}

    def read(value: Any) -> Any:
        is_by_type = isinstance(value, dict) and not is_range(value)
        return by_type(value, depth) if is_by_type else Sweep(number)(value)

    row = mapping_schema(number.schema)
    return Reader(read, Sweep(number).schema, mapping_schema(row) if depth == 2 else row)


def _read_sizes(value: Any) -> dict[int, float]:
    if not isinstance(value, dict):
        raise ValueError("must map household sizes to their shares, as in {1: 0.3, 2: 0.7}.")
    sizes = {SIZE(size): RATE(share) for size, share in value.items()}
    if len(sizes) < len(value):
        raise ValueError("gives one size twice. Keep one.")
    return sizes


_FACTOR = Number(0, limits.FACTOR)


def _read_factors(value: Any) -> list[float]:
    if not isinstance(value, list) or not value:
        raise ValueError("must list a factor for each equal part of the period, as in [1.5, 0.5].")
    return [_FACTOR(item) for item in value]


_Factors = Annotated[
    Any, Reader(_read_factors, {"type": "array", "items": _FACTOR.schema, "minItems": 1})
]


class SeasonSection(Section):
    period: Annotated[Any, Reader(Number(0, limits.TIME, above=True))] = described("Its length.")
    w: _Factors = None
    b: _Factors = None
    gamma: _Factors = None
    importation: _Factors = None


# A class statement cannot name a field `from`.
_FIT_KEYS: dict[str, Any] = {
    "from": (str | None, described("A fit's archive, which gives the rates and the sizes.")),
    "group": (Annotated[Any, Reader(str, {"type": ["string", "number"]})], described("Its group.")),
}
_FromFit: Any = create_model("FromFit", __base__=Section, **_FIT_KEYS)


class ModelSection(_FromFit):
    n: Annotated[Any, Reader(Sweep(SIZE))] = described("People in each household.")
    w: Annotated[Any, _or_by_type(RATE, 2)] = described(
        "Rate at which a person infects each housemate."
    )
    b: Annotated[Any, _or_by_type(RATE, 2)] = described(
        "Rate at which a person makes contacts outside the household."
    )
    gamma: Annotated[Any, _or_by_type(RECOVERY, 1)] = described("Rate of recovery.", 1.0)
    exponent: Annotated[Any, Reader(Number(0, 10))] = described(
        "Makes the rate for a pair w / (n - 1)^exponent."
    )
    sizes: Annotated[Any, Reader(_read_sizes, mapping_schema(RATE.schema))] = described(
        "Share of households by size."
    )
    members: dict[str, Annotated[Any, Reader(SIZE)]] | None = described(
        "People of each type in a household."
    )
    importation: Annotated[Any, Reader(Sweep(RATE))] = described(
        "Rate at which each susceptible person is infected from outside."
    )
    imported: Annotated[Any, Reader(Sweep(SHARE))] = described(
        "Share of the fitted outside force that comes from beyond the population."
    )
    draws: Annotated[Any, Reader(Number(1, limits.DRAWS, whole=True))] = described(
        "Number of sets of parameters to draw from the fit's likelihood."
    )
    people: str | None = described(
        "A table of household and, if wanted, susceptibility, recovery, exposure and type."
    )
    spread: Annotated[Any, Reader(Sweep(SPREAD))] = described(
        "Standard deviation of the log of a random factor on each household's exposure."
    )
    season: SeasonSection | None = described("Factors on the rates for equal parts of a period.")
    link_rate: Annotated[Any, Reader(Sweep(RATE))] = described(
        "In place of b on a network: the rate between two people along a link of weight 1."
    )

    def keywords(self) -> dict[str, Any]:
        """Those of a `Model`, with any sweep as it was written, and `people` as a path."""
        return self.model_dump(exclude={*_FIT_KEYS, "imported", "draws", "link_rate"})
