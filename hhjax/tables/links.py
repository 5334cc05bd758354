"""Links as they were given, checked and put into one canonical form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hhjax.errors import InputError
from hhjax.tables import caps
from hhjax.tables.column import shown

SAME_WEIGHT = 1e-6  # relative: a few roundings in single precision


class ListedLinks(NamedTuple):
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


def check(given: ListedLinks) -> None:
    check_size(len(given.names), len(given.source))
    for link in np.flatnonzero(~np.isfinite(given.weight) | (given.weight < 0))[:1]:
        weight = given.weight[link]
        raise given.error(
            link,
            f"the weight is {'missing' if np.isnan(weight) else f'{weight:g}'}. "
            "Give every link a finite weight of 0 or more, or give no weights.",
        )
    for link in np.flatnonzero((given.source == given.target) & (given.weight > 0))[:1]:
        raise given.error(
            link,
            f"{shown(given.names[given.source[link]])} is linked to itself. Remove each self-link: "
            "`model.w` is the rate within a household.",
        )


def canonical(
    given: ListedLinks,
    places: np.ndarray,
    repeats: str,
    directed: bool,
    warn: Callable[[str], None],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each link once, sorted. `places` renumbers the names.

    A link that goes both ways runs from its lower to its higher end.
    """
    if not given.weight.any():
        raise InputError("there is no link with a weight above 0. Check that this is the network.")
    source, target = places[given.source], places[given.target]
    if not directed:
        source, target = np.minimum(source, target), np.maximum(source, target)
    pair = source.astype(np.int64) << 32 | target
    # Sums are taken in order of weight, so that the order of the rows cannot change their rounding.
    order = (
        np.lexsort((given.weight, pair)) if repeats == "sum" else np.argsort(pair, kind="stable")
    )
    pair = pair[order]
    is_repeat = np.r_[False, pair[1:] == pair[:-1]]
    starts = np.flatnonzero(~is_repeat)
    if repeats == "sum":
        weight = _summed(given, order, starts)
    else:
        _check_same_weights(given, order, is_repeat)
        _warn_of_repeats(given, order, starts, warn)
        weight = np.minimum.reduceat(given.weight[order], starts)
    pair = pair[starts][weight > 0]
    return (pair >> 32).astype(np.int32), (pair & 0xFFFFFFFF).astype(np.int32), weight[weight > 0]


def _summed(given: ListedLinks, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        sums = np.add.reduceat(given.weight[order], starts)
    for link in order[starts[np.isinf(sums)]][:1]:
        problem = f"the weights between {given.ends(link)} add up to more than 1e308."
        raise given.error(link, f"{problem} Give all weights in a larger unit.")
    return sums


def _check_same_weights(given: ListedLinks, order: np.ndarray, is_repeat: np.ndarray) -> None:
    weight = given.weight[order]
    clashes = np.flatnonzero(is_repeat[1:] & (abs(np.diff(weight)) > SAME_WEIGHT * weight[1:]))
    if clashes.size:
        clash = clashes[np.argmin(order[clashes + 1])]
        earlier, later = order[clash : clash + 2]
        is_mirrored = given.source[earlier] != given.source[later]
        raise given.error(
            later,
            f"the link between {given.ends(later)} has the weight {weight[clash + 1]:.15g}, but "
            f"{weight[clash]:.15g} in {given.place(earlier)}. Give each pair one weight, or add "
            "them up with `network.repeats: sum`."
            + " Links go both ways, unless you give `network.directed: true`."
            * int(is_mirrored),
        )


def _warn_of_repeats(
    given: ListedLinks, order: np.ndarray, starts: np.ndarray, warn: Callable[[str], None]
) -> None:
    """Of pairs that are listed twice in one direction. A mirror image is no news."""
    counted = given.weight[order] > 0
    is_forward = (given.source < given.target)[order]
    forward = np.add.reduceat(counted & is_forward, starts, dtype=np.int32)
    backward = np.add.reduceat(counted & ~is_forward, starts, dtype=np.int32)
    repeated = order[starts[np.maximum(forward, backward) > 1]]
    if repeated.size:
        link = int(repeated.min())
        subject = "1 pair is" if repeated.size == 1 else f"{repeated.size:,} pairs are"
        warn(
            f"{subject} listed more than once, such as {given.ends(link)} ({given.place(link)}). "
            "Each counts once. To add up repeated contacts, give `network.repeats: sum`."
        )
