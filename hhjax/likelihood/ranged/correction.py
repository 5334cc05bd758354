"""The steady state at finite range: the SCF, with a correction that simulations supply.

A household's count rises and falls by one, so in any steady state its chances are exactly those of
a birth-death chain. All that the range changes is the force from outside. That is `b f` for every
household in the SCF, and here `b f c[size, count]`, since a household with cases tends to have
infected neighbours. The correction `log c` is a polynomial through simulated points, in

    u = log(1 + w / w_scale)
    y = the log odds of the level that the SCF has at this w and this mean force, b f.

The level is steep in `b` near the threshold, but `c` and `b` are smooth in `y`. Rates are in units
of gamma. Where a function takes `xp`, that is NumPy or `jax.numpy`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from hhjax.household import INFECTION, Rates
from hhjax.household.steady import log_weights
from hhjax.model import pair_rate

# The powers of u and y in each term.
POWERS = np.array([(i, j) for i in range(4) for j in range(5) if i + j <= 4])
_BEYOND = 0.5  # half-widths outside its box, over which the polynomial levels off


class Mix(NamedTuple):
    """Of households of size 1, 2, ...: their shares, and the rate for a pair when `w` is 1."""

    shares: Any
    pairs: Any

    @classmethod
    def of(cls, shares: np.ndarray, exponent: float) -> "Mix":
        return cls(shares, pair_rate(1.0, np.arange(1.0, len(shares) + 1), exponent))

    @property
    def sizes(self) -> np.ndarray:
        return np.arange(1.0, len(self.shares) + 1)

    @property
    def w_scale(self) -> Any:
        """The `w` at which a typical case infects housemates half as fast as it recovers."""
        people = self.shares * self.sizes
        housemates = (people * (self.sizes - 1) * self.pairs).sum() / people.sum()
        return 0.5 / housemates.clip(min=0.1)

    def chances(self, xp: Any, w: Any, force: Any) -> Any:
        """[..., size - 1, count], from a force that broadcasts against [size - 1, count < size]."""
        with np.errstate(divide="ignore"):
            ways = np.log(comb(self.sizes[:, None], np.arange(len(self.shares) + 1)[None]))
        logs = log_weights(Rates(w * self.pairs[:, None], force, 1.0), len(self.shares)) + ways
        weights = xp.exp(logs - logs.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def people(self, chances: Any) -> tuple[Any, Any]:
        """The infected and the susceptible in a mean household."""
        k, weighted = np.arange(len(self.shares) + 1.0)[None], self.shares[:, None] * chances
        return (weighted * k).sum((-2, -1)), (weighted * (self.sizes[:, None] - k)).sum((-2, -1))

    def share_home(self, w: Any, chances: Any) -> Any:
        """Infections by housemates over recoveries, which balance all infections."""
        k, n = np.arange(len(self.shares) + 1.0)[None], self.sizes[:, None]
        at_home = INFECTION.total(Rates(w * self.pairs[:, None], 0.0, 1.0), k, n)
        return (self.shares[:, None] * at_home * chances).sum() / self.people(chances)[0]

    def y(self, xp: Any, w: Any, force: Any) -> Any:
        infected, susceptible = self.people(self.chances(xp, w, force))
        return xp.log(infected) - xp.log(susceptible)

    def force(self, w: float, y: float) -> float:
        """The inverse of `y`."""
        from scipy.optimize import brentq  # slow to import

        return float(np.exp(brentq(lambda x: self.y(np, w, np.exp(x)) - y, -600, 30, xtol=1e-10)))


class Correction(NamedTuple):
    """`log c` as a polynomial in `u` and `y`, each scaled to run from -1 to 1 over a box."""

    centre: Any
    half: Any
    coefficients: Any  # [term, size - 1, count < size]

    def factors(self, xp: Any, place: Any) -> Any:
        x = (place - self.centre) / self.half
        inside = xp.clip(x, -1, 1)
        x = inside + _BEYOND * xp.tanh((x - inside) / _BEYOND)
        return xp.exp(xp.tensordot(terms(xp, x), self.coefficients, 1))


class Corrected(NamedTuple):
    chances: Any
    level: Any
    b: Any
    place: Any  # u and y


def terms(xp: Any, x: Any) -> Any:
    return xp.stack([x[0] ** i * x[1] ** j for i, j in POWERS.tolist()], axis=-1)


def state(xp: Any, mix: Mix, correction: Correction, w: Any, force: Any) -> Corrected:
    """The steady state in which the mean force from outside, `b f`, has this value."""
    place = xp.stack([xp.log1p(w / mix.w_scale), mix.y(xp, w, force)])
    chances = mix.chances(xp, w, force * correction.factors(xp, place))
    infected, susceptible = mix.people(chances)
    level = infected / (infected + susceptible)
    return Corrected(chances, level, force / level, place)
