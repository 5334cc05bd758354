"""The households and the rates of the epidemic, each checked once."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hhjax import limits
from hhjax.errors import ResultWarning, SettingError, suggest
from hhjax.model.checks import is_number, is_sequence, shown, whole
from hhjax.model.people import People
from hhjax.model.season import Season, checked_season

_LEAVES = ("w", "b", "gamma", "exponent", "importation", "spread")
_OPTIONAL = ("importation", "spread", "people", "season")  # among vars(model) only when given


def pair_rate(w: Any, n: Any, exponent: Any) -> Any:
    """The rate between two housemates, `w / (n - 1)^exponent`. It is `w` if `n` is 1."""
    if exponent is None:
        return w
    return w * (n - 1.0 + (n == 1)) ** -exponent


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Model:
    """Households and their rates: a pytree whose leaves are the rates.

    Give exactly one of `n`, `sizes`, `members` and `people`. Any rate may be an array; the
    functions of `hhjax.scf` broadcast the rates against each other.

    Args:
        n: People in each household.
        w: Rate at which an infected person infects each housemate.
        b: Rate at which an infected person makes contacts outside the household.
        gamma: Rate of recovery.
        sizes: `{size: share of households}`. The shares are scaled to sum to 1.
        members: `{type: people in each household}`. Then `w` and `b` may be
            `{target: {source: rate}}`, where a missing pair is 0, or a square matrix with a row for
            each target; both are held as full mappings. `gamma` may be `{type: rate}`.
        exponent: Makes the rate between two housemates `w / (n - 1)^exponent`.
        importation: Rate at which each susceptible person is infected from outside the population.
        people: A path, a DataFrame or a mapping of columns, with a row for each person. It has
            `household` and, if wanted, `susceptibility`, `recovery`, `exposure` and `type`.
        spread: The standard deviation of the log of a further factor on each household's exposure.
        season: `{"period": time, rate: factors}`, with factors on any of `w`, `b`, `gamma` and
            `importation` for equal parts of each period.
        link_rate: In place of `b`, for a simulation on a network: the rate between two people
            along a link of weight 1.
    """

    n: int | None
    w: Any
    b: Any
    gamma: Any
    sizes: dict[int, float] | None
    members: dict[str, int] | None
    exponent: Any
    importation: Any = None
    spread: Any = None
    people: People | None = None
    season: dict[str, Any] | None = None
    link_rate: Any = None

    def __init__(
        self,
        n: int | None = None,
        w: Any = None,
        b: Any = None,
        gamma: Any = 1.0,
        *,
        sizes: Mapping[int, float] | None = None,
        members: Mapping[str, int] | None = None,
        exponent: Any = None,
        importation: Any = None,
        people: Any = None,
        spread: Any = None,
        season: Mapping[str, Any] | None = None,
        link_rate: Any = None,
    ) -> None:
        if link_rate is not None and b is not None:
            raise SettingError("model.link_rate", "cannot go with b. Keep one of the two.")
        _require_one_structure(n=n, sizes=sizes, members=members, people=people)
        counts = None if members is None else _members(members)
        names = list(counts or ())
        vars(self).update(
            n=None if n is None else whole("model.n", n, 1, limits.HOUSEHOLD_SIZE),
            w=_pair_rates("model.w", w, names),
            b=_pair_rates("model.b", b, names) if link_rate is None else None,
            gamma=_recovery(gamma, names, _is_matrix(w, names) or _is_matrix(b, names)),
            sizes=None if sizes is None else _shares(sizes),
            members=counts,
            exponent=None if exponent is None else _rate("model.exponent", exponent),
        )
        if importation is not None:
            vars(self).update(importation=_rate("model.importation", importation))
        if spread is not None:
            if members is not None:
                problem = "cannot go with members. Give the types in a table of `people`."
                raise SettingError("model.spread", problem)
            vars(self).update(spread=_rate("model.spread", spread, most=limits.SPREAD))
        if link_rate is not None:
            vars(self).update(link_rate=_rate("model.link_rate", link_rate))
        if people is not None:
            vars(self).update(people=_people(people))
        if season is not None:
            vars(self).update(season=checked_season(season))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        if self.link_rate is not None:
            problem = "means something only in a simulation on a network. Give b."
            raise SettingError("model.link_rate", problem)
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES]
        sizes, members = (tuple((part or {}).items()) for part in (self.sizes, self.members))
        season = None if self.season is None else Season.of(self.season)
        return leaves, (self.n, sizes, members, self.people, season)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], leaves: Sequence[Any]) -> "Model":
        # Unchecked: JAX rebuilds a Model around gradients, axis numbers and placeholders.
        model = object.__new__(cls)
        n, sizes, members, people, season = structure
        vars(model).update(zip(_LEAVES, leaves, strict=True))
        vars(model).update(n=n, sizes=dict(sizes) or None, members=dict(members) or None)
        vars(model).update(people=people, season=None if season is None else season.keys)
        for name in _OPTIONAL:
            if vars(model)[name] is None:
                del vars(model)[name]
        return model


def _require_one_structure(**choices: Any) -> None:
    given = [name for name, value in choices.items() if value is not None]
    remedy = "Give one of n, sizes, members and people."
    if not given:
        raise SettingError("model.n", f"is missing. {remedy}")
    if len(given) > 1:
        raise SettingError(f"model.{given[1]}", f"cannot go with {given[0]}. {remedy}")


def _people(table: Any) -> People:
    people = People.of(table)
    if people is not table and people.listing is not None:
        for doubt in people.listing.warnings.tolist():
            warnings.warn(doubt, ResultWarning, stacklevel=3)
    return people


def _shares(sizes: Any) -> dict[int, float]:
    key = "model.sizes"
    if not isinstance(sizes, Mapping) or not sizes:
        raise SettingError(key, "must map household sizes to their shares, as in {1: 0.3, 2: 0.7}.")
    shares = {}
    for size, share in sizes.items():
        checked = _rate(key, share)
        if isinstance(checked, jax.core.Tracer) or np.ndim(checked):
            raise SettingError(key, "each share must be one fixed number.")
        shares[whole(key, size, 1, limits.HOUSEHOLD_SIZE)] = float(checked)
    total = math.fsum(shares.values())
    if total == 0:
        raise SettingError(key, "every share is 0. Give at least one size a positive share.")
    return {size: shares[size] / total for size in sorted(shares)}


def _members(members: Any) -> dict[str, int]:
    key = "model.members"
    named = isinstance(members, Mapping) and all(isinstance(k, str) and k for k in members)
    if not named or not members:
        raise SettingError(key, "must map names to counts, as in {adult: 2, child: 1}.")
    counts = {name: whole(key, n, 1, limits.HOUSEHOLD_SIZE) for name, n in members.items()}
    states = math.prod(count + 1 for count in counts.values())
    if states > limits.MEMBER_STATES:
        raise SettingError(
            key,
            f"the product of (count + 1) over the types may be at most {limits.MEMBER_STATES}. "
            "Use fewer types or fewer people.",
        )
    return counts


def _holds_numbers(value: Any) -> bool:
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return all(map(_holds_numbers, value))
    if isinstance(value, jax.Array):
        return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer))
    if hasattr(value, "__array__"):
        return np.asarray(value).dtype.kind in "fiu"
    return is_number(value)


def _rate(key: str, value: Any, *, positive: bool = False, most: float = limits.RATE) -> Any:
    """A float, a read-only float64 array, or the JAX array that was given."""
    if value is None:
        raise SettingError(key, "is missing. Give a number.")
    if not _holds_numbers(value):
        raise SettingError(key, f"must be a number or an array of numbers, not {shown(value)}.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    try:
        array = np.array(value, dtype=np.float64)
    except OverflowError:
        raise SettingError(key, f"must be at most {most:g}.") from None
    except ValueError:
        raise SettingError(key, "has rows of different lengths. Give a full array.") from None
    valid = (array > 0 if positive else array >= 0) & (array <= most)
    if not valid.all():
        low = "above 0" if positive else "at least 0"
        raise SettingError(
            key, f"must be {low} and at most {most:g}, not {array[~valid].flat[0]:g}."
        )
    if isinstance(value, jax.Array):
        return value
    array.flags.writeable = False
    return array if array.ndim else float(array)


def _by_type(key: str, value: Any, names: list[str]) -> Mapping[str, Any]:
    if not names:
        raise SettingError(key, "rates by type need model.members. Add that, or give a number.")
    if not isinstance(value, Mapping):
        raise SettingError(key, "rates by type take the form {target: {source: rate}}.")
    for name in value:
        if name not in names:
            raise SettingError(key, f"{shown(name)} is not a member. {suggest(str(name), names)}")
    return value


def _is_matrix(value: Any, names: list[str]) -> bool:
    def spans_types(row: Any) -> bool:
        return is_sequence(row) and len(row) == len(names)

    return (
        bool(names)
        and spans_types(value)
        and all(spans_types(row) and not any(map(is_sequence, row)) for row in value)
    )


def _pair_rates(key: str, value: Any, names: list[str]) -> Any:
    rows: list[Mapping[str, Any]]
    if _is_matrix(value, names):
        rows = [dict(zip(names, row, strict=True)) for row in value]
    elif isinstance(value, Mapping):
        targets = _by_type(key, value, names)
        rows = [_by_type(key, targets.get(name, {}), names) for name in names]
    else:
        return _rate(key, value)
    return {
        target: {source: _rate(key, row.get(source, 0.0)) for source in names}
        for target, row in zip(names, rows, strict=True)
    }


def _recovery(value: Any, names: list[str], beside_matrix: bool) -> Any:
    key = "model.gamma"
    if not isinstance(value, Mapping):
        rate = _rate(key, value, positive=True)
        if beside_matrix and np.shape(rate) == (len(names),):
            raise SettingError(
                key,
                "could be a rate for each type or a sweep. Give {type: rate}, or for a sweep "
                "give w and b as mappings.",
            )
        return rate
    rates = _by_type(key, value, names)
    for name in names:
        if name not in rates:
            raise SettingError(key, f"has no rate for {shown(name)}. Give one for each type.")
    return {name: _rate(key, rates[name], positive=True) for name in names}
