"""Links as they were given, checked and put into one canonical form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hhjax.errors import InputError
from hhjax.tables import caps
from hhjax.tables.column import shown

SAME_WEIGHT = 1e-12  # relative: a spreadsheet keeps 15 digits


class Given(NamedTuple):
    """Links in any order, between positions in `names`. `place` says where one was given."""

    names: list[str]
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    place: Callable[[int], str]

    def error(self, link: int, problem: str) -> InputError:
        return InputError(f"{self.place(int(link))}: {problem}")

    def ends(self, link: int) -> str:
        return f"{shown(self.names[self.source[link]])} and {shown(self.names[self.target[link]])}"


def check_size(households: int, links: int) -> None:
    for count, limit, what in (
        (households, caps.NETWORK_HOUSEHOLDS, "households"),
        (links, caps.LINKS, "links"),
    ):
        if count > limit:
            raise InputError(
                f"there are {count:,} {what}, and the limit is {limit:,}. Use part of the network."
            )


def check(given: Given) -> None:
    check_size(len(given.names), len(given.source))
    for link in np.flatnonzero(~np.isfinite(given.weight) | (given.weight < 0))[:1]:
        weight = given.weight[link]
        raise given.error(
            link,
            f"the weight is {'missing' if np.isnan(weight) else f'{weight:g}'}. "
            "Give every link a finite weight of 0 or more, or give no weights.",
        )
    for link in np.flatnonzero(given.source == given.target)[:1]:
        raise given.error(
            link,
            f"{shown(given.names[given.source[link]])} is linked to itself. Remove each self-link: "
            "`model.w` is the rate within a household.",
        )


def canonical(given: Given, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each link once, from its lower to its higher end, sorted. `places` renumbers the names."""
    source, target = places[given.source], places[given.target]
    pair = np.minimum(source, target).astype(np.int64) << 32 | np.maximum(source, target)
    order = np.argsort(pair, kind="stable")
    pair, weight = pair[order], given.weight[order]
    again = pair[1:] == pair[:-1]
    clashes = np.flatnonzero(again & (abs(np.diff(weight)) > SAME_WEIGHT * weight[1:]))
    if clashes.size:
        clash = clashes[np.argmin(order[clashes + 1])]
        earlier, later = order[clash : clash + 2]
        raise given.error(
            later,
            f"the link between {given.ends(later)} has the weight {weight[clash + 1]:.15g}, but "
            f"{weight[clash]:.15g} in {given.place(earlier)}. Links go both ways: give each pair "
            "one weight, such as the sum or the mean.",
        )
    if not weight.any():
        raise InputError("there is no link with a weight above 0. Check that this is the network.")
    starts = np.flatnonzero(np.r_[True, ~again])
    pair, weight = pair[starts], np.minimum.reduceat(weight, starts)
    pair, weight = pair[weight > 0], weight[weight > 0]
    return (pair >> 32).astype(np.int32), (pair & 0xFFFFFFFF).astype(np.int32), weight
