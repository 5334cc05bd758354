"""What can happen in a household, and how fast.

A state is the number infected of each type of member. Like people are one type, and people who all
differ are a type each. To add a transition, give `Rates` a field with a default, and list the
transition in `TRANSITIONS`. Detection acts only under a plan, and is stated apart from them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from hhjax.model.programme import Detection


class Rates(NamedTuple):
    """The rates that act on one person. Each is a number, or a NumPy or JAX array."""

    w: Any  # of infection by each infected housemate
    force: Any  # of infection from outside the household
    gamma: Any  # of recovery

    def of_person(
        self, susceptibility: Any = 1.0, recovery: Any = 1.0, exposure: Any = 1.0
    ) -> "Rates":
        """For a person with the factors `s`, `r` and `e`."""
        return self._replace(
            w=susceptibility * self.w,
            force=susceptibility * exposure * self.force,
            gamma=recovery * self.gamma,
        )


class Transition(NamedTuple):
    """A transition that befalls a member of one type. It happens at `ways` times `rate`."""

    name: str
    # (infected of that type, people of that type) -> how many of them it can befall
    ways: Callable[[Any, Any], Any]
    # (that member's rates, cases in the whole household) -> its rate for each of them
    rate: Callable[[Rates, Any], Any]
    # (infected by type, a mask of that type) -> the infected by type afterwards
    after: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def total(self, rates: Rates, infected: Any, n: Any) -> Any:
        """Its rate in a household of `n` like people. The arguments broadcast."""
        return self.ways(infected, n) * self.rate(rates, infected)


INFECTION = Transition(
    "infection",
    ways=lambda infected, people: (people - infected) * (people > infected),
    rate=lambda rates, cases: cases * rates.w + rates.force,
    after=lambda infected, member: infected + member,
)
RECOVERY = Transition(
    "recovery",
    ways=lambda infected, people: infected,
    rate=lambda rates, cases: rates.gamma,
    after=lambda infected, member: infected - member,
)
TRANSITIONS: tuple[Transition, ...] = (INFECTION, RECOVERY)


def is_birth_death(transitions: Sequence[Transition] = TRANSITIONS) -> bool:
    """Whether people change state only one at a time, by infection and recovery.

    Sweeps over the count and the product form of the steady state hold only then.
    """
    return set(transitions) == {INFECTION, RECOVERY}


def log_choices(people: Any, chosen: Any) -> Any:
    """The log of the binomial coefficient. It is minus infinity where `chosen` is the greater."""
    return gammaln(people + 1) - gammaln(chosen + 1) - gammaln(people - chosen + 1)


def cure_chance(infected: np.ndarray, after: np.ndarray, cure: Any) -> np.ndarray:
    """Of leaving `after`, if each case is cured or not by itself. Types are on the last axis."""
    logs = log_choices(infected, after) + xlogy(infected - after, cure) + xlog1py(after, -cure)
    return np.exp(logs.sum(axis=-1))


def detection_rate(detection: Detection, infected: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The rate at which finding cases takes a household from `infected` to fewer, `after`.

    Each case is found at two rates. At one it alone gets a dose, and at the other everyone does.
    """
    cured = infected - after
    singly = (cured * infected).sum(axis=-1) * (cured.sum(axis=-1) == 1)
    jointly = infected.sum(axis=-1) * cure_chance(infected, after, detection.together_efficacy)
    return detection.alone * detection.alone_efficacy * singly + detection.together * jointly


def detection_doses(detection: Detection, size: Any) -> Any:
    """The doses in unit time for each case in a household of this size."""
    return detection.alone + detection.together * size
